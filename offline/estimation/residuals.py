"""Tests of whether standardised residuals are independent N(0, 1) (Durbin and Koopman 2012, section 2.12)."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from offline.estimation.series import Sample, as_series
from streamfilter.errors import InputError
from streamfilter.kalman.filtering import Method
from streamfilter.kernels.layout import Array
from streamfilter.model.arrays import whole_number
from streamfilter.model.labels import frame, value_names
from streamfilter.model.model import Model
from streamfilter.model.state import State
from streamfilter.terminal import text_table

DEFAULT_LAGS = 20
FEWEST_RESIDUALS = 3
_FEWEST_TO_DOMINATE = 12
#: Six standard deviations.
_ABSURD_SQUARE = 36.0


class ResidualTest(NamedTuple):
    """A test's `statistic` and `pvalue`: floats for one observed value, (p,) arrays for several."""

    statistic: Any
    pvalue: Any


def number(value: float, form: str = ".6g") -> str:
    return "-" if math.isnan(value) else format(value, form)


def _jarque_bera(residuals: Array) -> tuple[float, float]:
    centered = residuals - residuals.mean()
    variance, third, fourth = (np.mean(centered**power) for power in (2, 3, 4))
    statistic = len(residuals) * (third**2 / variance**3 / 6 + (fourth / variance**2 - 3) ** 2 / 24)
    return statistic, math.exp(-statistic / 2)


def _ljung_box(residuals: Array, lags: int) -> tuple[float, float]:
    from scipy import special  # Slow to load, and a fit does not need it.

    n, centered = len(residuals), residuals - residuals.mean()
    steps = np.arange(1, min(lags, n - 1) + 1)
    correlations = np.array([centered[step:] @ centered[:-step] for step in steps]) / (centered @ centered)
    statistic = n * (n + 2) * np.sum(correlations**2 / (n - steps))
    return statistic, special.chdtrc(len(steps), statistic)


def _variance_ratio(residuals: Array) -> tuple[float, float]:
    from scipy import special

    third = len(residuals) // 3
    ratio = np.sum(residuals[-third:] ** 2) / np.sum(residuals[:third] ** 2)
    return ratio, 2 * min(special.fdtr(third, third, ratio), special.fdtrc(third, third, ratio))


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """Three tests of the standardised residuals. A small p-value speaks against the model.

    Each test has a `statistic` and a `pvalue`: floats for one observed value, (p,) arrays for several.

    Attributes:
        jarque_bera: Are they normal?
        ljung_box: Are they uncorrelated?
        homoscedasticity: Is their variance constant? Squares of the last third over the first; two-sided.
        lags: Those of Ljung-Box, and its degrees of freedom.
        residuals: (n, p); NaN where missing or diffuse.
    """

    jarque_bera: ResidualTest
    ljung_box: ResidualTest
    homoscedasticity: ResidualTest
    lags: int
    residuals: Array
    _sample: Sample

    def to_frame(self) -> Any:
        """A pandas table of the residuals, under the index of the data."""
        first = self._sample.first_period + self._sample.presample
        labels = self._sample.data.given_labels(first, self._sample.presample_rows)
        names = value_names(labels, self.residuals.shape[1])
        return frame(labels, first, dict(zip(names, self.residuals.T, strict=True)))

    def summary(self) -> str:
        """The tests as a text table."""
        names = value_names(self._sample.labels, self.residuals.shape[1])
        tests = {
            "Normality (Jarque-Bera)": self.jarque_bera,
            f"Independence (Ljung-Box, {self.lags} lags)": self.ljung_box,
            "Constant variance (last third over first)": self.homoscedasticity,
        }
        rows = [["test", "statistic", "p"]]
        for i, name in enumerate(names):
            for title, verdict in tests.items():
                statistic, pvalue = (np.atleast_1d(part)[i] for part in verdict)
                label = f"{name}: {title}" if len(names) > 1 else title
                rows.append([label, number(statistic, ".4f"), number(pvalue, ".4f")])
        return text_table(rows)

    def __repr__(self) -> str:
        return self.summary()


def dominant(squares: Array) -> Array:
    """The places of the few squared innovations, if any, that are absurd beside the rest and outweigh it."""
    known = np.flatnonzero(~np.isnan(squares))
    if len(known) < _FEWEST_TO_DOMINATE:
        return known[:0]
    few = max(3, len(known) // 50)
    order = known[np.argsort(squares[known])]
    absurd = order[-few:][squares[order[-few:]] > _ABSURD_SQUARE * squares[order[:-few]].mean()]
    return np.sort(absurd) if 2 * squares[absurd].sum() > squares[known].sum() else known[:0]


def diagnose(sample: Sample, model: Model, method: Method, lags: int | None) -> Diagnostics:
    residuals = sample.filter(model, method, keep=("standardized",)).standardized
    columns = [column[~np.isnan(column)] for column in residuals.T]
    most = max(map(len, columns))
    if most < FEWEST_RESIDUALS:
        raise InputError(
            f"too little data: the tests need at least {FEWEST_RESIDUALS} values after the diffuse start, "
            f"and there are {most}"
        )
    lags = min(DEFAULT_LAGS, most - 1) if lags is None else whole_number(lags, "lags", 1, most - 1)
    results = np.full((len(columns), 3, 2), np.nan)
    with np.errstate(all="ignore"):
        for result, column in zip(results, columns, strict=True):
            if len(column) >= FEWEST_RESIDUALS:
                result[:] = _jarque_bera(column), _ljung_box(column, lags), _variance_ratio(column)
    tests = results[0].tolist() if len(columns) == 1 else results.transpose(1, 2, 0)
    normality, independence, constancy = (ResidualTest(*test) for test in tests)
    if sample.data.rows is not None:
        periods = np.vstack([sample.y[: sample.presample], residuals])
        residuals = sample.data.given(periods, sample.presample_rows)
    return Diagnostics(normality, independence, constancy, lags, residuals, sample)


def diagnostics(
    model: Model,
    y: Any,
    exog: Any = None,
    *,
    lags: int | None = None,
    state: State | None = None,
    times: Any = None,
    obs_var: Any = None,
    design: Any = None,
    presample: int = 0,
    method: Method = "standard",
    control: Any = None,
) -> Diagnostics:
    """Test whether a model's one-step errors are independent and normal, with a constant variance.

    Args:
        lags: For Ljung-Box; by default 20, or as many as the data allow.

    `model` has every parameter set. `y`, `exog`, `control`, `state`, `times`, `obs_var`, `design`,
    `presample` and `method` are as in `fit`.

    Returns:
        The tests, on the residuals that are neither missing nor diffuse.

    Raises:
        InputError: There are fewer than 3 such residuals, or no more than `lags`.
    """
    series = as_series(
        y, exog=exog, times=times, obs_var=obs_var, design=design, state=state, control=control
    )
    return diagnose(Sample(model, series, presample), model, method, lags)
