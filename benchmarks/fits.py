"""The searches that cost most, in CPU time beside their peers: unknown dynamics, and `fit --model auto`."""

import warnings

import numpy as np

import offline
import streamfilter as sf
from benchmarks import accuracy, data
from benchmarks.data import Floats
from benchmarks.measuring import DisagreementError, Plan, require_same, seconds_per_call
from benchmarks.report import Row, Rows, Table, duration, times

TABLE = Table("Fits, per series", ("Work", "streamfilter", "Peer", "Its time", "Ratio"))
PERIODS, SEASON = 160, 12
FREQUENCY, DAMPING = 0.3, 0.93
#: Series of each set, at size 1. The commands' own start is spread over them.
SAMPLES = {"M3 monthly": (40, "AutoETS"), "M4 hourly": (20, "MSTL")}


def _row(work: str, peer: str, seconds: dict[str, float], count: int) -> Row:
    ours, theirs = seconds["ours"] / count, seconds["theirs"] / count
    return (work, duration(ours), peer, duration(theirs), times(theirs / ours))


def _with_cycle(seed: int) -> Floats:
    turn, state, waves = DAMPING * np.exp(1j * FREQUENCY), 0j, []
    for real, imaginary in np.random.default_rng([seed, 1]).normal(size=(PERIODS, 2)):
        state = turn * state + complex(real, imaginary)
        waves.append(state.real)
    return data.readings(PERIODS, season=SEASON, seed=seed)[:, 0] + np.array(waves)


def cycle(plan: Plan) -> Rows:
    """Over several series, since the length of either search varies threefold from one to the next."""
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    yield TABLE
    series = [_with_cycle(seed) for seed in range(plan.scaled(6))]
    model = sf.structural(SEASON, cycle="damped")
    parts = dict.fromkeys(("cycle", "stochastic_cycle", "damped_cycle", "use_exact_diffuse"), True)
    peers = [UnobservedComponents(y, "local linear trend", seasonal=SEASON, **parts) for y in series]
    calls = {
        "ours": lambda: [offline.fit(model, y) for y in series],
        "theirs": lambda: [peer.fit(disp=False) for peer in peers],
    }
    gains = []
    with warnings.catch_warnings(action="ignore"):
        for y, ours, theirs in zip(series, calls["ours"](), calls["theirs"](), strict=True):
            # Its cycle starts diffuse even when damped, so both estimates are judged by our likelihood.
            require_same("our maximum", ours.loglik, sf.loglik(ours.model, y))
            gains.append(ours.loglik - sf.loglik(model.with_params(theirs.params), y))
        if min(gains) < -1e-6:
            raise DisagreementError("statsmodels found a higher likelihood for a cycle")
        seconds = seconds_per_call(calls, plan)
    yield _row(
        f"`offline.fit`, trend, season and damped cycle, {PERIODS} points",
        "statsmodels",
        seconds,
        len(series),
    )
    yield ("the same: mean log-likelihood above the peer's estimates", f"{np.mean(gains):.1f}", "", "", "")


def factor(plan: Plan) -> Rows:
    """Many unknown entries of the matrices: a loading and a noise for each value, and the factor's root."""
    from scipy.signal import lfilter
    from statsmodels.tsa.statespace.dynamic_factor import DynamicFactor

    yield TABLE
    rng, count = np.random.default_rng(0), max(plan.scaled(10), 3)
    common = lfilter([1.0], [1.0, -0.8], rng.normal(size=PERIODS))
    y = np.outer(common, rng.uniform(0.5, 1.5, count)) + rng.normal(size=(PERIODS, count))
    unknown = np.full(count, np.nan)
    model = sf.Model(design=unknown[:, None], transition=np.nan, state_cov=1.0, obs_cov=np.diag(unknown))
    peer = DynamicFactor(y, k_factors=1, factor_order=1)
    calls = {"ours": lambda: offline.fit(model, y).loglik, "theirs": lambda: peer.fit(disp=False).llf}
    with warnings.catch_warnings(action="ignore"):
        require_same("the factor model's maximum", calls["ours"](), calls["theirs"](), 1e-6)
        seconds = seconds_per_call(calls, plan)
    yield _row(f"`offline.fit`, one factor of {count} values, {PERIODS} points", "statsmodels", seconds, 1)


def auto(plan: Plan) -> Rows:
    """Fit and forecast, as `accuracy.forecasts` does them. One run, since each is of many series."""
    yield TABLE
    for title, whole in accuracy.sets():
        if title in SAMPLES:
            count, peer = SAMPLES[title]
            cases = accuracy.sample(whole, plan.scaled(count))
            sides = {"ours": accuracy.through_commands, "theirs": accuracy.by_statsforecast}
            seconds = {name: accuracy.timed(side, cases)[1] for name, side in sides.items()}
            yield _row(
                f"`fit --model auto`, {len(cases)} of {title}", f"statsforecast's {peer}", seconds, len(cases)
            )
