"""What a refit decides for one series."""

import json

import msgpack
import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.structural import UnobservedComponents

import offline
import streamfilter as sf
from offline.refit.lockstep import hold_trials
from offline.refit.recipe import Recipe
from streamfilter.engine import Catalog, Engine, describe_state
from streamfilter.model.document import Document
from tests.offline.refit.series import LEVEL_VAR, backlog, level, proposed, rows, trial, trials, walk, weekly


def judge(y):
    return UnobservedComponents(y, "local level", use_exact_diffuse=True)


def params(verdict):
    return proposed(verdict).model.params


def worked(document, messages):
    """An engine that has taken in the messages, and the series' state record."""
    engine = Engine(Catalog([document]))
    engine.process([b"a"] * len(messages), messages)
    return engine, engine.changes()[1][0]


def test_the_estimates_scores_and_end_state_are_those_of_statsmodels():
    y = walk(1, (400, 3))
    y[[7, 100, 101]] = np.nan
    verdict = trial([row for row in rows(y) if row["t"] != 100])
    document, best = proposed(verdict), judge(y).fit(disp=False)
    found = list(document.model.params.values())
    assert judge(y).loglike(found) >= best.llf - 1e-6
    assert_allclose(found, best.params, rtol=0.02)
    assert (document.series, document.end.series, document.end.tick) == ("a", "a", 399)
    assert_allclose(document.end.state.mean, judge(y).filter(found).filtered_state[:, -1])
    early = judge(y[:301]).fit(disp=False).params
    assert verdict.current.loglik == pytest.approx(judge(y).loglikeobs([1, LEVEL_VAR])[301:].mean())
    assert verdict.new.loglik == pytest.approx(judge(y).loglikeobs(early)[301:].mean(), abs=1e-3)


def test_a_true_model_is_almost_never_replaced():
    ys = [walk(seed, (300, 1)) for seed in range(100)]
    assert sum(verdict.decision != "kept" for verdict in trials(ys)) <= 2
    assert sum(verdict.reason != "no drift" for verdict in trials(ys, only_drifted=True)) <= 2


@pytest.mark.parametrize("deviation", [0.2, 4])
def test_the_estimates_follow_the_readings_after_a_change_of_noise(deviation):
    verdicts = trials([walk(seed, (1500, 1), (300, deviation)) for seed in range(10)], only_drifted=True)
    for verdict in verdicts:
        assert 0.6 < params(verdict)["obs_var"] / deviation**2 < 1.5
        assert abs(verdict.noise_changed_at - 1500) < 30
    assert np.mean([verdict.new.coverage for verdict in verdicts]) == pytest.approx(0.95, abs=0.03)


def test_the_whole_window_can_be_asked_for():
    y = walk(0, (600, 1), (200, 4))
    assert params(trial(rows(y), whole_window=True))["obs_var"] == pytest.approx((3 + 16) / 4, rel=0.2)


def test_noise_that_has_passed_is_no_drift():
    assert trial(rows(walk(0, (300, 1), (300, 5), (300, 1))), only_drifted=True).reason == "no drift"


def test_correlated_innovations_of_the_right_size_are_drift():
    random = np.random.default_rng(0)
    y = np.cumsum(random.normal(0, 0.65, 600))
    verdict = trial(rows(y), only_drifted=True)
    assert 0.8 < verdict.nis < 1.25
    assert params(verdict)["level_var"] == pytest.approx(0.65**2, rel=0.25)


def test_a_frozen_sensor_keeps_its_model():
    y = walk(0, (500, 1))
    y[300:] = y[299]
    assert trial(rows(y)).reason == "its latest readings are all the same"


def test_force_publishes_what_is_no_better():
    messages = rows(walk(0, (300, 1)))
    assert trial(messages).decision == "kept"
    assert trial(messages, force=True).reason == "forced"


@pytest.mark.parametrize("force", [False, True])
def test_a_second_refit_waits_for_new_data(force):
    messages = rows(walk(0, (301, 3)))
    first = proposed(trial(messages[:300], force=force))
    assert trial(messages[:300], first, force=force).reason == "no new data since its last refit"
    assert trial(messages, first, force=force).reason in ("forced", "not better", "not clearly better")


def test_fixed_parameters_stay_fixed_through_every_refit():
    y = walk(0, (300, 1), (300, 4), (300, 12))
    fit = offline.fit(sf.local_level().with_params({"level_var": 0.125}), y[:300])
    document = Document(fit.model, fit=fit.statistics())
    for stop, variance in ((600, 16), (900, 144)):
        document = proposed(trial(rows(y[:stop]), document))
        assert document.model.params == {"obs_var": pytest.approx(variance, rel=0.25), "level_var": 0.125}
    assert params(trial(rows(y), document, kind="linear_trend", force=True))["level_var"] == 0.125
    settled = level(fit={"stderr": {}})
    assert trial(rows(y), settled).reason == "all its parameters are fixed"


