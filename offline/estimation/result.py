"""What an estimator returns."""

import math
import textwrap
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from offline.estimation.lbfgs import CONVERGED, STALLED
from offline.estimation.options import ERRORS, FitOptions
from offline.estimation.residuals import Diagnostics, diagnose, dominant, number
from offline.estimation.search import Maximum
from offline.estimation.series import Sample, seasons_of
from offline.estimation.surface import INFEASIBLE, Affine, Surface, model_at
from offline.estimation.uncertainty import along_ridge, covariance
from streamfilter.errors import InputError
from streamfilter.kalman.forecasting import Forecast, forecast
from streamfilter.kernels.layout import Array
from streamfilter.model.arrays import require_choice
from streamfilter.model.model import Model, with_names
from streamfilter.model.state import State
from streamfilter.terminal import text_table

MOST_STATES_SHOWN = 16
_ERROR_NAMES = {"opg": "outer product of gradients", "hessian": "Hessian", "sandwich": "sandwich"}


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


def _state_table(names: Sequence[str], state: State) -> str:
    rows = [
        [name, number(mean), number(std)]
        for name, mean, std in zip(names, state.mean, state.std, strict=True)
    ]
    if len(rows) > MOST_STATES_SHOWN:
        # Regression coefficients come last, and are of more interest than the middle of a season.
        rows[8:-4] = [[f"({len(rows) - 12} more)", "", ""]]
    return text_table([["final state", "mean", "std. dev."], *rows])


