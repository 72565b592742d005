"""L-BFGS (Nocedal and Wright 2006, section 7.2) on many problems in lockstep.

Each problem is a lane of the same arrays, so the interpreter's cost per iteration is shared among all
starts of all series. No lane's path depends on another's.

Central differences give the gradient and, at no further cost, the diagonal of the Hessian. That
diagonal is the initial matrix of the recursion and sets the next differencing steps, which makes the
search indifferent to the scale of each coordinate.
"""

from collections.abc import Callable

import numpy as np

from streamfilter.kernels.layout import Array

#: From lane numbers and one point for each to the values there; inf where a point is not allowed.
Cost = Callable[[Array, Array], Array]

RUNNING, CONVERGED, STALLED, MERGED = range(4)
#: A differencing step is chosen to bend the objective by this much.
BEND = 1e-5
#: A search that can go no further has converged if no more than this seemed left to gain.
NEGLIGIBLE = 1e-4


def _dot(left: Array, right: Array) -> Array:
    products: Array = (left * right).sum(axis=-1)
    return products


class Descent:
    """Minimises from each row of x. `noise` is the rounding error of each lane's objective.

    The objective may be unchanged when the coordinates marked `proportional` are scaled together.
    The largest of them is then held still, as are the entries of x marked `pinned`.
    """

    def __init__(self, objective: Cost, x: Array, noise: Array, proportional: Array, pinned: Array) -> None:
        lanes, size = x.shape
        self._objective, self._noise, self._proportional = objective, noise, proportional
        self.x, self.f = x.copy(), objective(np.arange(lanes), x)
        self.status = np.where(np.isfinite(self.f), RUNNING, STALLED)
        self.iterations = np.zeros(lanes, dtype=int)
        #: What the last iteration gained, or expected to.
        self.pace = np.zeros(lanes)
        self.gradient, self.curvature = np.zeros_like(x), np.ones_like(x)
        self._concave = np.zeros(x.shape, dtype=bool)
        self._steps = 1e-4 * np.maximum(abs(x), 1e-2)
        self._held = np.zeros(x.shape, dtype=bool)
        self._pinned = pinned
        #: Marks the coordinates that could fall further, but have reached points that are not allowed.
        self.walled = np.zeros(x.shape, dtype=bool)
        self._idle = np.zeros(lanes, dtype=int)
        memory = int(np.clip(2 * size, 4, 40))
        self._moves, self._changes = np.zeros((2, memory, lanes, size))
        self._weights = np.zeros((memory, lanes))
        self._count = 0
        self._hold_largest(self.running)
        self._differentiate(self.running)

    @property
    def running(self) -> Array:
        return np.flatnonzero(self.status == RUNNING)

    def _hold_largest(self, lanes: Array) -> Array:
        """Returns where the held coordinate changed."""
        if not self._proportional.any():
            return np.zeros(len(lanes), dtype=bool)
        sizes = abs(self.x[lanes]) * self._proportional
        changed: Array = sizes.max(axis=1) > 3 * _dot(sizes, self._held[lanes])
        self._held[lanes[changed]] = np.arange(sizes.shape[1]) == sizes[changed].argmax(axis=1)[:, None]
        return changed

    def _differentiate(self, lanes: Array) -> None:
        self.gradient[lanes], self.curvature[lanes] = 0.0, 1.0
        self._concave[lanes] = self.walled[lanes] = False
        rows, columns = np.nonzero(~(self._held[lanes] | self._pinned[lanes]))
        rows = lanes[rows]
        for attempts_left in range(7, -1, -1):
            again = self._difference(rows, columns)
            rows, columns = rows[again], columns[again]
            if not (attempts_left and len(rows)):
                break

    def _difference(self, rows: Array, columns: Array) -> Array:
        """One central difference per entry. Returns where the step was far off, and has been corrected."""
        count, step, here = len(rows), self._steps[rows, columns], self.f[rows]
        both = np.concatenate([rows, rows])
        points = self.x[both]
        points[np.arange(2 * count), np.concatenate([columns, columns])] += np.concatenate([step, -step])
        rises = self._objective(both, points).reshape(2, count) - here
        blocked = ~np.isfinite(rises)
        up, down = np.where(blocked, np.where(blocked[::-1], 0.0, -rises[::-1]), rises)
        noise = np.maximum(self._noise[rows], 1e-15 * abs(here))
        slope, bend = (up - down) / 2, up + down
        walled = np.where(slope > 0, blocked[1], blocked[0]) & (abs(slope) < BEND / 10) & ~blocked.all(axis=0)
        slope[walled | (abs(slope) <= noise / 100)] = 0.0
        self.walled[rows, columns] = walled
        reach = np.maximum(abs(self.x[rows, columns]), 0.1)
        self.gradient[rows, columns] = slope / step
        least = np.maximum(noise / step, abs(slope) / reach) / step
        self.curvature[rows, columns] = np.maximum(abs(bend) / step**2, least)
        self._concave[rows, columns] = bend < -100 * noise
        target = np.maximum(BEND, 1e4 * noise)
        excess = np.maximum(np.sqrt(abs(bend) / target), abs(slope) / (1e4 * target))
        excess[blocked.any(axis=0)] = 31.0
        excess[walled] = 1.0
        better = np.minimum(step / np.clip(excess, 1e-3, 1e3), 0.05 * reach)
        self._steps[rows, columns] = better = np.maximum(better, 1e-13 * abs(self.x[rows, columns]) + 1e-150)
        return np.asarray((better > 30 * step) | (better < step / 30))

    def _direction(self, lanes: Array) -> Array:
        gradient, curvature, concave = self.gradient[lanes], self.curvature[lanes], self._concave[lanes]
        self._weights[:, lanes[concave.any(axis=1)]] = 0.0
        memory = len(self._weights)
        pairs = [
            (self._moves[slot, lanes], self._changes[slot, lanes], weights[:, None])
            for slot in ((self._count - age) % memory for age in range(1, min(self._count, memory) + 1))
            if (weights := self._weights[slot, lanes]).any()
        ]
        direction, shares = -gradient, []
        for move, change, weight in pairs:
            shares.append(weight * _dot(move, direction)[:, None])
            direction = direction - shares[-1] * change
        direction = direction / curvature
        for (move, change, weight), share in zip(reversed(pairs), reversed(shares), strict=True):
            direction = direction + move * (share - weight * _dot(change, direction)[:, None])
        # On a ridge the gradient may vanish, as it does at a variance of zero that ought to be positive.
        escape = np.maximum(0.6 * abs(direction), 0.3 / np.sqrt(curvature))
        direction = (
            np.where(concave, np.where(gradient > 0, -escape, escape), direction) * ~self.walled[lanes]
        )
        excess = (abs(direction) / np.maximum(abs(self.x[lanes]), 0.5)).max(axis=1, initial=1.0)
        return np.asarray(direction / excess[:, None])

    def _line_search(self, lanes: Array, direction: Array, slope: Array) -> tuple[Array, Array]:
        """Step lengths, 0 where nothing lower was found, and the values there. Parabolas pick the trials."""
        best, lowest = np.zeros(len(lanes)), self.f[lanes]
        open_, length = np.arange(len(lanes)), np.ones(len(lanes))
        for _ in range(20):
            here, fall = self.f[lanes[open_]], -slope[open_] * length
            trial = self._objective(lanes[open_], self.x[lanes[open_]] + length[:, None] * direction[open_])
            lower = trial < np.minimum(lowest[open_], here - 1e-4 * fall)
            first = best[open_] == 0
            best[open_[lower]], lowest[open_[lower]] = length[lower], trial[lower]
            bend = trial - here + fall
            ratio = np.where(bend > 0, np.clip(fall / (2 * bend), 0.1, 3.0), 3.0)
            ratio = np.where(lower, ratio, np.minimum(ratio, 0.5))
            longer = lower & (ratio > 1.3) & (length < 20)
            go_on = longer | (first & (ratio < 0.75))
            go_on &= np.maximum(fall, abs(trial - here)) > self._noise[lanes[open_]]
            open_, length = open_[go_on], (length * ratio)[go_on]
            if len(open_) == 0:
                break
        return best, lowest

    def step(self, tolerance: float, redundant: Callable[["Descent", Array], Array]) -> None:
        """One iteration of each running lane.

        A lane ends when less than `tolerance` is left to gain, or when `redundant` marks it after its move.
        """
        lanes = self.running
        direction = self._direction(lanes)
        slope = _dot(self.gradient[lanes], direction)
        length, lowest = self._line_search(lanes, direction, slope)
        enough = np.maximum(tolerance, self._noise[lanes])
        expected, gained = -slope / 2, self.f[lanes] - lowest
        move = length[:, None] * direction
        self.x[lanes] += move
        self.f[lanes] = lowest
        self.iterations[lanes] += 1
        self.pace[lanes] = np.maximum(expected, gained)
        idle = gained <= enough
        self._idle[lanes] = (self._idle[lanes] + 1) * idle
        stuck = (self._idle[lanes] >= 3) | ((length == 0) & ~self._weights[:, lanes].any(axis=0))
        ended = stuck | (idle & (expected <= enough))
        close = expected <= np.maximum(NEGLIGIBLE, 100 * enough)
        self.status[lanes[ended]] = np.where(close[ended], CONVERGED, STALLED)
        merged = redundant(self, lanes) & ~ended
        self.status[lanes[merged]] = MERGED
        going = ~(ended | merged)
        self._learn(lanes[going], move[going], (length == 0)[going])

    def _learn(self, lanes: Array, move: Array, forget: Array) -> None:
        if len(lanes) == 0:
            return
        forget = forget | self._hold_largest(lanes)
        before, walled = self.gradient[lanes], self.walled[lanes]
        self._differentiate(lanes)
        forget |= (walled != self.walled[lanes]).any(axis=1)
        change = self.gradient[lanes] - before
        product = _dot(move, change)
        slot = self._count % len(self._weights)
        self._moves[slot, lanes], self._changes[slot, lanes] = move, change
        self._weights[slot, lanes] = 1 / product
        self._weights[:, lanes[forget | ~(product > 0)]] = 0.0
        self._count += 1

    def expected_gain(self) -> Array:
        """What a Newton step along each coordinate by itself would still gain."""
        return _dot(self.gradient, self.gradient / self.curvature) / 2
