"""The log-likelihood of some series as a function of a model's unknowns."""

from collections.abc import Sequence

import numpy as np

from offline.estimation.series import Sample
from offline.estimation.sweep import Affine, sweep
from streamfilter.errors import InputError, NumericalError
from streamfilter.kalman.filtering import Method
from streamfilter.kalman.inputs import starting_state
from streamfilter.kernels.layout import STATE, SYSTEM, Array
from streamfilter.model.family import Parameter
from streamfilter.model.model import Model

#: What building a model may raise at values that it cannot take, a user's function included.
INFEASIBLE = (ValueError, ArithmeticError)
#: A step that leaves the known part of a matrix below the rounding error of the slope.
_HUGE = 2.0**200
_MEAN_GROUPS = ("exog_coef", "beta", "obs_intercept", "state_intercept", "initial_mean", "mean0")


def role(parameter: Parameter) -> str:
    """The matrix that a parameter belongs to, whatever its regime; empty for a function's argument."""
    return parameter.group.rpartition(".")[2] if parameter.start is None else ""


def is_second_moment(parameter: Parameter) -> bool:
    return parameter.kind in ("variance", "covariance")


def is_linear(model: Model) -> bool:
    """Whether the matrices are affine in the unknowns."""
    return all(is_second_moment(each) or role(each) in _MEAN_GROUPS for each in model.parameters)


class Surface:
    """For samples that share their matrices and their starting state."""

    def __init__(self, model: Model, samples: Sequence[Sample], method: Method) -> None:
        self.model, self.samples, self.method = model, samples, method
        self.dims = model.family.dims
        self._unknown = np.isnan(model.values)
        self._y = np.concatenate([sample.y for sample in samples])
        self._exog = np.concatenate([sample.exog for sample in samples])
        lengths = np.array([len(sample.y) for sample in samples])
        firsts = np.cumsum(lengths) - lengths
        self._spans = np.column_stack([firsts, firsts + samples[0].presample, firsts + lengths])
        self._longest = int(lengths.max())
        self.linear = is_linear(model)
        self._affine = self._find_affine()

    @property
    def compiled(self) -> bool:
        """Whether evaluating needs no Python, and so runs well on threads."""
        return self._affine is not None

    def model_at(self, values: Array) -> Model:
        filled = self.model.values.copy()
        filled[self._unknown] = values
        return Model.of(self.model.family, filled)

    def system_at(self, values: Array) -> Affine:
        """The system at these values, as a constant function."""
        sample = self.samples[0]
        model = sample.view(self.model_at(values))
        state = starting_state(model, sample.state, self._longest)
        rows = model.system.rows
        form = "square_root" if self.method == "square_root" else "standard"
        flat = np.concatenate([rows.ravel(), state.vector(form)])
        return Affine.of(flat, np.zeros((0, 0)), model.system.starts, state.period, rows.shape[1])

    def _find_affine(self) -> Affine | None:
        parameters = self.model.parameters
        if not self.linear or not isinstance(self.method, str) or self.method == "square_root":
            return None
        steps = _HUGE * np.eye(len(parameters))
        for step, parameter in zip(steps, parameters, strict=True):
            if parameter.kind == "covariance":
                # A covariance is valid only beside its two variances.
                for j, other in enumerate(parameters):
                    if other.group == parameter.group and other.kind == "variance":
                        step[j] = _HUGE * (other.index[0] in parameter.index)
        try:
            zero = self.system_at(np.zeros(len(parameters)))
            slopes = np.array([self.system_at(step).base - zero.base for step in steps]) / _HUGE
        except INFEASIBLE:
            return None
        slopes = slopes.reshape(len(parameters), len(zero.base))
        for i, j in np.argwhere(steps):
            if i != j:
                slopes[i] -= slopes[j]
        return Affine.of(zero.base, slopes, zero.starts, zero.period, zero.width)

    def is_homogeneous(self, values: Array) -> bool:
        """Whether every variance in the model is proportional to the unknown ones."""
        factors = np.array([4.0 if is_second_moment(each) else 1.0 for each in self.model.parameters])
        if not isinstance(self.method, str) or (factors == 1).all():
            return False
        system, scaled = self.system_at(values), self.system_at(values * factors)
        split = len(system.starts) * system.width
        rows, state = system.base[:split].reshape(-1, system.width), system.base[split:]
        for name in "WH":
            SYSTEM.view(rows, name, self.dims)[:] *= 4
        STATE.view(state, "P", self.dims)[:] *= 2 if self.method == "square_root" else 4
        STATE.view(state, "L", self.dims)[np.diag_indices(self.dims[0])] *= 4
        return bool(np.allclose(system.base, scaled.base, rtol=1e-12, atol=0))

    def _sweep(self, affine: Affine, values: Array, which: Array) -> Array:
        univariate = self.method == "univariate"
        return sweep(affine, values, self._spans[which], self._y, self._exog, self.dims, univariate)

    def _rebuilt(self, values: Array, which: Array) -> Array:
        """The sums for several samples at one point."""
        try:
            if not np.isfinite(values).all():
                raise NumericalError
            sums = self._sweep(self.system_at(values), np.zeros((len(which), 0)), which)
        except INFEASIBLE:
            return np.tile([-np.inf, 0.0, 0.0], (len(which), 1))
        if not isinstance(self.method, str):
            for row, index in zip(sums, which, strict=True):
                try:
                    row[0] = self.samples[index].terms(self.model_at(values), self.method).sum()
                except InputError:
                    raise
                except INFEASIBLE:
                    row[0] = -np.inf
        return sums

    def sums(self, which: Array, values: Array) -> Array:
        """What `sweep` gives for sample `which[i]` at `values[i]`."""
        if self._affine is not None:
            return self._sweep(self._affine, values, which)
        rows = [self._rebuilt(point, which[i : i + 1]) for i, point in enumerate(values)]
        return np.array(rows).reshape(-1, 3)

    def totals(self, values: Array) -> Array:
        """The sums over all samples, at each row of `values`."""
        every = np.arange(len(self.samples))
        if self._affine is None:
            return np.array([self._rebuilt(point, every).sum(axis=0) for point in values]).reshape(-1, 3)
        sums = self._sweep(self._affine, np.repeat(values, len(every), axis=0), np.tile(every, len(values)))
        totals: Array = sums.reshape(len(values), len(every), 3).sum(axis=1)
        return totals
