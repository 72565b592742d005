"""What the search maximises, for several problems that share a model."""

import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from offline.estimation.coordinates import ROOT_MARGIN, Coordinates
from offline.estimation.marginal import Likelihood
from offline.estimation.means import least_squares
from offline.estimation.options import FitOptions, read_bounds
from offline.estimation.series import Sample
from offline.estimation.starts import DataSpread, Guesser
from offline.estimation.surface import INFEASIBLE, Surface, flat, is_mean, is_second_moment, model_at, role
from streamfilter.kernels.layout import Array
from streamfilter.model.model import Model

#: A parameter is put on its boundary if that costs no more log-likelihood than this.
BOUNDARY_COST = 1e-8
#: Squared innovations this many times their expected size cancel too many digits of the log-likelihood.
FAR_SCALE = 1e3
#: The means are solved for, and not searched, where that shrinks the guess's squared innovations so much.
FAR_MEANS = 10.0


class Sums(Protocol):
    def __call__(
        self, which: Array, values: Array, /, exact: bool = False, likelihood: Likelihood = "diffuse"
    ) -> Array:
        """The three sums of `sweep` for problem `which[i]` at `values[i]`."""
        ...


def _limits(model: Model, options: FitOptions, periods: int) -> tuple[Array, Array, Array]:
    """Lower and upper limits, and which of them are the user's."""
    low, high = read_bounds(model, options.bounds)
    natural = read_bounds(model, None)
    limited = (low != natural[0]) | (high != natural[1])
    for j, parameter in enumerate(model.parameters):
        inner = {
            "damping": (0.0, 1 - ROOT_MARGIN),
            # At 0 and π a cycle merges with other states, and the diffuse likelihood grows without limit.
            "frequency": (2 * math.pi / max(periods, 4), math.pi * (1 - 1 / max(periods, 4))),
        }.get(parameter.kind)
        if inner and low[j] < inner[1] and high[j] > inner[0]:
            low[j], high[j] = low[j] or inner[0], min(high[j], inner[1])
    return low, high, limited