class Estimates:
    """Estimated parameters and their statistics: what `Fit` and `PooledFit` share."""

    def __init__(
        self, unfitted: Model, maximum: Maximum, samples: Sequence[Sample], options: FitOptions
    ) -> None:
        self._unfitted, self._maximum, self._samples = unfitted, maximum, samples
        self._method, self._errors = options.method, options.errors
        self._covariances: dict[str, Array] = {}
        labels = next((sample.labels for sample in samples if sample.labels), None)
        self.model = with_names(model_at(unfitted, maximum.values), labels.names if labels else None)
        self.params: dict[str, float] = self._named(maximum.values)
        self.loglik = maximum.loglik
        self.converged = maximum.status == CONVERGED
        self.exact = maximum.exact
        self.iterations = maximum.iterations
        self.start_logliks = maximum.ends

    def _named(self, values: Array) -> dict[str, Any]:
        return dict(zip(self._unfitted.param_names, values.tolist(), strict=True))

    @property
    def nobs(self) -> int:
        """How many periods after the presample have a value."""
        return sum(sample.periods for sample in self._samples)

    @property
    def aic(self) -> float:
        """Akaike's criterion. It counts the estimated parameters, and not the diffuse states."""
        return 2 * len(self.params) - 2 * self.loglik

    @property
    def bic(self) -> float:
        """Schwarz's criterion, for the estimated parameters and `nobs`."""
        return len(self.params) * math.log(max(self.nobs, 1)) - 2 * self.loglik

    @property
    def at_boundary(self) -> list[str]:
        """The parameters that ended on a limit: most often a variance of zero."""
        return [name for name, held in self._named(self._maximum.at_boundary).items() if held]

    @cached_property
    def dominant_readings(self) -> int:
        """How many readings, at most 3 or 2%, are so far off that they outweigh all others; most often 0."""
        if self._maximum.exact or not self.params:
            return 0
        runs = (sample.filter(self.model, self._method, ("standardized",)) for sample in self._samples)
        return len(dominant(np.concatenate([run.standardized.ravel() for run in runs]) ** 2))

    @cached_property
    def _surfaces(self) -> list[Surface]:
        surfaces = [Surface(self._unfitted, [sample], self._method) for sample in self._samples]
        for surface in surfaces:
            surface.find_diffuse_periods(self._maximum.values)
        return surfaces

    def _terms_at(self, values: Array) -> Array:
        model = self._unfitted.with_params(values)
        if self._maximum.marginal:
            return np.concatenate([part for each in self._surfaces for part in each.marginal_terms(values)])
        return np.concatenate([sample.terms(model, self._method) for sample in self._samples])

    def _terms(self, values: Array) -> Array | None:
        try:
            terms = self._terms_at(values)
        except INFEASIBLE:
            return None
        return terms if np.isfinite(terms).all() else None

    def cov_params(self, errors: str | None = None) -> Array:
        """The covariance matrix of `params`. `errors` is as in `fit`, and by default what was given there."""
        kind = self._errors if errors is None else errors
        require_choice(kind, "errors", ERRORS)
        if kind not in self._covariances:
            maximum, lengths = self._maximum, [len(each.y) - each.presample for each in self._samples]
            with np.errstate(all="ignore"):
                given = self._terms, lengths, maximum.values, maximum.units, maximum.at_boundary, kind
                found = covariance(*given) if maximum.ridge is None else along_ridge(*given, maximum.ridge)
            self._covariances[kind] = found
        return self._covariances[kind].copy()

    def standard_errors(self, errors: str | None = None) -> dict[str, float]:
        """By name, from `cov_params(errors)`. NaN on a boundary, or where the data do not determine it."""
        return self._named(np.sqrt(self.cov_params(errors).diagonal()))

    @property
    def stderr(self) -> dict[str, float]:
        """The `standard_errors` of the kind that was given to `fit`."""
        return self.standard_errors()

    @property
    def tvalues(self) -> dict[str, float]:
        """Each estimate over its standard error, by name."""
        return {name: self.params[name] / error for name, error in self.stderr.items()}

    @property
    def pvalues(self) -> dict[str, float]:
        """Of the `tvalues`: two-sided, against the normal distribution."""
        return {name: math.erfc(abs(t) / math.sqrt(2)) for name, t in self.tvalues.items()}

    def _boundaries(self) -> str:
        held = [each for each in self._unfitted.parameters if each.name in self.at_boundary]
        singular = {each.group for each in held if each.kind == "covariance" and self.params[each.name]}
        phrases = (
            f"{each.group} is singular"
            if each.group in singular
            else f"{each.name} = {self.params[each.name]:.6g}"
            for each in held
        )
        return ", ".join(dict.fromkeys(phrases))

    @property
    def warnings(self) -> list[str]:
        """Whatever a user should know before trusting the estimates, one sentence each."""
        sentences = []
        if not self.converged:
            stalled = self._maximum.status == STALLED
            cause = "it stopped short of a maximum" if stalled else "it ran out of iterations"
            cure = "other starts, bounds or a simpler model" if stalled else "a larger max_iterations"
            sentences.append(f"The search did not converge: {cause}. Try {cure}.")
        if self._maximum.exact:
            sentences.append(
                "The model reproduces the data exactly, so its variances belong on the boundary at zero. "
                "They are set for a small assumed noise, so that intervals can cover later changes. "
                "Fit again once the series has moved."
            )
        elif self.at_boundary:
            sentences.append(f"On the boundary, and so without a standard error: {self._boundaries()}.")
        open_ = [name for name, error in self.stderr.items() if math.isnan(error)]
        if open_ := [name for name in open_ if name not in self.at_boundary]:
            sentences.append(
                f"The data do not determine: {', '.join(open_)}. Fix or remove what is redundant."
            )
        season, span = max(seasons_of(self.model), default=0), max(each.span for each in self._samples)
        if span < season:
            sentences.append(
                f"The data span {span} periods, less than one season of {season:g}, which cannot be told "
                "from the trend. Forecasts may run wild; leave the season out, or give it few harmonics."
            )
        if count := self.dominant_readings:
            sentences.append(
                f"A few readings dominate the fit: {count} of them outweigh all others, and inflate the "
                "variances. If they are outliers, make them missing."
            )
        return sentences

    def statistics(self) -> dict[str, Any]:
        """Plain data for a model document, with None for what is not finite."""
        return {
            "loglik": _finite(self.loglik),
            "aic": _finite(self.aic),
            "bic": _finite(self.bic),
            "nobs": self.nobs,
            "converged": self.converged,
            "at_boundary": self.at_boundary,
            "stderr": {name: _finite(error) for name, error in self.stderr.items()},
        }

    def _parameter_table(self) -> str:
        rows = [["parameter", "estimate", "std. error", "t", "p"]]
        errors, t, p = self.stderr, self.tvalues, self.pvalues
        for name, value in self.params.items():
            figures = number(value), number(errors[name]), number(t[name], ".3f"), number(p[name], ".4f")
            rows.append([name, *figures])
        for name, value in self.model.params.items():
            if name not in self.params:
                rows.append([name, number(value), "fixed", "", ""])
        return text_table(rows) + f"\nStandard errors: {_ERROR_NAMES[self._errors]}." * bool(self.params)

    def summary(self) -> str:
        """The statistics, the estimates, the final state of a single series and the warnings, as text."""
        facts = [
            *([] if isinstance(self, Fit) else [["Series", str(len(self._samples))]]),
            ["Periods observed", str(self.nobs)],
            ["Log-likelihood", f"{self.loglik:.4f}"],
            ["AIC", f"{self.aic:.3f}"],
            ["BIC", f"{self.bic:.3f}"],
            ["Converged", "yes" if self.converged else "NO"],
        ]
        parts = [text_table(facts)]
        if self.model.params:
            parts.append(self._parameter_table())
        if isinstance(self, Fit):
            parts.append(_state_table(self.model.state_names, self.state))
        if warnings := self.warnings:
            parts.append("\n".join(textwrap.fill(sentence, 100) for sentence in warnings))
        return "\n\n".join(parts)

    def __repr__(self) -> str:
        facts = f"loglik={self.loglik:.4f}, params={self.params}, converged={self.converged}"
        return f"{type(self).__name__}({facts})"


