"""The search for the maximum from several starts, for several problems that share a model."""

import math
import sys
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from offline.estimation.lbfgs import CONVERGED, MERGED, RUNNING, STALLED, Descent
from offline.estimation.objective import Objective, Sums
from offline.estimation.options import FitOptions, Optimizer
from offline.estimation.parallel import progress_bar
from offline.estimation.series import Sample
from offline.estimation.starts import draw_starts
from offline.estimation.surface import Surface
from streamfilter.errors import InputError
from streamfilter.kernels.layout import Array

#: By default: starts in the interior, where only variances and means are unknown and where more is...
LINEAR_STARTS, NONLINEAR_STARTS = 2, 7
#: ...and one on the boundary for each shock, up to this many.
BOUNDARY_STARTS = 6
#: Two starts this close in log-likelihood, and in distance measured by curvature, are on the same hill.
SAME_HILL = 0.1
#: The marginal likelihood's maximum may cost this much conditional likelihood for each diffuse state.
SAME_ROOTS = 3.0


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
    #: It is the maximum of the marginal likelihood. `loglik` is the diffuse one all the same.
    marginal: bool = False
    #: Where means were solved for, `Objective.ridge`.
    ridge: Array | None = None


class _Ends(NamedTuple):
    """Where the starts ended. The first two axes are the problem and the start."""

    x: Array
    cost: Array
    status: Array
    iterations: Array
    walled: Array


class _Reporter:
    """Follows the starts of one problem: not at all, with a bar, or with a line per iteration."""

    def __init__(self, bar: Any, log: bool, names: Sequence[str]) -> None:
        self._bar, self._log, self._names = bar, log, names
        self.finished, self._best = 0, -math.inf

    def iteration(self, descent: Descent, lanes: Array, values_at: Callable[[Array], Array]) -> None:
        if self._bar is not None:
            self._best = max(self._best, -descent.f.min())
            self._bar.set_postfix_str(f"log-likelihood {self._best:.4f}", refresh=False)
            self._bar.update(self.finished + len(descent.f) - len(descent.running) - self._bar.n)
        if self._log:
            for lane, values in zip(lanes, values_at(descent.x)[lanes], strict=True):
                listed = " ".join(
                    f"{name}={value:.6g}" for name, value in zip(self._names, values, strict=True)
                )
                place = f"start {self.finished + lane + 1} iteration {descent.iterations[lane]}"
                print(f"{place}: log-likelihood {-descent.f[lane]:.6f} {listed}", file=sys.stderr)


