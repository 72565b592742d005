"""The primitives of whichever build is running, against NumPy to the last bit."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from streamfilter.compile import primitives
from streamfilter.compile.jit import kernel
from streamfilter.compile.primitives import WIDTH, larger, load, smaller, splat, store


@kernel
def apply_row_operations(rows, length, source, weight):
    primitives.copy_array(rows[0, :length], source)
    primitives.set_scaled(rows[1, :length], source, weight)
    primitives.add_scaled(rows[2, :length], source, weight)
    primitives.move_adding(rows[3, 1 : length + 1], rows[3], source)
    return primitives.epsilon(rows)


@kernel
def apply_matrix_operations(matrix, weights, combined):
    primitives.combine_rows(combined, matrix, weights, 1, len(matrix))
    primitives.add_outer(matrix, weights, -1.7)


@kernel
def apply_pack_operations(table):
    a, b = load(table, 0), load(table, 1)
    store(table, 2, (a * b + splat(0.1)) / b - a)
    store(table, 3, larger(a, b))
    store(table, 4, smaller(a, b))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("length", range(20))
def test_row_operations_round_as_a_loop_does_and_stay_within_the_row(dtype, length):
    rng = np.random.default_rng(length)
    rows, source = rng.normal(size=(4, 24)).astype(dtype), rng.normal(size=length).astype(dtype)
    expected, scaled = rows.copy(), source * dtype(0.3)
    expected[:2, :length] = source, scaled
    expected[2, :length] += scaled
    expected[3, 1 : length + 1] = rows[3, :length] + source
    assert apply_row_operations(rows, length, source, 0.3) == np.finfo(dtype).eps
    assert_array_equal(rows, expected)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("m", [4, 7, 8, 13, 23])
def test_matrix_operations_round_as_a_loop_does(dtype, m):
    rng = np.random.default_rng(m)
    matrix, weights = rng.normal(size=(m, m)).astype(dtype), rng.normal(size=m).astype(dtype)
    matrix[2], weights[2] = np.inf, 0.0  # a zero weight is skipped
    combined = np.zeros(m + 1, dtype)
    total = sum(matrix[n] * weights[n] for n in range(1, m) if n != 2)
    expected = matrix + np.outer(weights, weights) * dtype(-1.7)
    apply_matrix_operations(matrix, weights, combined[:m])
    assert_array_equal(combined, [*total, 0])
    assert_array_equal(matrix, expected)


def test_each_float_of_a_pack_is_computed_as_if_alone():
    table = np.random.default_rng(0).normal(size=(5, WIDTH))
    a, b = table[:2].copy()
    apply_pack_operations(table)
    assert_array_equal(table, [a, b, (a * b + 0.1) / b - a, np.maximum(a, b), np.minimum(a, b)])
