import numpy as np
import pytest

from benchmarks.accuracy import Case, scores, seasonal_naive, through_commands


def test_the_scores_are_those_worked_out_by_hand():
    case = Case(np.array([1.0, 5, 3, 7]), np.array([4.0, 10]), 2)
    # Seasonal differences of 2; errors of 1 and 3; widths of 4, and one value 1 above its interval.
    assert scores(case, np.array([[3, 7], [1, 5], [5, 9]])) == pytest.approx((2 / 2, (4 + 40 / 2) / 2))
    assert seasonal_naive([case])[0][0].tolist() == [3, 7]


def test_the_commands_beat_the_naive_rule_on_a_rising_season():
    y = 100 + np.arange(48) + np.resize([5, 0, -5, 0], 48) + np.random.default_rng(0).normal(size=48)
    cases = [Case(y[:40], y[40:], 4)]
    ours, naive = (scores(cases[0], each(cases)[0]) for each in (through_commands, seasonal_naive))
    assert ours[0] < naive[0] / 2
