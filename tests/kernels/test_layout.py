"""Compiled code and Python find each array in the same place."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from streamfilter.compile.jit import kernel
from streamfilter.kernels.layout import SYSTEM


@kernel
def mark(row, dims):
    for i in range(len(SYSTEM.measurement(row, dims))):
        SYSTEM.measurement(row, dims)[i] = -1.0
    SYSTEM.span(row, dims)[dims[0] - 1, 1] = 1.0
    SYSTEM.Z(row, dims)[dims[1] - 1, 0] = 2.0
    SYSTEM.G(row, dims)[dims[2] - 1, 0] = 3.0


@pytest.mark.parametrize("dims", [(1, 1, 1), (5, 3, 2), (2, 7, 4)])
def test_compiled_views_are_those_of_python(dims):
    row, expected = np.zeros((2, SYSTEM.size(dims)))
    for name in "dZH":
        SYSTEM.view(expected, name, dims)[:] = -1.0
    SYSTEM.view(expected, "span", dims)[-1, 1] = 1.0
    SYSTEM.view(expected, "Z", dims)[-1, 0] = 2.0
    SYSTEM.view(expected, "G", dims)[-1, 0] = 3.0
    mark(row, dims)
    assert_array_equal(row, expected)
