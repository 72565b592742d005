"""Indexing, loops and extremes mean in a kernel what they mean in Python."""

import itertools
import math

import numba
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from streamfilter.compile.hints import unsigned
from streamfilter.compile.jit import kernel


def uncached(function):
    made = kernel(function)
    made._cache = numba.core.caching.NullCache()
    return made


def shuffle(cube, i, j):
    row = cube[i, j]
    cube[unsigned(1), j, i] = row[-1]
    cube[i][j, 0] = cube[j, i, unsigned(2)]
    cube[0, 1] = 1
    return cube[i].size, row.size, cube[j].strides


@pytest.mark.parametrize("kind", [np.float32, np.bool_])
def test_indices_count_from_either_end_and_rows_are_views(kind):
    compiled = uncached(shuffle)
    for i, j in itertools.product(range(-3, 3), repeat=2):
        ours = np.random.default_rng(0).integers(0, 3, (3, 4, 5)).astype(kind)
        theirs = ours.copy()
        assert compiled(ours, i, j) == shuffle(theirs, i, j)
        assert_array_equal(ours, theirs)


def walk(start, stop, step):
    total, last = 0, -99
    for i in range(stop):
        before = last
        for last in range(start, i):
            total = (3 * total + last + before) % 1009
    for i in range(start, stop, step):
        total = (5 * total + i) % 1009
    return total, last


def test_ranges_may_be_empty_or_count_down():
    compiled = uncached(walk)
    for arguments in itertools.product((-3, 0, 4), (-2, 0, 7), (-2, 1, 3)):
        assert compiled(*arguments) == walk(*arguments)


def extremes(a, b):
    return min(a, b), max(a, b), max(a, 1), min(a, b, 0.5), float(int(max(-2.5, min(2.5, a))))


def test_extremes_keep_the_first_of_equal_or_unordered_values():
    compiled = uncached(extremes)
    for pair in itertools.product((0.0, -0.0, -1.5, math.inf, math.nan), repeat=2):
        assert np.array(compiled(*pair)).tobytes() == np.array(extremes(*pair), float).tobytes()


def test_numbas_bounds_checks_still_work(monkeypatch):
    monkeypatch.setattr(numba.config, "BOUNDSCHECK", 1)
    with pytest.raises(IndexError):
        uncached(shuffle)(np.zeros((9, 4, 5)), 0, 4)
