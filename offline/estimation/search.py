"""The search for the maximum, for several problems that share a model."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from offline.estimation.coordinates import ROOT_MARGIN, Coordinates
from offline.estimation.lbfgs import CONVERGED, MERGED, RUNNING, STALLED, Descent
from offline.estimation.options import Options, read_bounds
from offline.estimation.progress import Reporter
from offline.estimation.series import Sample
from offline.estimation.starts import ROUNDING, TOKEN_NOISE, Guesser, Spread
from offline.estimation.surface import Surface, role
from streamfilter.errors import InputError
from streamfilter.kernels.layout import Array

#: From problem numbers and a row of values for each to the three sums of `sweep`.
Sums = Callable[[Array, Array], Array]
#: A parameter is put on its boundary if that costs no more log-likelihood than this.
BOUNDARY_COST = 1e-8
DRAWS_PER_START = 8


@dataclass(frozen=True, eq=False)
class Maximum:
    """The best point of one problem. `ends` has the log-likelihood at which each start ended."""

    values: Array
    units: Array
    loglik: float
    status: int
    iterations: int
    at_boundary: Array
    ends: tuple[float, ...] = ()
    #: The model reproduces the data, so the likelihood has no maximum.
    exact: bool = False


def _limits(surface: Surface, options: Options, periods: int) -> tuple[Array, Array, Array]:
    """Lower and upper limits, and which of them are the user's."""
    low, high = read_bounds(surface.model, options.bounds)
    natural = read_bounds(surface.model, None)
    limited = (low != natural[0]) | (high != natural[1])
    for j, parameter in enumerate(surface.model.parameters):
        inner = {
            "damping": (0.0, 1 - ROOT_MARGIN),
            # At 0 and π a cycle merges with other states, and the diffuse likelihood grows without limit.
            "frequency": (2 * math.pi / max(periods, 4), math.pi * (1 - 1 / max(periods, 4))),
        }.get(parameter.kind)
        if inner and low[j] < inner[1] and high[j] > inner[0]:
            low[j], high[j] = low[j] or inner[0], min(high[j], inner[1])
    return low, high, limited


