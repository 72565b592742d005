"""The log-likelihood of some series as a function of a model's unknowns."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from offline.estimation.blocks import MovingBlocks
from offline.estimation.marginal import Likelihood, diffuse_periods, log_volume
from offline.estimation.series import Sample
from offline.estimation.stacked import is_stackable, stacked_systems
from offline.estimation.sweep import Data, Systems, sweep
from streamfilter.compile.primitives import WIDTH
from streamfilter.errors import InputError
from streamfilter.kalman.filtering import Method
from streamfilter.kalman.inputs import starting_state
from streamfilter.kernels.layout import STATE, SYSTEM, WORK, Array
from streamfilter.kernels.series import run_likelihood
from streamfilter.model.family import Parameter
from streamfilter.model.model import Model

#: What building a model may raise at values that it cannot take, a user's function included.
INFEASIBLE = (ValueError, ArithmeticError)
#: A step that leaves the known part of a matrix below the rounding error of the slope.
_HUGE = 2.0**200
#: Points are evaluated in chunks of about this many numbers.
_CHUNK_FLOATS = 2**16
_MEAN_GROUPS = ("exog_coef", "beta", "obs_intercept", "state_intercept", "initial_mean", "mean0", "control")


def role(parameter: Parameter) -> str:
    """The matrix that a parameter belongs to, whatever its regime; empty for a function's argument."""
    return parameter.group.rpartition(".")[2] if parameter.start is None else ""


def is_second_moment(parameter: Parameter) -> bool:
    return parameter.kind in ("variance", "covariance")


def is_mean(parameter: Parameter) -> bool:
    return role(parameter) in _MEAN_GROUPS


def is_linear(model: Model) -> bool:
    """Whether the matrices are affine in the unknowns."""
    return all(is_second_moment(each) or is_mean(each) for each in model.parameters)


def model_at(model: Model, values: Array) -> Model:
    """`model` with its unknowns set, unchecked."""
    filled = model.values.copy()
    filled[np.isnan(filled)] = values
    return Model.of(model.family, filled)


def flat(system: Systems) -> Array:
    """The rows and the starting state at one point, as one vector."""
    return np.concatenate([system.rows.ravel(), system.states.ravel()])


class Affine:
    """Systems that are affine in the parameters. `slopes` has a row per parameter, laid out as by `flat`."""

    def __init__(self, origin: Systems, slopes: Array) -> None:
        self.origin = origin
        self._terms = [
            [(j, places, part[places]) for j, part in enumerate(half) if len(places := np.flatnonzero(part))]
            for half in np.hsplit(slopes, [origin.rows.size])
        ]

    def at(self, values: Array) -> Systems:
        rows, states = (np.repeat(part, len(values), axis=0) for part in self.origin[:2])
        for table, terms in zip((rows.reshape(len(values), -1), states), self._terms, strict=True):
            for j, places, weights in terms:
                table[:, places] += values[:, j, None] * weights
        return self.origin._replace(rows=rows, states=states)

    def terms(self, values: Array, sample: Sample) -> Array:
        """As `Sample.terms`, without building a model or checking that the values make one."""
        (rows,), (state,), starts, period = self.at(values[None])
        dims, terms = sample.family.dims, np.full(len(sample.y), np.nan)
        run_likelihood(
            rows, starts, period, state, sample.y, sample.exog, terms, np.zeros(WORK.size(dims)), dims
        )
        return terms[sample.presample :]


