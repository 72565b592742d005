"""Where the search begins: each parameter's natural unit for some data, and seeded guesses around it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from offline.estimation.series import Sample
from offline.estimation.surface import INFEASIBLE, Surface, role
from streamfilter.kernels.layout import STATE, SYSTEM, UNRESOLVED, Array
from streamfilter.model.family import Parameter

#: A spread below this share of the values' size is rounding error.
ROUNDING = 256 * np.finfo(float).eps
#: The noise, as a share of the values' size, that stands in where the data show none.
TOKEN_NOISE = 1e-9
_DYNAMICS = ("transition", "A", "drift")
_LOADINGS = ("design", "C", "selection")


@dataclass(frozen=True, eq=False)
class Spread:
    """For each observed value: its mean, its largest size, and a rough variance of its innovations."""

    mean: Array
    size: Array
    variance: Array

    @classmethod
    def of(cls, samples: Sequence[Sample]) -> "Spread":
        columns = []
        for i in range(samples[0].y.shape[1]):
            each = [_column_spread(sample.y[sample.seen[:, i], i]) for sample in samples[:200]]
            columns.append(each[0] if len(each) == 1 else np.mean(each, axis=0))
        mean, size, variance = np.array(columns).T
        size[size == 0] = 1.0
        return cls(
            mean, size, np.where(variance > (ROUNDING * size) ** 2, variance, (TOKEN_NOISE * size) ** 2)
        )


def _column_spread(values: Array) -> tuple[float, float, float]:
    if len(values) == 0:
        return 0.0, 0.0, 0.0
    mean = values.sum() / len(values)
    changes = values[1:] - values[:-1]
    parts = (values - mean, changes, changes[1:] - changes[:-1])[: max(len(values) - 2, 1)]
    return mean, abs(values).max(), min(part @ part / len(part) for part in parts) / 2


def _is_diagonal(parameter: Parameter) -> bool:
    return len(set(parameter.index)) == 1


def _neutral(parameter: Parameter) -> float:
    """A value, whatever the data, at which the model is valid and as stationary as it can be."""
    if parameter.start is not None:
        return parameter.start
    if role(parameter) in _DYNAMICS:
        return (-1.0 if role(parameter) == "drift" else 0.5) * _is_diagonal(parameter)
    if role(parameter) in _LOADINGS:
        return 1.0
    first_lag = 0.5 * (parameter.index == (0,))
    return {"variance": 1.0, "scale": 1.0, "damping": 0.9, "frequency": 0.5, "ar": first_lag}.get(
        parameter.kind, 0.0
    )


class Guesser:
    """What can be learnt about the unknowns from the model alone: how each one reaches y."""

    def __init__(self, surface: Surface, low: Array, high: Array) -> None:
        self._surface, self._low, self._high = surface, low, high
        self._parameters = parameters = surface.model.parameters
        self._kinds = np.array([each.kind for each in parameters])
        self._shocks = np.isin(self._kinds, ("variance", "scale"))
        self._neutral = np.array([_neutral(each) for each in parameters])
        self._neutral[[role(each) == "drift" for each in parameters]] /= 5 * surface.samples[0].interval
        self._neutral = self._inside(self._neutral[None])[0]
        self._impact = np.zeros((len(parameters), surface.dims[1]))
        self._decades = np.ones(len(parameters))
        self.scale_parameters = self._kinds == "scale"
        # Large variances keep a matrix valid beside covariances that are known.
        self.valid = np.where(self._kinds == "variance", 2.0**100, self._neutral)
        self.diffuse_states = self._probe()

    def _inside(self, values: Array) -> Array:
        """Values past a limit, put a little inside it."""
        low, high = self._low, self._high
        margins = [
            np.minimum(0.2 * (high - low), 0.5 * np.maximum(abs(limit), 1e-9)) for limit in (low, high)
        ]
        values = np.where(values < low, low + margins[0], values)
        return np.where(values > high, high - margins[1], values)

    def _parts(self, values: Array) -> tuple[dict[str, Array], Array]:
        system, dims = self._surface.system_at(values), self._surface.dims
        rows, state = np.split(system.base, [len(system.starts) * system.width])
        return {name: SYSTEM.view(rows.reshape(-1, system.width), name, dims) for name in "TWZHG"}, state

    def _probe(self) -> int:
        """Find the variance that one unit of each shock adds to y: at first, and in the long run."""
        base, state = self._parts(self.valid)
        T, design = base["T"].mean(axis=0), self._typical_design(base)
        for j in np.flatnonzero(self._shocks):
            changed = self.valid.copy()
            changed[j] = 2.0**140 if self._kinds[j] == "variance" else 2.0**70
            try:
                parts, changed_state = self._parts(changed)
            except INFEASIBLE:
                continue
            W, H = ((parts[name] - base[name]).mean(axis=0) / 2.0**140 for name in "WH")
            if not (W.any() or H.any()):
                W = STATE.view(changed_state - state, "P", self._surface.dims) / 2.0**140
            self._impact[j], self._decades[j] = _reach(T, design, W, H)
        return int(state[UNRESOLVED])

    def _typical_design(self, parts: dict[str, Array]) -> Array:
        """(p, m, m): the mean of z z' for each value, regressors included."""
        design: Array = np.einsum("tim,tin->imn", parts["Z"], parts["Z"]) / len(parts["Z"])
        exog = np.nan_to_num(self._surface.samples[0].exog)
        for j, i in np.argwhere(parts["G"][0] >= 0):
            state = int(parts["G"][0, j, i])
            design[i, state, state] = exog[:, j] @ exog[:, j] / max(len(exog), 1)
        return design

    def scales(self, samples: Sequence[Sample], spread: Spread) -> tuple[Array, Array]:
        """Each unknown's unit and first guess for these data."""
        reached = self._impact > 0
        units = np.where(reached, spread.variance / self._impact, np.inf).min(axis=1)
        units = np.where(reached.any(axis=1), units, spread.variance.mean())
        units = np.where(self._kinds == "scale", np.sqrt(units), units)
        guess = np.where(self._shocks, units, self._neutral)
        coefficients = None
        for j in np.flatnonzero(~self._shocks):
            parameter = self._parameters[j]
            if role(parameter) in ("exog_coef", "beta"):
                coefficients = coefficients or _regression(samples[0], spread, self.diffuse_states > 0)
                guess[j], units[j] = (part[(*parameter.index, 0)[:2]] for part in coefficients)
            else:
                guess[j], units[j] = self._guess_other(j, spread, units)
        return units, guess

    def _guess_other(self, j: int, spread: Spread, units: Array) -> tuple[float, float]:
        parameter, deviations = self._parameters[j], np.sqrt(spread.variance)
        if parameter.kind == "covariance":
            pair = [
                units[i]
                for i, other in enumerate(self._parameters)
                if (other.group, other.kind) == (parameter.group, "variance")
                and other.index[0] in parameter.index
            ]
            return 0.0, float(np.sqrt(pair).prod() ** (2 / len(pair)) if pair else spread.variance.mean())
        if role(parameter) == "obs_intercept":
            return spread.mean[parameter.index], deviations[parameter.index]
        if role(parameter) in ("state_intercept", "initial_mean", "mean0"):
            return 0.0, deviations.mean()
        if role(parameter) in _LOADINGS:
            sized = any(role(each) in ("state_cov", "B") for each in self._parameters)
            own = deviations.mean() if role(parameter) == "selection" else deviations[parameter.index[0]]
            unit = own / deviations.mean() if sized else own
            return unit, unit
        if role(parameter) == "drift":
            return self._neutral[j], 0.2 / self._surface.samples[0].interval
        return self._neutral[j], abs(parameter.start or 1.0)

    def draws(self, count: int, each: int, seed: int | None) -> Array:
        """(count, each, unknowns) numbers in [0, 1], from which each start picks its best row.

        The first start is the first guess. The second has rows in which shocks are all but switched off.
        """
        random = np.random.default_rng(seed)
        size = len(self._parameters)
        # A Latin hypercube for each start, so that a few rows cover each range.
        order = random.random((count, each, size)).argsort(axis=1)
        draws: Array = (order + random.random((count, each, size))) / each
        shocks = np.flatnonzero(self._shocks)
        if count > 1 and len(shocks):
            for row, index in zip(draws[1], np.arange(each), strict=True):
                row[shocks] *= 0.5
                row[shocks[random.random(len(shocks)) < 0.25]] = 0.0 if len(shocks) < 3 else np.nan
                row[shocks[index % len(shocks)]] = np.nan
        return draws

    def candidates(self, draws: Array, units: Array, guess: Array, sample: Sample) -> Array:
        """Parameter values for `draws`, where NaN means switched off."""
        shares = np.where(np.isnan(draws), 1e-3 * 10.0**-self._decades, 10 ** (0.3 - draws * self._decades))
        shares[0, 0] = 10 ** (-0.3 * (self._decades - 1))
        values = guess * np.where(self._kinds == "scale", np.sqrt(shares), shares)
        for j in np.flatnonzero(~self._shocks):
            values[..., j] = self._vary(self._parameters[j], draws[..., j], units[j], guess[j], sample)
            values[0, 0, j] = values[0, 0, j] if self._kinds[j] == "frequency" else guess[j]
        return self._inside(values)

    def _vary(self, parameter: Parameter, draws: Array, unit: float, guess: float, sample: Sample) -> Array:
        signed = 2 * draws - 1
        if parameter.kind == "frequency":
            lowest = 2 * np.pi / max(len(sample.y), 4)
            values = lowest * (3.0 / lowest) ** draws
            values[::2] = _peaks(sample, len(values[::2]))[:, None]
            return np.asarray(values)
        if parameter.kind == "damping":
            return 1 - 0.7 * 0.02**draws
        if parameter.kind in ("ar", "ma"):
            return 0.95 * signed / (1 + parameter.index[0])
        if role(parameter) == "drift":
            return guess * 30.0**signed if guess else unit * signed
        if role(parameter) in _DYNAMICS:
            return signed * (0.95 if _is_diagonal(parameter) else 1.5)
        if role(parameter) in _LOADINGS:
            return guess * (0.5 + 1.5 * signed)
        if parameter.start is not None:
            return guess * 3.0**signed if guess else 0.5 * signed
        return np.full_like(draws, guess)