class Objective:
    """The likelihood of each of `problems` in free coordinates. `sums` draws on all of `surfaces`.

    Each method takes problem numbers, `which`, and a row of coordinates for each.
    """

    def __init__(
        self,
        surfaces: Sequence[Surface],
        sums: Sums,
        problems: Sequence[Sequence[Sample]],
        options: FitOptions,
    ) -> None:
        self.surface, self.sums, self.problems = surfaces[0], sums, problems
        periods = max(len(sample.y) for samples in problems for sample in samples)
        low, high, limited = _limits(self.surface.model, options, periods)
        self.coordinates = Coordinates(self.surface.model, low, high, limited)
        self.guesser = Guesser(self.surface, low, high)
        self.spreads = [self._spread(samples) for samples in problems]
        self.scales = [
            self.guesser.scales(each[0], spread) for each, spread in zip(problems, self.spreads, strict=True)
        ]
        self.units = np.array([scale.units for scale in self.scales])
        self.pinned = np.array([scale.pinned for scale in self.scales])
        self.counts = np.array([sum(sample.count for sample in samples) for samples in problems])
        coarseness = np.array([spread.coarseness for spread in self.spreads])
        #: The rounding error of each problem's log-likelihood.
        self.noise = 2e-16 * (20 * self.counts + np.sqrt(self.counts) * coarseness)
        #: How many values are neither diffuse nor of zero variance. The search sets it from its candidates.
        self.degrees = np.zeros(len(problems))
        second = self.coordinates.second_moments
        self.homogeneous = all(surface.is_homogeneous(self.guesser.valid) for surface in surfaces)
        concentrated = (
            self.homogeneous and options.optimizer is None and not (second & (limited | self.pinned)).any()
        )
        #: The coordinates whose common scale is concentrated out.
        self.proportional = second & concentrated
        #: Each problem's first guess.
        self.guesses = np.array([scale.first for scale in self.scales])
        self.likelihood: Likelihood = "conditional" if self._start_varies(surfaces) else "diffuse"
        if self.likelihood != "diffuse":
            self.guesses = self.guesser.generic(self.guesses, self.units)
        self._means = np.array([is_mean(each) for each in self.surface.parameters])
        #: Marks each problem's unknowns that least squares gives, whatever their coordinates.
        self.solved = np.zeros_like(self.pinned)
        if self._means.any() and isinstance(options.method, str):
            self._solve_far_means()

    def _spread(self, samples: Sequence[Sample]) -> DataSpread:
        """A straight or periodic value among noisy ones is as little use as a constant one."""
        spread = DataSpread.of(samples)
        if len(spread.size) == 1 or not self.guesser.diffuse_states:
            return spread
        model = model_at(self.surface.model, self.guesser.scales(samples[0], spread).first)
        exact = np.ones(len(spread.size), dtype=bool)
        try:
            for sample in samples:
                if exact.any():
                    exact &= sample.reproduced(model, spread.rounding)
        except INFEASIBLE:
            return spread
        return spread if exact.all() else spread.without_noise(exact)

    def _start_varies(self, surfaces: Sequence[Surface]) -> bool:
        """Whether the unknowns change the term by which the marginal likelihood exceeds the diffuse one."""
        if not self.guesser.shaping.any():
            return False
        points = [self.guesser.generic(self.guesser.valid, self.units[0])]
        try:
            for surface in surfaces:
                surface.find_diffuse_periods(points[0])
        except INFEASIBLE:
            return False
        points.append(self.guesser.generic(points[0], self.units[0]))
        return any(abs(np.diff(surface.log_volumes(np.array(points)))).max() > 1e-9 for surface in surfaces)

    def _squares(self, which: Array, values: Array) -> Array:
        loglik, squares, _ = self.sums(which, values).T
        return np.where(np.isfinite(loglik), squares, np.inf)

    def _with_best_means(self, which: Array, values: Array) -> Array:
        def squares(rows: Array, points: Array) -> Array:
            return self._squares(which[rows], points)

        limits = self.coordinates.low, self.coordinates.high
        return least_squares(squares, values, self.units[which], self._means, *limits)

    def _solve_far_means(self) -> None:
        which = np.arange(len(self.problems))
        before = self._squares(which, self.guesses)
        # Innovations of about the size that the data suggest leave little to gain.
        if len(which := which[before > 0.2 * FAR_MEANS * self.counts]):
            best = self._with_best_means(which, self.guesses[which])
            far = before[which] > FAR_MEANS * self._squares(which, best)
            self.guesses[which[far]], self.solved[which[far]] = best[far], self._means

    def ridge(self, problem: int, values: Array) -> Array | None:
        """(unknowns, unknowns): in column j, how the solved means follow unknown j. None without any."""
        others = np.flatnonzero([not (is_mean(p) or is_second_moment(p)) for p in self.surface.parameters])
        if not (self.solved[problem].any() and len(others)):
            return None
        steps = 1e-5 * np.maximum(abs(values), self.units[problem])[others]
        shifts = np.eye(len(values))[others] * steps[:, None]
        points = np.concatenate([values + shifts, values - shifts])
        up, down = np.split(self._with_best_means(np.full(len(points), problem), points), 2)
        slopes = np.zeros((len(values), len(values)))
        slopes[:, others] = ((up - down) * self._means).T / (2 * steps)
        return slopes

    def _values_at(self, which: Array, x: Array) -> Array:
        values = self.coordinates.values(x, self.units[which])
        if self.solved.any() and len(rows := np.flatnonzero(self.solved[which].any(axis=1))):
            begun = np.where(self._means, self.guesses[which[rows]], values[rows])
            values[rows] = self._with_best_means(which[rows], begun)
        return values

    def loglik(self, which: Array, sums: Array) -> Array:
        """At the best common scale, where that is concentrated out (Harvey 1989, section 3.4).

        Likelihoods compare only if they count the same values. Under initial="auto" a unit root makes
        more of them diffuse, and could win by the mere choice of units.
        """
        loglik, squares, degrees = sums.T
        if self.proportional.any():
            loglik = loglik - degrees * (1 + np.log(squares / degrees)) / 2
        return np.where((degrees == self.degrees[which]) & np.isfinite(loglik), loglik, -np.inf)

    def sums_at(self, which: Array, x: Array) -> Array:
        """As `sums`. Where the scale is concentrated out, the first is without the squares' share."""
        values = self._values_at(which, x)
        sums = self.sums(which, values, likelihood=self.likelihood)
        if self.proportional.any():
            sums[:, 0] += sums[:, 1] / 2
            if len(far := np.flatnonzero(np.isfinite(sums[:, 0]) & (sums[:, 1] > FAR_SCALE * sums[:, 2]))):
                # Near a singular covariance nothing but rounding error is left of that sum.
                factors = sums[far, 1] / sums[far, 2]
                scaled = values[far] * np.where(self.proportional, factors[:, None], 1.0)
                loglik, squares, degrees = self.sums(which[far], scaled, likelihood=self.likelihood).T
                agreed = (degrees == sums[far, 2]) & (abs(squares / degrees - 1) < 1e-3)
                sums[far, 0] = np.where(agreed, loglik + (squares + degrees * np.log(factors)) / 2, -np.inf)
        return sums

    def cost(self, which: Array, x: Array) -> Array:
        return -self.loglik(which, self.sums_at(which, x))

    def rescaled(self, x: Array, sums: Array) -> Array:
        """x at its best common scale."""
        factors = np.sqrt(sums[:, 1] / sums[:, 2])[:, None]
        return np.where(self.proportional & (factors > 0), x * factors, x)

    def values(self, which: Array, x: Array) -> Array:
        """The parameters whose log-likelihood is minus `cost`."""
        if self.proportional.any():
            x = self.rescaled(x, self.sums_at(which, x))
        return self._values_at(which, x)

    def snap_to_boundaries(self, which: Array, x: Array, cost: Array) -> Array:
        """Move each coordinate of x onto a boundary that it has as good as reached. Marks the parameters."""
        nearest = self.coordinates.nearest_boundary(x, self.units[which])
        allowed = cost + np.maximum(BOUNDARY_COST, 10 * self.noise[which])
        snapped = np.zeros(x.shape, dtype=bool)
        rows, columns = np.nonzero((abs(x - nearest) < 0.03) & ~(self.pinned | self.solved)[which])
        trials = x[rows]
        trials[np.arange(len(rows)), columns] = nearest[rows, columns]
        snapped[rows, columns] = self.cost(which[rows], trials) <= allowed[rows]
        # Two variances that can stand in for each other may each be dropped, but not both.
        while len(rows := np.flatnonzero(snapped.sum(axis=1) > 1)):
            rows = rows[self.cost(which[rows], np.where(snapped, nearest, x)[rows]) > allowed[rows]]
            if len(rows) == 0:
                break
            snapped[rows, np.where(snapped, abs(x - nearest), -1)[rows].argmax(axis=1)] = False
        x[snapped] = nearest[snapped]
        return np.asarray(self.coordinates.parameters_on_boundary(x, snapped) | self.pinned[which])

    def with_positive_scales(self, values: Array) -> Array:
        """A column of shock loadings means the same with its sign changed: make it start positive."""
        columns: dict[tuple[str, int], list[int]] = {}
        for j, parameter in enumerate(self.surface.parameters):
            if parameter.kind == "scale" or role(parameter) == "selection":
                columns.setdefault((parameter.group, parameter.index[1]), []).append(j)
        for members in columns.values():
            flipped = values.copy()
            flipped[members] *= -1
            allowed = (self.coordinates.low <= flipped).all() and (flipped <= self.coordinates.high).all()
            if values[members[0]] < 0 and allowed:
                before, after = (flat(self.surface.system_at(each)) for each in (values, flipped))
                values = flipped if np.allclose(before, after, rtol=1e-12, atol=0) else values
        return values + 0.0
