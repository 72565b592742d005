import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import offline
import streamfilter as sf
from offline.smoothing import forward
from tests.offline.smoothing.judges import dense_posterior, frbny, frbny_regimes
from tests.support.gaussian import Case, Dense, diffuse_case, random_case, statsmodels_results

pytestmark = pytest.mark.parametrize("method", ["koopman", "hamilton"])
VARIANCES = {"obs_var": 0.5, "level_var": 0.1, "slope_var": 0.01, "season_var": 0.05}


def seasonal_data(n, season=4, seed=0):
    noise = np.random.default_rng(seed).normal(size=(2, n))
    return 10 + 0.3 * noise[0].cumsum() + 2 * np.sin(2 * np.pi * np.arange(n) / season) + 0.7 * noise[1]


def assert_matches_dense(case, method, tolerance=1e-8):
    result = offline.smooth(case.model, case.y, exog=case.exog, method=method)
    mean, joint = dense_posterior(case)
    cov, m = np.einsum("titj->tij", joint), case.model.state_dim
    for own, expected in (
        (result.mean, mean[:, :m]),
        (result.shocks, mean[:, m:]),
        (result.cov, cov[:, :m, :m]),
        (result.shock_cov, cov[:, m:, m:]),
    ):
        assert_allclose(own, expected, atol=tolerance * max(abs(expected).max(), 1), rtol=0)


def test_random_models_match_dense_algebra(method):
    for seed in range(150):
        assert_matches_dense(random_case(seed), method)


def test_random_models_match_statsmodels(method):
    for seed in range(40):
        case = random_case(seed, n=40)
        result = offline.smooth(case.model, case.y, exog=case.exog, method=method)
        peer = statsmodels_results(case)
        # In the diffuse periods statsmodels departs from dense algebra when the transition varies.
        after = slice(peer.nobs_diffuse, None)
        assert_allclose(result.mean[after], peer.smoothed_state.T[after], rtol=1e-6, atol=1e-6)
        assert_allclose(result.cov[after], peer.smoothed_state_cov.T[after], rtol=1e-5, atol=1e-6)


def test_blocks_that_are_computed_again_change_nothing(method, monkeypatch):
    monkeypatch.setattr(forward, "BLOCK_SIZE", 1)
    monkeypatch.setattr(forward, "KEPT_SIZE", 0)
    for seed in range(15):
        assert_matches_dense(random_case(seed, n=30), method)


def test_frbny_gives_the_stored_states_and_shocks(method, reference):
    model, y, expected = frbny(reference)
    for presample in (0, 4):
        result = offline.smooth(model, y, method=method, presample=presample)
        assert_allclose(result.mean, expected["published"]["smoothed"][presample:], atol=1e-9)
        assert_allclose(result.shocks, expected["published"]["smoothed_shocks"][presample:], atol=1e-9)
    other = expected["computed"]["other_start"]
    result = offline.smooth(model, y, sf.State(other["s_0"], other["P_0"]), method=method)
    assert_allclose(result.mean[0], other["first_smoothed"], atol=1e-9)
    assert_allclose(result.shocks[0], other["first_smoothed_shock"], atol=1e-9)


def test_frbny_regimes_give_the_expected_states_and_shocks(method, reference):
    model, y, expected = frbny_regimes(reference)
    result, computed = offline.smooth(model, y, method=method, keep_cov=False), expected["computed"]
    rows, seen = np.array(computed["periods"]) - 1, ~np.isnan(y)
    assert_allclose(result.mean[rows], computed["smoothed"], atol=1e-7)
    assert_allclose(result.shocks[rows], computed["smoothed_shocks"], atol=1e-7)
    assert_allclose(result.signal.mean[seen], y[seen], atol=1e-9)