class Search:
    """Problem i is to maximise the likelihood of `problems[i]`, whose sums come from `sums`.

    `surfaces` are all that `sums` draws on. `given` has a row of the user's start values per problem.
    """

    def __init__(
        self,
        surfaces: Sequence[Surface],
        sums: Sums,
        problems: Sequence[Sequence[Sample]],
        given: Array,
        options: Options,
    ) -> None:
        self._surface, self._sums, self._problems, self._options = surfaces[0], sums, problems, options
        self._given, self._every = given, np.arange(len(problems))
        self._parameters = self._surface.model.parameters
        periods = max(len(sample.y) for samples in problems for sample in samples)
        low, high, limited = _limits(self._surface, options, periods)
        self._coordinates = Coordinates(self._surface.model, low, high, limited)
        self._guesser = Guesser(self._surface, low, high)
        self._spreads = [Spread.of(samples) for samples in problems]
        scales = [self._guesser.scales(*pair) for pair in zip(problems, self._spreads, strict=True)]
        self._units, self._guesses = np.array(scales).swapaxes(0, 1)
        self._counts = np.array(
            [sum(int(s.seen[s.presample :].sum()) for s in samples) for samples in problems]
        )
        self._coarseness = np.array([(each.size / np.sqrt(each.variance)).max() for each in self._spreads])
        self._noise = 2e-16 * (20 * self._counts + np.sqrt(self._counts) * self._coarseness)
        self._degrees = np.zeros(len(problems))
        self._second = self._coordinates.second_moments
        self._concentrated = (
            options.optimizer is None
            and not (limited & self._second).any()
            and all(surface.is_homogeneous(self._guesser.valid) for surface in surfaces)
        )

    def _loglik(self, which: Array, sums: Array) -> Array:
        """With the scale concentrated out, where it can be.

        Likelihoods compare only if they count the same values. Under initial="auto" a unit root makes
        more of them diffuse, which could win by the mere choice of units.
        """
        loglik, squares, degrees = sums.T
        if self._concentrated:
            loglik = loglik + (squares - degrees * (1 + np.log(squares / degrees))) / 2
        return np.where((degrees == self._degrees[which]) & np.isfinite(loglik), loglik, -np.inf)

    def _values(self, which: Array, x: Array) -> Array:
        return self._coordinates.values(x, self._units[which])

    def _cost(self, which: Array, x: Array) -> Array:
        return -self._loglik(which, self._sums(which, self._values(which, x)))

    def _rescaled(self, x: Array, sums: Array) -> Array:
        """x at its best common scale."""
        if not self._concentrated:
            return x
        factors = np.sqrt(sums[:, 1] / sums[:, 2])
        return np.where(self._second & (factors > 0)[:, None], x * factors[:, None], x)

    def _start_count(self) -> int:
        """More where the dynamics are unknown, as they bring many more local maxima."""
        return self._options.starts or (4 if self._second.all() or self._surface.linear else 8)

    def _choose_starts(self) -> tuple[Array, Array]:
        """(problems, starts, unknowns) coordinates, and the sums at each problem's first guess."""
        count, size = self._start_count(), len(self._parameters)
        draws = self._guesser.draws(count, DRAWS_PER_START, self._options.seed)
        scales = zip(self._units, self._guesses, self._problems, strict=True)
        values = np.array([self._guesser.candidates(draws, *scale, samples[0]) for *scale, samples in scales])
        # The first start is the user's, with the guess as its fallback; the other rows are not tried.
        values[:, 0, 1] = np.where(np.isnan(self._given), values[:, 0, 0], self._given)
        tried = np.ones(values.shape[:3], dtype=bool)
        tried[:, 0, 2:] = False
        which = np.nonzero(tried)[0]
        x, sums = np.zeros_like(values), np.zeros((*tried.shape, 3))
        x[tried] = self._coordinates.of(values[tried], self._units[which])
        sums[tried] = self._sums(which, self._values(which, x[tried]))
        self._degrees = (sums[..., 2] * np.isfinite(sums[..., 0])).max(axis=(1, 2))
        logliks = np.full(tried.shape, -np.inf)
        logliks[tried] = self._loglik(which, sums[tried])
        logliks[np.isfinite(logliks[:, 0, 1]), 0, 0] = -np.inf
        x[tried] = self._rescaled(x[tried], sums[tried])
        best = logliks.argmax(axis=2)[:, :, None, None]
        self._first_guess = values[:, 0, 0]
        return np.take_along_axis(x, best, axis=2).reshape(len(values), count, size), sums[:, 0, 0]

    def _shortage(self, problem: int) -> InputError | None:
        count, unknowns, degrees = self._counts[problem], len(self._parameters), int(self._degrees[problem])
        if degrees > unknowns:
            return None
        diffuse = count - degrees if degrees else self._guesser.diffuse_states
        if not degrees and count > diffuse * len(self._problems[problem]):
            return InputError(
                "the data have no likelihood under any start that was tried; "
                "check for fixed variances of zero and explosive matrices, or give `start`"
            )
        return InputError(
            f"too little data: {count} observed values, and this model needs at least {diffuse + unknowns + 1} "
            f"({diffuse} to find its starting state, and more than one for each of {unknowns} parameters)"
        )

    def _exact_fit(self, problem: int, sums: Array) -> Maximum | None:
        """Where the data have no noise at all, variances just large enough to keep the filter alive."""
        coarseness, shocks = self._coarseness[problem], self._second | self._guesser.scale_parameters
        residual = sums[1] / max(sums[2], 1)
        if not (np.isfinite(sums[0]) and residual <= (ROUNDING * coarseness) ** 2 and shocks.any()):
            return None
        shrink = TOKEN_NOISE * coarseness
        values = self._first_guess[problem] * np.where(self._second, shrink**2, np.where(shocks, shrink, 1.0))
        values = np.clip(values, self._coordinates.low, self._coordinates.high)
        loglik = float(self._sums(np.array([problem]), values[None])[0, 0])
        return Maximum(values, self._units[problem], loglik, CONVERGED, 0, shocks, exact=True)

    def _merge(self, descent: Descent, starts: int) -> None:
        """End the starts that have all but reached the point where a better one is."""
        lanes = descent.running
        leaders = lanes - lanes % starts + descent.f.reshape(-1, starts).argmin(axis=1)[lanes // starts]
        own, other = (np.where(self._coordinates.squares, abs(x), x) for x in descent.x[[lanes, leaders]])
        if self._concentrated:
            sizes = [np.linalg.norm(x[:, self._second], axis=1, keepdims=True) for x in (own, other)]
            other = np.where(self._second, other * sizes[0] / sizes[1], other)
        distance = (descent.curvature[lanes] * (own - other) ** 2).sum(axis=1)
        near = (distance < 0.05) & (descent.f[lanes] - descent.f[leaders] < 0.05)
        descent.status[lanes[near & (lanes != leaders)]] = MERGED

    def _descend(self, which: Array, x: Array, starts: int, reporter: Reporter) -> Descent:
        def cost(lanes: Array, points: Array) -> Array:
            return self._cost(which[lanes], points)

        if self._options.optimizer is not None:
            return self._delegate(cost, x, self._noise[which], reporter)
        descent = Descent(cost, x, self._noise[which], self._second & self._concentrated)
        for _ in range(self._options.max_iterations):
            lanes = descent.running
            if len(lanes) == 0:
                break
            descent.step(self._options.tolerance)
            self._merge(descent, starts)
            reporter.iteration(descent, lanes, lambda x: self._final_values(which[:1].repeat(len(x)), x))
        return descent

    def _delegate(
        self, cost: Callable[[Array, Array], Array], x: Array, noise: Array, reporter: Reporter
    ) -> Descent:
        """Run the user's optimiser from each start. Whether it converged is judged by the gradient."""
        assert self._options.optimizer is not None
        for lane in np.flatnonzero(np.isfinite(cost(np.arange(len(x)), x))):

            def function(point: Array, lane: int = lane) -> float:
                with np.errstate(all="ignore"):
                    return float(cost(np.array([lane]), np.array(point, dtype=float).reshape(1, -1))[0])

            result = self._options.optimizer(function, x[lane].copy())
            if np.shape(getattr(result, "x", result)) != x[lane].shape:
                raise InputError(
                    f"the optimizer must return {x.shape[1]} numbers, or a result with them as .x"
                )
            x[lane] = getattr(result, "x", result)
        descent = Descent(cost, x, noise, np.zeros(x.shape[1], dtype=bool))
        descent.status = np.where(descent.expected_gain() < 1e-3, CONVERGED, STALLED)
        reporter.iteration(descent, np.arange(len(x)), lambda x: self._values(np.zeros(len(x), int), x))
        return descent

    def _settle_on_boundaries(self, which: Array, x: Array, cost: Array) -> Array:
        """Move each coordinate of x onto a boundary that it has as good as reached. Returns which were."""
        nearest = self._coordinates.nearest_boundary(x, self._units[which])
        settled = np.zeros(x.shape, dtype=bool)
        for j in range(x.shape[1]):
            rows = np.flatnonzero(abs(x[:, j] - nearest[:, j]) < 0.03)
            if len(rows):
                trial = x[rows]
                trial[:, j] = nearest[rows, j]
                slack = np.maximum(BOUNDARY_COST, 10 * self._noise[which[rows]])
                free = self._cost(which[rows], trial) <= cost[rows] + slack
                x[rows[free]], settled[rows[free], j] = trial[free], True
        return settled

    def _final_values(self, which: Array, x: Array) -> Array:
        if self._concentrated:
            x = self._rescaled(x, self._sums(which, self._values(which, x)))
        return self._values(which, x)

    def _with_positive_scales(self, values: Array) -> Array:
        """A column of shock loadings means the same with its sign changed: make it start positive."""
        columns: dict[tuple[str, int], list[int]] = {}
        for j, parameter in enumerate(self._parameters):
            if parameter.kind == "scale" or role(parameter) == "selection":
                columns.setdefault((parameter.group, parameter.index[1]), []).append(j)
        for members in columns.values():
            flipped = values.copy()
            flipped[members] *= -1
            allowed = (self._coordinates.low <= flipped).all() and (flipped <= self._coordinates.high).all()
            if values[members[0]] < 0 and allowed:
                before, after = (self._surface.system_at(each).base for each in (values, flipped))
                values = flipped if np.allclose(before, after, rtol=1e-12, atol=0) else values
        return values + 0.0

    def _maxima(self, which: Array, x: Array) -> list[Maximum]:
        _, starts, size = x.shape
        with Reporter(self._options.verbose, starts, self._surface.model.param_names) as reporter:
            descent = self._descend(which.repeat(starts), x.reshape(-1, size), starts, reporter)
        costs = descent.f.reshape(-1, starts)
        # Among starts that ended level with the best, one that converged speaks for them.
        lanes = np.arange(len(which)) * starts
        lanes += (costs + 1e-7 * (descent.status.reshape(-1, starts) != CONVERGED)).argmin(axis=1)
        best = descent.x[lanes]
        at_boundary = self._settle_on_boundaries(which, best, descent.f[lanes])
        values = self._final_values(which, best)
        logliks = self._sums(which, values)[:, 0]
        return [
            Maximum(
                self._with_positive_scales(values[i]),
                self._units[which[i]],
                float(logliks[i]),
                RUNNING if descent.status[lane] == MERGED else int(descent.status[lane]),
                int(descent.iterations[lane]),
                at_boundary[i],
                tuple((-costs[i]).tolist()),
            )
            for i, lane in enumerate(lanes)
        ]

    def run(self) -> list[Maximum | InputError]:
        x, first_sums = self._choose_starts()
        outcomes = {i: self._shortage(i) or self._exact_fit(i, first_sums[i]) for i in range(len(x))}
        which = np.array([i for i, outcome in outcomes.items() if outcome is None], dtype=int)
        if len(which):
            outcomes |= dict(zip(which.tolist(), self._maxima(which, x[which]), strict=True))
        return [outcome for outcome in outcomes.values() if outcome is not None]


def maximise(
    surfaces: Sequence[Surface],
    sums: Sums,
    problems: Sequence[Sequence[Sample]],
    given: Array,
    options: Options,
) -> list[Maximum | InputError]:
    """One outcome per problem. See `Search`."""
    if not surfaces[0].model.parameters:
        nothing = np.zeros(0)
        surfaces[0].system_at(nothing)
        logliks = sums(np.arange(len(problems)), given)[:, 0].tolist()
        return [Maximum(nothing, nothing, loglik, CONVERGED, 0, nothing > 0) for loglik in logliks]
    # Trial points overflow and leave the valid range as a matter of course, and then count as -inf.
    with np.errstate(all="ignore"):
        return Search(surfaces, sums, problems, given, options).run()