class _Search:
    def __init__(self, objective: Objective, options: FitOptions) -> None:
        self._objective, self._options = objective, options
        self._shocks, linear = objective.guesser.shocks, objective.surface.linear
        on_boundary = min(int(self._shocks.sum()), BOUNDARY_STARTS)
        self.starts = options.starts or on_boundary + (LINEAR_STARTS if linear else NONLINEAR_STARTS)
        on_boundary = min(int(self._shocks.sum()), max(self.starts - 2, 1) if linear else self.starts // 2)
        self._inside = max(self.starts - on_boundary, 1)
        self._draws = draw_starts(self._inside, self.starts - self._inside, self._shocks, options.seed)

    def _candidates(self, which: Array, draws: Array) -> Array:
        """(problems, starts, rows, unknowns) parameter values."""
        objective = self._objective
        return np.array([objective.guesser.candidates(draws, objective.scales[i]) for i in which])

    def _screen(self, which: Array, values: Array, tried: Array) -> tuple[Array, Array]:
        """The coordinates of the candidates that are to be `tried`, and their sums."""
        objective, problems = self._objective, which[np.nonzero(tried)[0]]
        x, sums = np.zeros_like(values), np.full((*tried.shape, 3), -np.inf)
        points = objective.coordinates.of(values[tried], objective.units[problems])
        sums[tried] = objective.sums_at(problems, points)
        x[tried] = objective.rescaled(points, sums[tried])
        return x, sums

    def _best_rows(self, which: Array, x: Array, sums: Array) -> Array:
        problems = which.repeat(sums[0, ..., 0].size)
        logliks = self._objective.loglik(problems, sums.reshape(-1, 3)).reshape(sums.shape[:3])
        return np.take_along_axis(x, logliks.argmax(axis=2)[:, :, None, None], axis=2)[:, :, 0]

    def first_starts(self, given: Array) -> tuple[Array, Array, Array]:
        """(problems, starts, unknowns) coordinates, and each problem's first guess with its sums.

        Boundary starts are of use only near the right dynamics, so where those are unknown they wait.
        """
        objective, which = self._objective, np.arange(len(given))
        values = self._candidates(
            which, self._draws if objective.surface.linear else self._draws[: self._inside]
        )
        guesses = objective.guesses
        if objective.likelihood != "diffuse":
            given = objective.guesser.generic(given, objective.units)
        values[:, 0, 0], values[:, 0, 1] = guesses, np.where(np.isnan(given), guesses, given)
        tried = np.ones(values.shape[:3], dtype=bool)
        tried[:, 0, 2:], tried[:, 0, 1] = False, ~np.isnan(given).all(axis=1)
        x, sums = self._screen(which, values, tried)
        objective.degrees = np.where(np.isfinite(sums[..., 0]), sums[..., 2], 0).max(axis=(1, 2))
        # The first start is the user's wherever that has a likelihood, however low; else the guess.
        at_guess = sums[:, 0, 0].copy()
        sums[np.isfinite(objective.loglik(which, sums[:, 0, 1])), 0, 0] = -np.inf
        if len(lost := np.flatnonzero(np.isinf(objective.loglik(which, sums[:, 0].max(axis=1))))):
            x[lost, :1], sums[lost, :1] = self._screen(lost, values[lost, :1], tried[lost, :1] | True)
            objective.degrees = np.where(np.isfinite(sums[..., 0]), sums[..., 2], 0).max(axis=(1, 2))
        return self._best_rows(which, x, sums), guesses, at_guess

    def _boundary_starts(self, which: Array, best: Array) -> Array:
        values = self._candidates(which, self._draws[self._inside :])
        found = self._objective.values(which, best)[:, None, None]
        values = np.where(self._shocks | self._objective.coordinates.second_moments, values, found)
        return self._best_rows(which, *self._screen(which, values, np.ones(values.shape[:3], dtype=bool)))

    def _merge(self, starts: int, descent: Descent, lanes: Array) -> Array:
        """Marks the lanes that have all but reached the point where a better one is, or are far behind it."""
        objective = self._objective
        leaders = lanes - lanes % starts + descent.f.reshape(-1, starts).argmin(axis=1)[lanes // starts]
        pair = descent.x[[lanes, leaders]]
        own, other = np.where(objective.coordinates.squares, abs(pair), pair)
        if objective.proportional.any():
            sizes = np.sqrt((pair**2 * objective.proportional).sum(axis=2, keepdims=True))
            other = np.where(objective.proportional, other * sizes[0] / sizes[1], other)
        distance = (descent.curvature[lanes] * (own - other) ** 2).sum(axis=1)
        gap = descent.f[lanes] - descent.f[leaders]
        # With only variances and means to find, a start that trails by far at a slow pace never catches up.
        hopeless = objective.surface.linear & (gap > 2 + descent.x.shape[1] * descent.pace[lanes])
        return np.asarray(((np.maximum(distance, gap) < SAME_HILL) | hopeless) & (lanes != leaders))

    def _delegate(self, optimizer: Optimizer, problem: int, x: Array) -> Array:
        def function(point: Array) -> float:
            with np.errstate(all="ignore"):
                return float(self._objective.cost(np.array([problem]), np.array([point], dtype=float))[0])

        if function(x) == np.inf:
            return x
        result = optimizer(function, x.copy())
        if np.shape(found := getattr(result, "x", result)) != x.shape:
            raise InputError(f"the optimizer must return {len(x)} numbers, or a result with them as .x")
        return np.asarray(found, dtype=float)

    def _descend(self, which: Array, x: Array, reporter: _Reporter) -> _Ends:
        objective, options, shape = self._objective, self._options, x.shape
        problems, x = which.repeat(shape[1]), x.reshape(-1, shape[2])
        if options.optimizer is not None:
            x = np.array([self._delegate(options.optimizer, *pair) for pair in zip(problems, x, strict=True)])
        descent = Descent(
            lambda lanes, points: objective.cost(problems[lanes], points),
            x,
            objective.noise[problems],
            objective.proportional,
            (objective.pinned | objective.solved)[problems],
        )
        if options.optimizer is not None:
            # Whatever another optimiser says of itself, the gradient is the judge.
            verdicts = np.where(descent.expected_gain() < 1e-3, CONVERGED, STALLED)
            descent.status[descent.running] = verdicts[descent.running]
            reporter.iteration(descent, np.arange(len(x)), partial(objective.values, problems))
        for _ in range(options.max_iterations):
            if len(lanes := descent.running) == 0:
                break
            descent.step(options.tolerance, partial(self._merge, shape[1]))
            reporter.iteration(descent, lanes, partial(objective.values, problems))
        reporter.finished += shape[1]
        ends = (descent.x, descent.f, descent.status, descent.iterations, descent.walled)
        return _Ends(*(each.reshape(shape[: each.ndim + 1]) for each in ends))

    def _to_marginal(self, which: Array, best: _Ends) -> _Ends:
        """From each maximum of the conditional likelihood to that of the marginal one, if one is beside it.

        The marginal likelihood can hardly tell a stable root from its explosive reciprocal, so it must
        not choose the hill.
        """
        objective, reporter = self._objective, _Reporter(None, False, ())
        objective.likelihood = "marginal"
        ends = _Ends(*(each[:, 0] for each in self._descend(which, best.x[:, None], reporter)))
        objective.likelihood = "conditional"
        diffuse = objective.counts[which] - objective.degrees[which]
        near = objective.cost(which, ends.x) < best.cost + SAME_ROOTS * diffuse
        objective.likelihood = "marginal"
        for old, new in zip(best, ends._replace(iterations=best.iterations + ends.iterations), strict=True):
            old[near] = new[near]
        return best._replace(cost=objective.cost(which, best.x))

    def maxima(self, which: Array, x: Array) -> list[Maximum]:
        objective, rows = self._objective, np.arange(len(which))
        verbose = self._options.verbose
        with progress_bar(self.starts, "start", True) if verbose == "progress" else nullcontext() as bar:
            reporter = _Reporter(bar, verbose == "log", objective.surface.model.param_names)
            ends = self._descend(which, x, reporter)
            if x.shape[1] < self.starts:
                x = self._boundary_starts(which, ends.x[rows, ends.cost.argmin(axis=1)])
                ends = _Ends(*map(np.hstack, zip(ends, self._descend(which, x, reporter), strict=True)))
        # Among starts that ended level with the best, one that converged speaks for them.
        winners = (ends.cost + 1e-7 * (ends.status != CONVERGED)).argmin(axis=1)
        won = _Ends(*(each[rows, winners] for each in ends))
        if marginal := objective.likelihood != "diffuse":
            won = self._to_marginal(which, won)
        best, costs, status, iterations, walled = won
        at_boundary = objective.snap_to_boundaries(which, best, costs) | walled
        values = objective.values(which, best)
        limits = objective.coordinates.low, objective.coordinates.high
        at_boundary |= objective.solved[which] & ((values == limits[0]) | (values == limits[1]))
        logliks = objective.sums(which, values, exact=True)[:, 0]
        return [
            Maximum(
                objective.with_positive_scales(values[i]),
                objective.units[which[i]],
                float(logliks[i]),
                RUNNING if status[i] == MERGED else int(status[i]),
                int(iterations[i]),
                at_boundary[i],
                tuple((-ends.cost[i]).tolist()),
                marginal=marginal,
                ridge=objective.ridge(which[i], values[i]),
            )
            for i in rows
        ]


def _shortage(objective: Objective, problem: int) -> InputError | None:
    count, degrees = objective.counts[problem], int(objective.degrees[problem])
    unknowns = len(objective.surface.parameters)
    if degrees > unknowns:
        return None
    diffuse = count - degrees if degrees else objective.guesser.diffuse_states
    if not degrees and count > diffuse * len(objective.problems[problem]):
        return InputError(
            "the data have no likelihood at any start that was tried; look for absurd values, "
            "fixed variances of zero or explosive matrices, or give `start`"
        )
    return InputError(
        f"too little data: there are {count} observed values, and this model needs at least "
        f"{diffuse + unknowns + 1} ({diffuse} for its diffuse start, "
        f"and one more than its {unknowns} parameters)"
    )


def _exact_fit(objective: Objective, problem: int, guess: Array, sums: Array) -> Maximum | None:
    """Where the data have no noise at all: plausible variances, so that later changes are covered."""
    spread, coordinates = objective.spreads[problem], objective.coordinates
    shocks = coordinates.second_moments | objective.guesser.shocks
    noiseless = np.isfinite(sums[0]) and sums[1] <= sums[2] * spread.rounding**2
    if not (noiseless and shocks.any() and (objective.homogeneous or not spread.noisy.any())):
        return None
    shrink = np.sqrt(spread.assumed / spread.variance).max()
    values = guess * np.where(coordinates.second_moments, shrink**2, np.where(shocks, shrink, 1.0))
    values = np.clip(values, coordinates.low, coordinates.high)
    loglik = float(objective.sums(np.array([problem]), values[None], exact=True)[0, 0])
    return Maximum(values, objective.units[problem], loglik, CONVERGED, 0, shocks, exact=True)


def maximise(
    surfaces: Sequence[Surface],
    sums: Sums,
    problems: Sequence[Sequence[Sample]],
    given: Array,
    options: FitOptions,
) -> list[Maximum | InputError]:
    """One outcome per problem; see `Objective`. `given` has a row of start values for each, or NaN."""
    if not surfaces[0].parameters:
        nothing = np.zeros(0)
        surfaces[0].system_at(nothing)  # Raises if the model does not suit the data.
        logliks = sums(np.arange(len(problems)), given, exact=True)[:, 0].tolist()
        return [Maximum(nothing, nothing, loglik, CONVERGED, 0, nothing > 0) for loglik in logliks]
    # Trial points overflow and leave the valid range as a matter of course, and then count as -inf.
    with np.errstate(all="ignore"):
        objective = Objective(surfaces, sums, problems, options)
        search = _Search(objective, options)
        x, guesses, at_guess = search.first_starts(given)
        early = [
            _shortage(objective, i) or _exact_fit(objective, i, guesses[i], at_guess[i])
            for i in range(len(x))
        ]
        which = np.flatnonzero([outcome is None for outcome in early])
        found = iter(search.maxima(which, x[which]) if len(which) else [])
    return [outcome or next(found) for outcome in early]