@pytest.mark.parametrize("deviation", [0.25, 5])
def test_outliers_are_left_out_but_a_larger_noise_is_not(deviation):
    ys = [walk(seed, (300, 1), (500, deviation)) for seed in range(8)]
    for y in ys:
        y[20::31] += 300
    for verdict in trials(ys, level(outlier_threshold=0.001), only_drifted=True):
        assert 0.7 < params(verdict)["obs_var"] / deviation**2 < 1.35
        assert proposed(verdict).outlier_threshold == 0.001


def test_a_burst_that_opens_the_gate_is_left_out():
    y = walk(0, (400, 3))
    burst = np.isin(np.arange(400), range(100, 110))
    gated = level(outlier_threshold=0.001)
    found, right = (params(trial(rows(np.where(burst, bad, y)), gated)) for bad in (850, np.nan))
    assert found["obs_var"] == pytest.approx(right["obs_var"], rel=0.05)


def test_outliers_alone_are_no_drift():
    y = walk(0, (800, 1))
    y[20::31] += 300
    assert trial(rows(y), level(outlier_threshold=0.001), only_drifted=True).reason == "no drift"


def test_one_spike_among_the_held_out_readings_neither_wins_a_trial_nor_spoils_the_model():
    calm, louder = ([walk(seed, (400, deviation)) for seed in range(20)] for deviation in (1, 3))
    for y in calm:
        y[380] += 100
    for y in louder:
        y[399] += 200
    assert all(verdict.decision == "kept" for verdict in trials(calm))
    assert all(6 < params(verdict)["obs_var"] < 13 for verdict in trials(louder))


def test_what_a_worker_refuses_does_not_count():
    clean = rows(walk(0, (300, 3)))
    refused = [b"{not json", {"t": 5, "y": 1e6}, {"t": 10**15, "y": 0}, {"t": 150, "y": "high"}, {"z": 1}]
    dirty = [
        {"t": 10**15, "y": 0},
        *clean[:150],
        *refused,
        *(json.dumps(row).encode() for row in clean[150:]),
    ]
    # After a wrong first stamp a worker refuses three readings, and believes the fourth.
    assert params(trial(dirty)) == params(trial(clean[3:]))


def test_only_the_latest_messages_count():
    messages = rows(walk(0, (500, 3)))
    assert params(trial(messages, last=200)) == params(trial(messages[-200:]))


def test_a_bad_series_leaves_the_others_alone():
    good = backlog(rows(walk(0, (200, 3))))
    entrants = [
        (backlog(rows(walk(0, (30, 3)))), level()),
        (good, None),
        (good._replace(first_seen_on=2), level()),
        (good._replace(series="*"), level()),
        (backlog([b"\xc1"] * 50), level()),
        (good._replace(state=b"damaged"), level()),
        (good, level()),
    ]
    verdicts = hold_trials(entrants, Recipe())
    assert [(each.decision, each.reason[:16]) for each in verdicts] == [
        ("skipped", "too few readings"),
        ("skipped", "no model serves "),
        ("failed", "partition 2 has "),
        ("failed", "its id is that o"),
        ("skipped", "too few readings"),
        ("failed", "a state record i"),
        ("would publish", "better"),
    ]


def test_settings_columns_and_clock_carry_over():
    columns = {"time": "day", "values": ["sold"], "exog": ["price"]}
    document = level(0.0001, period="1d", transform="log", lateness=2, columns=columns)
    random = np.random.default_rng(1)
    price, days = random.normal(size=300), np.datetime64("2024-01-01") + np.arange(300)
    sold = np.exp(walk(0, (300, 2)) / 10 + price)
    messages = [{"day": str(d), "sold": s, "price": p} for d, s, p in zip(days, sold, price, strict=True)]
    messages[100], messages[101] = messages[101], messages[100]
    new = proposed(trial(messages, document))
    assert new.replace(model=document.model, series="*", fit=None, end=None) == document
    assert new.fit["nobs"] == 300
    assert new.model.params["obs_var"] == pytest.approx(0.04, rel=0.25)
    assert new.end.state.mean[1] == pytest.approx(1, abs=0.05)
    assert new.clock.label(new.end.tick).startswith(str(days[-1]))


def test_continuous_time_and_readings_with_their_own_noise():
    random = np.random.default_rng(0)
    steps, noise = random.exponential(3, 400), random.uniform(0.01, 0.5, 400)
    y = np.cumsum(random.normal(0, np.sqrt(2 * steps))) + random.normal(0, np.sqrt(noise))
    readings = zip(1.7e9 + np.cumsum(steps), y, noise, strict=True)
    messages = [{"t": t, "y": value, "obs_var": variance} for t, value, variance in readings]
    assert params(trial(messages, level(period="continuous")))["level_var"] == pytest.approx(2, rel=0.25)


def test_several_values_at_once():
    model = sf.local_level(2).with_params({"obs_var": np.eye(2), "level_var": LEVEL_VAR * np.eye(2)})
    y = np.column_stack([walk(0, (500, 1)), walk(1, (500, 4))])
    noise = proposed(trial(rows(y), Document(model), only_drifted=True)).model.obs_cov
    assert_allclose(noise.diagonal(), [1, 16], rtol=0.25)