def test_regimes_equal_matrices_that_vary(method):
    calm, wild = (sf.local_level().with_params([1.0, variance]) for variance in (0.1, 9.0))
    y, variances = seasonal_data(12), np.repeat([0.1, 9.0, 0.1], 4)[:, None, None]
    varying = sf.Model(design=1, transition=1, state_cov=variances, obs_cov=1)
    result = offline.smooth(sf.Regimes([(0, calm), (4, wild), (8, calm)]), y, method=method)
    mean, cov = Dense(diffuse_case(varying, y)).joint()
    assert_allclose(result.mean[:, 0], mean)
    assert_allclose(result.cov[:, 0, 0], cov.diagonal())


@pytest.mark.parametrize(
    "quiet", [(), ("level_var",), ("level_var", "season_var"), ("level_var", "slope_var")]
)
@pytest.mark.parametrize("obs_var", [0.0, 1e-20])
def test_a_diffuse_start_needs_no_observation_noise(method, quiet, obs_var):
    model = sf.structural(4).with_params(VARIANCES | dict.fromkeys(quiet, 0.0) | {"obs_var": obs_var})
    y = seasonal_data(24)
    y[[0, 2, 9, 10]] = np.nan
    # A flat prior is unchanged by adding a proper one, which gives the dense judge a regular matrix.
    case = Case(model, y[:, None], None, np.zeros(5), np.eye(5), np.ones(5, bool))
    mean, cov = Dense(case).joint()
    result = offline.smooth(model, y, method=method)
    assert_allclose(result.mean.ravel(), mean, atol=1e-7)
    assert_allclose(result.cov, np.einsum("titj->tij", cov.reshape(24, 5, 24, 5)), atol=1e-7)


@pytest.mark.parametrize("theta", [0.6, 1.0, 2.5])
@pytest.mark.parametrize("initial", ["stationary", "diffuse"])
def test_a_noiseless_moving_average_keeps_its_digits(method, theta, initial):
    T, R = np.array([[0.5, 1.0], [0.0, 0.0]]), np.array([[1.0], [theta]])
    model = sf.Model(design=[[1, 0]], transition=T, selection=R, state_cov=1, obs_cov=0, initial=initial)
    y, flat = seasonal_data(90)[:, None] - 10, initial == "diffuse"
    cov = np.eye(2) if flat else model.initial_state.cov
    mean, joint = Dense(Case(model, y, None, np.zeros(2), cov, np.full(2, flat))).joint()
    result = offline.smooth(model, y, method=method)
    assert_allclose(result.mean.ravel(), mean, atol=1e-8)
    assert_allclose(result.std.ravel() ** 2, joint.diagonal(), atol=1e-8)


def test_a_deterministic_line_is_found_and_a_contradiction_refused(method):
    model, y = sf.linear_trend().with_params([0, 0, 0]), 3 + 0.1 * np.arange(20)
    result = offline.smooth(model, np.where(np.arange(20) % 3 == 1, y, np.nan), method=method)
    assert_allclose(result.filled.mean[:, 0], y)
    assert_array_equal(result.std, 0)
    y[15] += 0.01
    with pytest.raises(sf.InputError, match="impossible in row 15"):
        offline.smooth(model, y, method=method)


def test_a_leading_gap_leaves_the_later_periods_as_they_were(method):
    model, y = sf.structural(4).with_params(VARIANCES), seasonal_data(40)
    plain = offline.smooth(model, y, method=method)
    late = offline.smooth(model, np.concatenate([np.full(500, np.nan), y]), method=method)
    assert_allclose(late.mean[500:], plain.mean, atol=1e-8)
    assert_allclose(late.cov[500:], plain.cov, atol=1e-7)
    assert_allclose(late.mean[:500, 1], plain.mean[0, 1], atol=1e-8)
    assert_allclose(late.cov[:500, 1, 1], plain.cov[0, 1, 1] + 0.01 * np.arange(500, 0, -1))


