"""The verdicts on calibration and lag, on made-up numbers."""

import numpy as np
import pytest
from scipy.stats import norm

from streamfilter.kafka.check.calibration import judge_model
from streamfilter.kafka.check.flow import Look, judge_lag
from streamfilter.kafka.shares import Place


def verdict(errors, adaptive=False):
    """`errors` has a row for each series, in the model's standard deviations."""
    scores = {f"s{number}": row.tolist() for number, row in enumerate(2 * norm.sf(np.abs(errors)))}
    finding = judge_model("m", adaptive, scores)
    return finding and finding.verdict


@pytest.mark.parametrize("shape", [(1, 30), (1, 1000), (20, 50), (500, 2)])
def test_a_model_within_the_tolerance_is_never_a_fault(shape):
    chance = np.random.default_rng(0)
    for _ in range(20):
        normal, common = chance.normal(size=shape), np.tile(chance.normal(size=shape[1]), (shape[0], 1))
        spiky = chance.standard_t(3, shape) / 3**0.5
        for errors in (normal, normal * 2**0.5, normal / 2, common, spiky):
            assert verdict(errors) != "FAULT"


@pytest.mark.parametrize("shape", [(1, 200), (50, 200)])
def test_a_model_far_past_it_is(shape):
    errors = np.random.default_rng(1).normal(size=shape)
    assert [verdict(errors * scale) for scale in (0.1, 1, 3)] == ["FAULT", None, "FAULT"]
    assert verdict(errors * 0, adaptive=True) is None  # flat series


def test_an_incident_or_one_odd_series_is_a_note():
    errors = np.random.default_rng(2).normal(size=(100, 100))
    assert verdict(errors[:, :3] * 100) == "note"
    errors[7] *= 5
    assert verdict(errors) == "note"


@pytest.mark.parametrize(
    ("done", "end", "expected", "words"),
    [
        (100_000, 100_500, "ok", "keep up"),
        (20_000, 110_000, "note", "90,000 offsets behind, and catching up: about 45 s"),
        (50_000, 160_000, "note", "about 11 s of work, and the workers are not catching up"),
        (
            1000,
            102_000,
            "FAULT",
            "about 8 min of work, and the workers are not catching up: start up to 3 more",
        ),
        (0, 100_000, "FAULT", "nothing moved in in-0 for 5 s"),
    ],
)
def test_a_backlog_of_100_000_five_seconds_later(done, end, expected, words):
    place = Place("in", 0)
    finding = judge_lag(Look(0, {place: 0}, {place: 100_000}), Look(5, {place: done}, {place: end}), spare=3)
    assert finding.verdict == expected
    assert words in finding.text