class Fit(Estimates):
    """A model fitted to one series. What needs the filter again is computed on first use.

    Attributes:
        model: The model that was given, with every parameter set.
        params: The estimates by name, in the model's order.
        loglik: The exact diffuse log-likelihood at the estimates, also where they maximise the marginal one.
        converged: Whether the search reached a maximum.
        exact: Whether the model reproduces the data, so that its noise is assumed.
        iterations: Those of the winning start.
        start_logliks: The log-likelihood at which each start ended, or joined a better one. Where
            the marginal likelihood is maximised, it is conditional on the diffuse start's readings.
    """

    def __init__(
        self, unfitted: Model, maximum: Maximum, sample: Sample, options: FitOptions, affine: Affine | None
    ) -> None:
        super().__init__(unfitted, maximum, [sample], options)
        self._affine = affine

    def _terms_at(self, values: Array) -> Array:
        variances = values[[parameter.kind == "variance" for parameter in self._unfitted.parameters]]
        if self._affine is None or (variances < 0).any():
            return super()._terms_at(values)
        return self._affine.terms(values, self._samples[0])

    @cached_property
    def state(self) -> State:
        """The filtered state after the last period."""
        return self._samples[0].end_state(self.model, self._method)

    @property
    def warnings(self) -> list[str]:
        """Whatever a user should know before trusting the estimates or the state, one sentence each."""
        sentences = super().warnings
        if self.state.diffuse:
            pairs = zip(self.model.state_names, self.state.std, strict=True)
            names = ", ".join(name for name, deviation in pairs if math.isinf(deviation))
            sentences.append(f"The data leave these states unknown: {names}. Look for redundant regressors.")
        return sentences

    def forecast(self, steps: int, exog: Any = None, *, control: Any = None) -> Forecast:
        """The `steps` periods after the data, with their regressors `exog` (steps, k) and inputs `control`.

        For a continuous model, `steps` is a list of times, counted from the last reading.
        """
        if not self.model.continuous:
            return forecast(self.model, self.state, steps, exog, control=control)
        if np.ndim(steps) != 1:
            raise InputError("a continuous model forecasts at given times; pass those since the last reading")
        return forecast(
            self.model.observed_at(steps, since=0.0), self.state.at(0), np.size(steps), exog, control=control
        )

    def diagnostics(self, lags: int | None = None) -> Diagnostics:
        """The tests of `offline.diagnostics` on this fit's residuals, with `lags` for Ljung-Box."""
        return diagnose(self._samples[0], self.model, self._method, lags)


class PooledFit(Estimates):
    """One model for many series, with the attributes of `Fit`.

    Attributes:
        failures: Each id that was left out, with the reason.
    """

    def __init__(
        self,
        unfitted: Model,
        maximum: Maximum,
        samples: Mapping[Hashable, Sample],
        options: FitOptions,
        failures: dict[Hashable, str],
    ) -> None:
        super().__init__(unfitted, maximum, list(samples.values()), options)
        self._ids, self.failures = list(samples), failures

    @cached_property
    def states(self) -> dict[Hashable, State]:
        """Each series' filtered state after its last period."""
        pairs = zip(self._ids, self._samples, strict=True)
        return {name: sample.end_state(self.model, self._method) for name, sample in pairs}