@pytest.mark.parametrize(("season", "n"), [(52.18, 160), (365, 800)])
def test_a_slow_fixed_season_equals_least_squares(method, season, n):
    model = sf.structural(season).with_params(dict.fromkeys(VARIANCES, 0.0) | {"obs_var": 0.5})
    y, t = seasonal_data(n, season), np.arange(n)
    angles = 2 * np.pi * np.outer(t, np.arange(1, 11)) / season
    X = np.column_stack([np.ones(n), t, np.cos(angles), np.sin(angles)])
    solver = np.linalg.pinv(X)
    result = offline.smooth(model, y, method=method)
    for band, part in ((result.signal, slice(None)), (result.components["season"], slice(2, None))):
        hat = X[:, part] @ solver[part]
        assert_allclose(band.mean[:, 0], hat @ y, atol=1e-8)
        assert_allclose(band.std[:, 0], np.sqrt(0.5 * (hat**2).sum(axis=1)), rtol=1e-7)


def test_a_slow_moving_season_matches_dense_algebra(method):
    model = sf.structural(52.18, harmonics=4).with_params(VARIANCES | {"season_var": 1e-3})
    assert_matches_dense(diffuse_case(model, seasonal_data(70, 52.18)), method, 1e-7)


def test_part_of_a_slow_season_still_gives_a_signal(method):
    model = sf.structural(365).with_params(VARIANCES | {"season_var": 1e-5})
    y = seasonal_data(120, 365)
    signal = offline.smooth(model, y, method=method).signal
    assert (signal.std <= np.sqrt(0.5) * 1.001).all()
    assert np.std(signal.mean[:, 0] - y) < 0.7


def test_components_add_up_and_regressors_may_be_any_size(method):
    rng = np.random.default_rng(1)
    model = sf.structural(4, exog=2, fixed_exog=1).with_params(VARIANCES | {"exog_coef[0]": 2.0})
    exog = rng.normal(size=(30, 3))
    exog[:20, 1] = 0
    y = seasonal_data(30) + exog.sum(axis=1)
    assert_matches_dense(diffuse_case(model, y, exog), method)
    result = offline.smooth(model, y, exog=exog, method=method)
    parts = result.components
    assert list(parts) == ["level", "slope", "season", "regression"]
    assert_allclose(parts["level"].mean + parts["season"].mean + parts["regression"].mean, result.signal.mean)
    spread = np.einsum("ti,tij,tj->t", exog[:, :2], result.cov[:, -2:, -2:], exog[:, :2])
    assert_allclose(parts["regression"].std[:, 0] ** 2, spread)
    scaled = offline.smooth(model, y, exog=exog * [1e12, 1e-12, 1], method=method)
    assert_allclose(scaled.components["regression"], parts["regression"], atol=1e-8)


def test_units_and_offset_change_nothing(method):
    y = seasonal_data(40)
    plain = offline.smooth(sf.structural(4).with_params(VARIANCES), y, method=method)
    for unit, offset in ((1e-30, 0), (1e30, 0), (1, 1e9)):
        model = sf.structural(4).with_params({name: value * unit**2 for name, value in VARIANCES.items()})
        signal = offline.smooth(model, y * unit + offset, method=method).signal
        assert_allclose((signal.mean - offset) / unit, plain.signal.mean, atol=1e-5 if offset else 1e-10)
        assert_allclose(signal.std / unit, plain.signal.std, rtol=1e-9)


def test_what_the_data_do_not_determine_is_infinite(method):
    y, level = seasonal_data(20), sf.local_level().with_params([0.5, 0.1])
    plain = offline.smooth(level, y, method=method)
    model = sf.local_level(exog=1).with_params([0.5, 0.1])
    unused = offline.smooth(model, y, exog=np.zeros(20), method=method)
    assert_allclose(unused.std[:, 0], plain.std[:, 0])
    assert np.isinf(unused.cov[:, 1, 1]).all()
    collinear = offline.smooth(model, y, exog=np.full(20, 3.0), method=method)
    assert np.isinf(collinear.std).all()
    assert_allclose(collinear.signal, plain.signal)
    assert_allclose(collinear.mean[-1], sf.update(model, y, exog=np.full(20, 3.0)).state.mean)
    assert np.isinf(offline.smooth(level, [np.nan] * 3, method=method).filled.std).all()


