"""Tables keep their rows as they grow, whichever memory they are in."""

import sys

import numpy as np
import pytest

from streamfilter.engine.pages import enlarged


@pytest.mark.parametrize("platform", [sys.platform, "darwin"])
def test_rows_are_kept_and_new_ones_are_zeros(platform, monkeypatch):
    monkeypatch.setattr(sys, "platform", platform)
    table, filled = np.zeros((0, 3)), 0
    for needed in (1, 100, 101, 5000, 5001, 6000, 400_000):
        table = enlarged(table, needed)
        assert needed <= len(table) <= needed * 9 / 8
        assert np.array_equal(table[:filled].ravel(), np.arange(3 * filled) + 1)
        assert not table[filled:].any()
        table[:needed], filled = np.arange(3 * needed).reshape(-1, 3) + 1, needed
