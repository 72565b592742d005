"""Where the search begins: each parameter's natural unit for some data, and seeded guesses around it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from offline.estimation.series import Sample
from offline.estimation.surface import INFEASIBLE, Surface, role
from streamfilter.errors import InputError
from streamfilter.kernels.layout import STATE, SYSTEM, UNRESOLVED, Array
from streamfilter.model.family import Parameter

#: A spread below this share of the values' size is rounding error.
ROUNDING = 256 * np.finfo(float).eps
#: The deviation, as a share of the values' size, that stands in where the data show no noise.
ASSUMED_NOISE = 0.01
#: The variance of rounding to whole numbers.
_WHOLE_ROUNDING = 1 / 12
#: The filter multiplies variances, which must neither overflow nor vanish.
WIDEST_SCALE = 1e60
ROWS_PER_START = 6
_DYNAMICS = ("transition", "A", "drift")
_LOADINGS = ("design", "C", "selection")
#: How far `Guesser.generic` moves a value, as a share of it.
_NUDGE = 0.02


@dataclass(frozen=True, eq=False)
class DataSpread:
    """For each observed value: its mean, its largest size, and a rough variance of its innovations."""

    mean: Array
    size: Array
    variance: Array
    #: Marks the values that are neither constant nor straight. For the others `variance` is `assumed`.
    noisy: Array
    constant: Array
    #: A plausible variance for a value that shows no noise.
    assumed: Array

    @property
    def coarseness(self) -> float:
        """How many standard deviations large the values are, which magnifies rounding error."""
        ratios = self.size / np.sqrt(self.variance)
        return float((ratios[self.noisy] if self.noisy.any() else ratios).max())

    @property
    def rounding(self) -> float:
        """Standardised innovations up to this size are rounding error, which a slow season magnifies."""
        return max(ROUNDING * self.coarseness, min(1e-10 * self.coarseness, 1e-4))

    def without_noise(self, exact: Array) -> "DataSpread":
        """With the values that `exact` marks counted as constant, since the model reproduces them."""
        variance = np.where(exact, self.assumed, self.variance)
        return replace(self, variance=variance, noisy=self.noisy & ~exact, constant=self.constant | exact)

    @classmethod
    @np.errstate(over="ignore", invalid="ignore")
    def of(cls, samples: Sequence[Sample]) -> "DataSpread":
        columns = []
        for i in range(samples[0].y.shape[1]):
            each = [_column_spread(sample.y[sample.seen[:, i], i]) for sample in samples[:200]]
            columns.append(each[0] if len(each) == 1 else np.mean(each, axis=0))
        mean, size, variance, width, whole = np.array(columns).T
        size[size == 0] = 1.0
        if not (size < WIDEST_SCALE).all() or not (size > 1 / WIDEST_SCALE).all():
            extreme = size[abs(np.log(size)).argmax()]
            raise InputError(f"y reaches a size of {extreme:.3g}; rescale it to between 1e-60 and 1e60")
        noisy = variance > (ROUNDING * size) ** 2
        # A counter may be huge beside its steps, so those limit the noise.
        assumed = np.minimum(
            (ASSUMED_NOISE * size) ** 2, np.where(width > (ROUNDING * size) ** 2, width, np.inf)
        )
        assumed = np.maximum(assumed, _WHOLE_ROUNDING * (whole == 1))
        return cls(mean, size, np.where(noisy, variance, assumed), noisy, width == 0, assumed)


class Scale(NamedTuple):
    """For one problem: each unknown's unit, a value of the right size, and the first guess.

    `decades` is how far below that size a shock's variance is worth trying. `pinned` marks the
    unknowns that keep their first guess.
    """

    sample: Sample
    units: Array
    typical: Array
    first: Array
    decades: Array
    pinned: Array


def draw_starts(inside: int, on_boundary: int, shocks: Array, seed: int | None) -> Array:
    """(starts, rows, unknowns) numbers in [0, 1]. Each start is to begin at the best of its rows.

    The last `on_boundary` starts share out the shocks, and have NaN for the one that is switched off.
    """
    random = np.random.default_rng(seed)
    shape = (inside + on_boundary, ROWS_PER_START, len(shocks))
    # A Latin hypercube for each start, so that a few rows cover each range.
    draws: Array = (random.random(shape).argsort(axis=1) + random.random(shape)) / ROWS_PER_START
    for number, rows in enumerate(draws[inside:]):
        own = np.flatnonzero(shocks)[number::on_boundary]
        rows[np.arange(ROWS_PER_START), np.resize(own, ROWS_PER_START)] = np.nan
    return draws


def _column_spread(values: Array) -> tuple[float, float, float, float, float]:
    if len(values) == 0:
        return 0.0, 0.0, 0.0, np.nan, 0.0
    mean = values.sum() / len(values)
    changes = values[1:] - values[:-1]
    parts = (values - mean, changes, changes[1:] - changes[:-1])[: max(len(values) - 2, 1)]
    variance = min(part @ part / len(part) for part in parts) / 2
    width = changes @ changes / max(len(changes), 1)
    return mean, abs(values).max(), variance, width, float((values == values.round()).all())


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
        self._margins = np.minimum(0.2 * (high - low), 0.5 * np.maximum(abs(np.array([low, high])), 1e-9))
        self._parameters = parameters = surface.parameters
        self._kinds = np.array([each.kind for each in parameters])
        #: Marks the unknowns that give a shock its size.
        self.shocks = np.isin(self._kinds, ("variance", "scale"))
        self._others = np.flatnonzero(~self.shocks).tolist()
        self._powers = np.where(self._kinds == "scale", 0.5, 1.0)
        self._neutral = np.array([_neutral(each) for each in parameters])
        self._neutral[[role(each) == "drift" for each in parameters]] /= 5 * surface.samples[0].interval
        self._neutral = self._inside(self._neutral)
        # Large variances keep a matrix valid beside covariances that are known.
        self.valid = np.where(self._kinds == "variance", 2.0**100, self._neutral)
        self._base, state = self._parts(self.valid)
        self.diffuse_states = int(state[UNRESOLVED])
        #: Marks the unknowns that may change how the diffuse part of the start reaches y.
        self.shaping = np.array([role(each) in (*_DYNAMICS, "design", "C", "") for each in parameters])
        self.shaping &= self.diffuse_states > 0
        self._effects = {j: self._effect(j, state) for j in np.flatnonzero(self.shocks).tolist()}
        self._reaches: tuple[Array, Array] | None = None

    def _inside(self, values: Array) -> Array:
        """Values past a limit, put a little inside it."""
        values = np.where(values < self._low, self._low + self._margins[0], values)
        return np.where(values > self._high, self._high - self._margins[1], values)

    def generic(self, values: Array, units: Array) -> Array:
        """Values moved off the zeros and ties at which a diffuse state would be hidden from y."""
        shares = _NUDGE * (0.5 + np.sqrt(2.0 + 3 * np.arange(len(self.shaping))) % 1)
        moved = np.where(values == 0, shares * units, values * (1 - shares))
        return np.where(self.shaping & (self._low < moved) & (moved < self._high), moved, values)

    def _parts(self, values: Array) -> tuple[dict[str, Array], Array]:
        system, dims = self._surface.system_at(values), self._surface.dims
        return {name: SYSTEM.view(system.rows[0], name, dims) for name in "TWZHG"}, system.states[0]

    def _effect(self, j: int, state: Array) -> tuple[Array, Array]:
        """What one unit of a shock's variance adds to the covariance of the state, and to H."""
        changed = self.valid.copy()
        changed[j] = 2.0**140 if self._kinds[j] == "variance" else 2.0**70
        try:
            parts, changed_state = self._parts(changed)
        except INFEASIBLE:
            parts, changed_state = self._base, state
        W, H = ((parts[name] - self._base[name]).mean(axis=0) for name in "WH")
        if not (W.any() or H.any()):
            W = STATE.view(changed_state - state, "P", self._surface.dims)
        return W / 2.0**140, H / 2.0**140

    def _reach_all(self, sample: Sample) -> tuple[Array, Array]:
        """`_reach` for each unknown. It depends on the data only through regressors in the design."""
        Z, places = self._base["Z"], self._base["G"][0].astype(int)
        if self._reaches is None or (places >= 0).any():
            design, exog = np.einsum("tim,tin->imn", Z, Z) / len(Z), np.nan_to_num(sample.exog)
            for j, i in np.argwhere(places >= 0):
                design[i, places[j, i], places[j, i]] = exog[:, j] @ exog[:, j] / max(len(exog), 1)
            impact, decades = np.zeros((len(self._kinds), len(design))), np.ones(len(self._kinds))
            for j, effect in self._effects.items():
                impact[j], decades[j] = _reach(self._base["T"].mean(axis=0), design, *effect)
            self._reaches = impact, decades
        return self._reaches

    def scales(self, sample: Sample, spread: DataSpread) -> Scale:
        impact, decades = self._reach_all(sample)
        units = np.where(impact > 0, spread.variance / impact, np.inf).min(axis=1)
        units[np.isinf(units)] = spread.variance.mean()
        units **= self._powers
        typical = np.where(self.shocks, units, self._neutral)
        coefficients = None
        for j in self._others:
            parameter = self._parameters[j]
            if role(parameter) in ("exog_coef", "beta"):
                coefficients = coefficients or _regression(sample, spread, self.diffuse_states > 0)
                typical[j], units[j] = (part[(*parameter.index, 0)[:2]] for part in coefficients)
            elif role(parameter) == "control":
                inputs = sample.exog[:, parameter.index[1] - sample.family.controls]
                typical[j], units[j] = 0.0, np.sqrt(spread.variance.mean() / (np.mean(inputs**2) or 1.0))
            elif parameter.kind == "frequency":
                typical[j], units[j] = _peaks(sample, 1)[0], 1.0
            else:
                typical[j], units[j] = self._guess_other(j, spread, units)
        first = typical * 10 ** (-0.3 * (decades - 1) * self._powers)
        return Scale(sample, units, typical, self._inside(first), decades, self._pinned(impact, spread))

    def _pinned(self, impact: Array, spread: DataSpread) -> Array:
        """The shocks of a constant series among others. The likelihood would chase them to zero for ever."""
        pinned: Any = np.zeros(len(impact), dtype=bool)
        if self.diffuse_states and spread.constant.any() and spread.noisy.any():
            pinned = impact[:, spread.constant].any(axis=1) & ~impact[:, ~spread.constant].any(axis=1)
            for j in np.flatnonzero(self._kinds == "covariance").tolist():
                pinned[j] = pinned[self._variances_of(j)].any()
        return np.asarray(pinned)

    def _variances_of(self, j: int) -> list[int]:
        """The unknown variances in the row and the column of a covariance."""
        own = self._parameters[j]
        same = (i for i, other in enumerate(self._parameters) if other.group == own.group)
        return [i for i in same if self._kinds[i] == "variance" and self._parameters[i].index[0] in own.index]

    def _guess_other(self, j: int, spread: DataSpread, units: Array) -> tuple[float, float]:
        parameter, deviations = self._parameters[j], np.sqrt(spread.variance)
        if parameter.kind == "covariance":
            pair = np.sqrt(units[self._variances_of(j)])
            return 0.0, float(pair[0] * pair[-1] if len(pair) else spread.variance.mean())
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

    def candidates(self, draws: Array, scale: Scale) -> Array:
        """Parameter values for what `draw_starts` gave."""
        exponents = np.where(np.isnan(draws), -3 - scale.decades, 0.3 - draws * scale.decades)
        values = scale.typical * 10 ** (exponents * self._powers)
        for j in self._others:
            values[..., j] = self._vary(j, draws[..., j], scale)
        return self._inside(np.where(scale.pinned, scale.first, values))

    def _vary(self, j: int, draws: Array, scale: Scale) -> Array:
        parameter, sample = self._parameters[j], scale.sample
        unit, guess = float(scale.units[j]), float(scale.typical[j])
        signed: Array = 2 * draws - 1
        if parameter.kind == "frequency":
            lowest = 2 * np.pi / max(len(sample.y), 4)
            values = lowest * (3.0 / lowest) ** draws
            values[::2] = _peaks(sample, len(values[::2]))[:, None]
            return np.asarray(values)
        if parameter.kind == "damping":
            return 1 - 0.7 * 0.02**draws
        if parameter.kind in ("ar", "ma"):
            return np.asarray(0.95 * signed / (1 + parameter.index[0]))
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


def _regression(sample: Sample, spread: DataSpread, differenced: bool) -> tuple[Array, Array]:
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
    power: Any = 0.0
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