def _reach(T: Array, design: Array, W: Array, H: Array) -> tuple[Array, float]:
    """The variance that W and H first add to each value, and how many decades are worth trying for them."""
    first, total = np.maximum(H.diagonal(), 0), W
    for _ in range(7):
        added = np.einsum("imn,mn->i", design, total)
        if not first.any():
            first = np.maximum(added, 0)
        total, T = total + T @ total @ T.T, T @ T
    growth = np.max(np.nan_to_num(added[first > 0] / first[first > 0]), initial=1.0)
    return first, 1.3 + min(float(np.log10(growth)), 6.0)


def _regression(sample: Sample, spread: Spread, differenced: bool) -> tuple[Array, Array]:
    """Least-squares coefficients (k, p), and their units. Under a trend, of the changes."""
    coefficients, units = np.zeros((2, sample.exog.shape[1], sample.y.shape[1]))
    for i, seen in enumerate(sample.seen.T):
        X, y = sample.exog[seen], sample.y[seen, i]
        if differenced:
            X, y = np.diff(X, axis=0), np.diff(y)
        sizes = np.sqrt((X * X).sum(axis=0) / max(len(X), 1))
        sizes[sizes == 0] = 1.0
        coefficients[:, i] = np.linalg.lstsq(X / sizes, y)[0] / sizes
        units[:, i] = np.sqrt(spread.variance[i]) / sizes
    return coefficients, units


def _peaks(sample: Sample, count: int) -> Array:
    """Frequencies at which the periodogram peaks: by turns that of the values and that of their changes."""
    power = 0.0
    steps = np.arange(len(sample.y))
    for values, seen in zip(sample.y.T, sample.seen.T, strict=True):
        if seen.sum() > 2:
            rest = values - np.polyval(np.polyfit(steps[seen], values[seen], 1), steps)
            own = abs(np.fft.rfft(np.where(seen, rest, 0.0), 8 * len(steps))) ** 2
            power = power + own / (own.sum() or 1.0)
    frequencies = np.linspace(0, np.pi, np.size(power))
    rising = np.diff(np.atleast_1d(power)) > 0
    peaks = np.flatnonzero(rising[:-1] & ~rising[1:]) + 1
    if len(peaks) == 0:
        return np.full(count, 0.5)
    heights = np.asarray(power)[peaks]
    ranks = [np.argsort(-heights * np.sin(frequencies[peaks] / 2) ** exponent) for exponent in (1, 0, 2)]
    order = list(dict.fromkeys(np.column_stack(ranks).ravel().tolist()))
    return np.resize(frequencies[peaks[order[:count]]], count)