class Surface:
    """For samples that share their matrices and their starting state."""

    def __init__(self, model: Model, samples: Sequence[Sample], method: Method) -> None:
        self.model, self.samples, self.method = model, samples, method
        self.dims, self.parameters = model.family.dims, model.parameters
        y, exog = (np.concatenate(parts) for parts in zip(*((s.y, s.exog) for s in samples), strict=True))
        self._data = Data(y, exog, self.dims, method == "univariate")
        lengths = np.array([len(sample.y) for sample in samples])
        firsts = np.cumsum(lengths) - lengths
        self._spans = np.column_stack(
            [firsts, firsts + [sample.presample for sample in samples], firsts + lengths]
        )
        #: For each sample, what `diffuse_periods` gives; `find_diffuse_periods` sets it.
        self.diffuse_periods = np.zeros(len(samples), dtype=int)
        self._longest = int(lengths.max())
        self.linear = is_linear(model)
        self.affine = self._find_affine(np.zeros(len(self.parameters))) if self.linear else None
        self._in_blocks = self._find_blocks()
        as_given = samples[0].state is None and samples[0].family is model.family and method != "square_root"
        self._stackable = as_given and self.affine is None and is_stackable(model)
        rows = 1 if samples[0].family is model.family and self.affine is None else self._longest
        size = len(flat(self.affine.origin)) if self.affine else (rows + 2) * SYSTEM.size(self.dims)
        self._chunk = WIDTH * max(_CHUNK_FLOATS // (WIDTH * size), 1)

    def system_at(self, values: Array) -> Systems:
        return self.affine.at(values[None]) if self.affine else self._build(values)

    def _build(self, values: Array) -> Systems:
        sample = self.samples[0]
        model = sample.view(model_at(self.model, values))
        state = starting_state(model, sample.state, self._longest)
        vector = state.vector("square_root" if self.method == "square_root" else "standard")
        return Systems(model.system.rows[None], vector[None].astype(float), model.system.starts, state.period)

    def _find_affine(self, held: Array) -> Affine | None:
        """In the variances and means, with any other unknown at its nonzero entry of `held`."""
        parameters = self.model.parameters
        if not isinstance(self.method, str) or self.method == "square_root":
            return None
        steps = _HUGE * np.diag(held == 0)
        for step, parameter in zip(steps, parameters, strict=True):
            if parameter.kind == "covariance":
                # A covariance is valid only beside its two variances.
                for j, other in enumerate(parameters):
                    if other.group == parameter.group and other.kind == "variance":
                        step[j] = _HUGE * (other.index[0] in parameter.index)
        try:
            origin = self._build(held)
            points = np.array([flat(origin)] + [flat(self._build(held + step)) for step in steps])
        except INFEASIBLE:
            return None
        slopes = (points[1:] - points[0]) / _HUGE
        for i, j in np.argwhere(steps):
            if i != j:
                slopes[i] -= slopes[j]
        return Affine(origin, slopes)

    def _find_blocks(self) -> tuple[Affine, MovingBlocks] | None:
        sample = self.samples[0]
        if self.linear or sample.state is not None or not MovingBlocks.suit(sample.family):
            return None
        blocks = MovingBlocks(sample.view(self.model))
        affine = self._find_affine(blocks.reference)
        return None if affine is None else (affine, blocks)

    def is_homogeneous(self, values: Array) -> bool:
        """Whether every variance in the model is proportional to the unknown ones."""
        factors = np.array([4.0 if is_second_moment(each) else 1.0 for each in self.model.parameters])
        if not isinstance(self.method, str) or (factors == 1).all():
            return False
        system, scaled = self.system_at(values), self.system_at(values * factors)
        system = system._replace(rows=system.rows.copy())
        for name in "WH":
            SYSTEM.view(system.rows, name, self.dims)[:] *= 4
        STATE.view(system.states, "P", self.dims)[:] *= 2 if self.method == "square_root" else 4
        STATE.view(system.states[0], "L", self.dims)[np.diag_indices(self.dims[0])] *= 4
        return bool(np.allclose(flat(system), flat(scaled), rtol=1e-12, atol=0))

    def find_diffuse_periods(self, values: Array) -> None:
        model = model_at(self.model, values)
        self.diffuse_periods = np.array([diffuse_periods(sample, model) for sample in self.samples])

    def _log_volume(self, systems: Systems, which: Array, likelihood: Likelihood) -> Array:
        """Nothing for a sample whose diffuse start ends within the presample."""
        spans, periods = self._spans[which], self.diffuse_periods[which]
        short = (periods == 0) | (likelihood == "conditional")
        spans[short, 2] = (spans[:, 1] + periods)[short]
        return log_volume(systems, spans, self._data)

    def log_volumes(self, values: Array) -> Array:
        """What the marginal likelihood adds, (samples, rows of `values`); NaN where those make no model."""
        volumes = np.full((len(self.samples), len(values)), np.nan)
        valid, systems = self._rebuilt(values)
        if systems is not None:
            for i, row in enumerate(volumes):
                row[valid] = self._log_volume(systems, np.full(valid.sum(), i), "marginal")
        return volumes

    def marginal_terms(self, values: Array) -> list[Array]:
        """As `Sample.terms` for each sample, but marginal. The diffuse periods' sum stands in the first."""
        model, system = model_at(self.model, values), self.system_at(values)
        parts = [sample.terms(model, self.method).copy() for sample in self.samples]
        for i in np.flatnonzero(self.diffuse_periods):
            start = parts[i][: self.diffuse_periods[i]]
            start[0], start[1:] = start.sum() + self._log_volume(system, np.array([i]), "marginal")[0], 0.0
        return parts

    def _rebuilt(self, values: Array) -> tuple[Array, Systems | None]:
        """Which rows of `values` make a model, and its systems. Equal neighbours are built once."""
        built: list[Systems | None] = []
        for i, point in enumerate(values):
            try:
                repeated = i > 0 and (point == values[i - 1]).all()
                built.append(
                    built[-1] if repeated else self._build(point) if np.isfinite(point).all() else None
                )
            except INFEASIBLE:
                built.append(None)
        valid = np.array([system is not None for system in built])
        if not (found := [system for system in built if system is not None]):
            return valid, None
        rows, states = (np.concatenate([system[part] for system in found]) for part in (0, 1))
        return valid, found[0]._replace(rows=rows, states=states)

    def _systems(self, values: Array) -> tuple[Array, Systems | None]:
        """As `_rebuilt`, but all at once where that can be done."""
        if self._stackable and np.isfinite(values).all():
            with suppress(*INFEASIBLE):
                return np.ones(len(values), dtype=bool), stacked_systems(self.model, values)
        if self._in_blocks is None:
            return self._rebuilt(values)
        affine, blocks = self._in_blocks
        valid = np.asarray(np.isfinite(values).all(axis=1))
        systems = affine.at(values)
        # A model of its own decides on what is unusual, such as a unit root.
        if len(unusual := np.flatnonzero(valid & ~blocks.fill(systems, values))):
            valid[unusual], built = self._rebuilt(values[unusual])
            if built is not None:
                rows = unusual[valid[unusual]]
                systems.rows[rows], systems.states[rows] = built[:2]
        if not valid.all():
            systems = systems._replace(rows=systems.rows[valid], states=systems.states[valid])
        return valid, systems if valid.any() else None

    def _own_loglik(self, index: int, values: Array) -> float:
        try:
            return float(self.samples[index].terms(model_at(self.model, values), self.method).sum())
        except InputError:
            raise
        except INFEASIBLE:
            return -np.inf

    def _chunk_sums(self, which: Array, values: Array, exact: bool, likelihood: Likelihood) -> Array:
        if self.affine is not None:
            return sweep(self.affine.at(values), self._spans[which], self._data, exact)
        sums = np.tile([-np.inf, 0.0, 0.0], (len(which), 1))
        valid, systems = self._rebuilt(values) if exact else self._systems(values)
        if systems is not None:
            sums[valid] = sweep(systems, self._spans[which[valid]], self._data, exact)
        if not isinstance(self.method, str):
            sums[valid, 0] = [self._own_loglik(which[i], values[i]) for i in np.flatnonzero(valid)]
        if systems is not None and likelihood != "diffuse":
            sums[valid, 0] += self._log_volume(systems, which[valid], likelihood)
        return sums

    def sums(
        self, which: Array, values: Array, exact: bool = False, likelihood: Likelihood = "diffuse"
    ) -> Array:
        """What `sweep` gives for sample `which[i]` at `values[i]`."""
        sums = np.empty((len(which), 3))
        with np.errstate(all="ignore"):
            for first in range(0, len(which), self._chunk):
                chunk = slice(first, first + self._chunk)
                sums[chunk] = self._chunk_sums(which[chunk], values[chunk], exact, likelihood)
        return sums

    def totals(self, values: Array, exact: bool = False, likelihood: Likelihood = "diffuse") -> Array:
        """The sums over all samples, at each row of `values`."""
        count = len(self.samples)
        which = np.tile(np.arange(count), len(values))
        sums = self.sums(which, np.repeat(values, count, axis=0), exact, likelihood)
        totals: Array = sums.reshape(len(values), count, 3).sum(axis=1)
        return totals