def test_only_the_regime_in_force_is_estimated():
    document = Document(sf.Regimes([(start, level().model) for start in (0, 200, 5000)]))
    messages = rows(walk(0, (200, 1), (400, 4)))
    given = backlog(messages, state=worked(document, messages)[1], position=600)
    new = proposed(trial(given, document, last=450))
    before, now, later = (model.params for _, model in new.model.regimes)
    assert before == later == level().model.params
    assert now["obs_var"] == pytest.approx(16, rel=0.2)
    assert (new.end.state.period, len(new.fit["stderr"])) == (600, 6)


@pytest.mark.parametrize(
    "wish",
    [{"kind": "structural", "seasons": (7,)}, {"kind": "auto", "seasons": (7, 12)}],
    ids=["named", "auto"],
)
def test_a_better_structure_wins(wish):
    new = proposed(trial(rows(weekly(0, 300)), level(16), **wish))
    assert new.model.to_spec()["season"] == 7
    assert new.model.params["obs_var"] == pytest.approx(1, rel=0.3)


def test_a_needless_structure_loses():
    assert trial(rows(walk(0, (300, 1))), kind="structural", seasons=(7,)).decision == "kept"


def test_a_spec_brings_a_regressor_and_fixes_its_own_parameters(tmp_path):
    spec = tmp_path / "spec.toml"
    spec.write_text('kind = "local_level"\n[columns]\nexog = ["x"]\n[params]\nobs_var = 1.25\n')
    x = np.random.default_rng(1).normal(size=300)
    messages = [row | {"x": each} for row, each in zip(rows(walk(0, (300, 1)) + 4 * x), x, strict=True)]
    del messages[280]["x"]
    new = proposed(trial(messages, level(17, max_gap=9), spec=spec))
    assert (new.name, new.max_gap, new.columns.exog, new.model.params["obs_var"]) == (
        "fleet",
        9,
        ("x",),
        1.25,
    )
    assert new.end.state.mean[1] == pytest.approx(4, abs=0.2)


def test_a_transform_is_compared_in_the_units_of_the_data(tmp_path):
    spec = tmp_path / "spec.toml"
    spec.write_text('kind = "local_level"\ntransform = "log"\n')
    assert trial(rows(walk(0, (400, 1))), spec=spec).decision == "kept"
    assert proposed(trial(rows(np.exp(walk(0, (400, 1)) - 50)), spec=spec)).transform == "log"


@pytest.mark.parametrize("timed", [True, False], ids=["timed", "timeless"])
@pytest.mark.parametrize("live", [500, 483], ids=["level", "lagging"])
def test_a_live_series_goes_on_from_the_end_state_of_a_new_structure(timed, live):
    y = weekly(0, 520)
    messages = rows(y) if timed else [{"y": value} for value in y.tolist()]
    engine, state = worked(level(16), messages[:live])
    given = backlog(messages[:500], state=state, position=live)
    new = proposed(trial(given, level(16), kind="structural", seasons=(7,), last=300))
    engine.catalog.put(new)
    results = [
        msgpack.unpackb(value) for value in engine.process([b"a"] * 20, messages[live : live + 20]).values
    ]
    assert [(each["t"], each["status"]) for each in results] == [(live + i, "ok") for i in range(20)]
    assert_allclose(
        [each["loglik"] for each in results], sf.update(new.model, y[200 : live + 20]).loglik[-20:]
    )


def test_an_adaptive_model_is_replaced_for_wrong_ratios_but_not_for_a_wrong_scale():
    messages = rows(1000 * walk(0, (600, 1)))
    assert trial(messages, level(1, adaptive=True)).decision == "kept"
    new = proposed(trial(messages, level(1e4, adaptive=True), whole_window=True))
    assert new.adaptive
    assert describe_state(worked(new, [{"t": 600, "y": None}])[1])["noise_scale"] == pytest.approx(1, abs=0.1)


def test_the_first_move_of_a_flat_series_does_not_swamp_its_nis():
    y = walk(0, (900, 1))
    y[:200] = y[200]
    assert trial(rows(y), level(1, adaptive=True)).nis < 3


@pytest.mark.parametrize("settings", [{"combine": "sum"}, {"counter": True}])
def test_a_refit_sees_the_values_that_the_worker_made_of_the_readings(settings):
    y = 1000 + walk(1, (400, 3))
    halves = [{"t": t, "y": part * value} for t, value in enumerate(y.tolist()) for part in (0.25, 0.75)]
    # The window cuts the first period short, and the last is still open.
    messages, whole = (halves[1:-1], y[1:-1]) if "combine" in settings else (rows(y.cumsum()), y[1:])
    document = proposed(trial(messages, level().replace(**settings)))
    assert_allclose(list(document.model.params.values()), judge(whole).fit(disp=False).params, rtol=0.02)
    assert (document.end.tick, document.gathering) == (len(whole), level().replace(**settings).gathering)