def test_a_month_never_seen_is_the_only_unknown(method):
    y = seasonal_data(40)
    y[1::4] = np.nan
    result = offline.smooth(sf.structural(4).with_params(VARIANCES), y, method=method)
    assert_array_equal(np.isinf(result.signal.std[:, 0]), np.isnan(y))
    assert np.isfinite(result.components["slope"].std).all()


@pytest.mark.parametrize("cut", [1, 3, 6, 20])
def test_going_on_from_a_state_equals_one_run(method, cut):
    model, y = sf.structural(4).with_params(VARIANCES), seasonal_data(40)
    whole = offline.smooth(model, y, method=method, presample=cut)
    rest = offline.smooth(model, y[cut:], sf.update(model, y[:cut]).state, method=method)
    for name in ("mean", "cov", "shocks", "shock_cov", "first_period"):
        assert_allclose(getattr(rest, name), getattr(whole, name), atol=1e-9)


def test_gaps_are_filled_with_correlated_noise_in_mind(method):
    for seed in range(25):
        case = random_case(seed)
        dense, (n, p) = Dense(case), case.y.shape
        if case.diffuse.any():
            continue
        cov, y = dense.Z @ dense.S @ dense.Z.T + dense.H, case.y.ravel()
        seen, prior = ~np.isnan(y), dense.d + dense.Z @ dense.mu
        weights = np.linalg.solve(cov[np.ix_(seen, seen)], cov[seen]).T
        filled = offline.smooth(case.model, case.y, exog=case.exog, method=method).filled
        assert_allclose(filled.mean.ravel(), prior + weights @ (y - prior)[seen], atol=1e-8)
        assert_allclose(filled.std**2, (cov - weights @ cov[seen]).diagonal().reshape(n, p), atol=1e-8)


def test_a_missing_regressor_makes_its_period_missing(method):
    model, y = sf.local_level(exog=1).with_params([0.5, 0.1]), seasonal_data(12)
    exog, gappy = np.cos(np.arange(12.0)), y.copy()
    gappy[5] = np.nan
    expected = offline.smooth(model, gappy, exog=exog, method=method)
    exog[5] = np.nan
    result = offline.smooth(model, y, exog=exog, method=method)
    assert_allclose(result.mean, expected.mean)
    assert np.isnan(result.signal.mean[5, 0]) and result.filled.mean[5, 0] == y[5]


def test_a_table_keeps_the_dates_and_every_name(method):
    y = pd.Series(seasonal_data(12), pd.period_range("2020Q1", periods=12, freq="Q"), name="level")
    result = offline.smooth(sf.structural(4).with_params(VARIANCES), y, method=method, presample=2)
    table = result.to_frame(0.9)
    assert table.index.equals(y.index[2:])
    assert list(table.columns[::3]) == ["level_filled", "signal", "level", "slope", "season"]
    assert_allclose(table["slope_upper"], result.mean[:, 1] + 1.6448536269514722 * result.std[:, 1])
    assert_array_equal(table["level_filled"], y[2:])


def test_wrong_calls_name_their_cause(method):
    model = sf.local_level().with_params([1, 1])
    assert offline.smooth(model, [], method=method).mean.shape == (0, 1)
    with pytest.raises(sf.InputError, match="infinite in row 1"):
        offline.smooth(model, [1, np.inf], method=method)
    with pytest.raises(sf.InputError, match="koopman, hamilton"):
        offline.smooth(model, [1], method=method.upper())
    with pytest.raises(sf.InputError, match="presample"):
        offline.smooth(model, [1], method=method, presample=2)
    with pytest.raises(sf.InputError, match="keep_cov"):
        _ = offline.smooth(model, [1], method=method, keep_cov=False).cov
    explosive = sf.Model(design=1, transition=1e10, state_cov=1, obs_cov=1, initial={"cov": 1})
    with pytest.raises(sf.NumericalError, match="overflowed"):
        offline.smooth(explosive, [1] + [np.nan] * 50, method=method)
