import math

import numpy as np
import pytest

from benchmarks.anomalies import Labelled, nab_score


def test_a_window_earns_for_its_first_alarm_and_other_alarms_cost():
    file = Labelled("a", np.arange(200), np.zeros(200), 10, [(50, 60), (150, 160)])
    rarity = np.ones(200)
    rarity[[5, 20, 52, 55, 64]] = 1e-9, 1e-6, 1e-4, 1e-5, 1e-6
    total = math.tanh(2.5 * 0.8) / math.tanh(2.5) - 1 - 0.11 - 0.11 * math.tanh(2.5 * 0.5)
    assert nab_score([file], [rarity]) == pytest.approx((100 * (total + 2) / 4, 1e-4))
