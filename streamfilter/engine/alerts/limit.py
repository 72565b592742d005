"""A limit: from when the estimate or its forecast is past it, until the series is clearly inside again.

A forecast is linear in the state, so its coefficients are worked out once for all series that share T and Z.
Their extremes bound the whole forecast, which spares most readings the look at each step.
"""

import math
from typing import NamedTuple

from streamfilter.compile.hints import any_int
from streamfilter.compile.jit import inline, inner, vectorised
from streamfilter.engine.alerts.scene import (
    CONFIRMED,
    CROSSING,
    LIMIT_ENDS,
    LIMIT_FIRES,
    LIMIT_VALUE,
    NEW_LIMIT,
    OLD_LIMIT,
    Scene,
    Setup,
    on_model_scale,
)
from streamfilter.engine.layout import HUGE
from streamfilter.engine.state.alerts import (
    ABOVE,
    AHEAD,
    BELOW,
    CLEAR,
    CONTINUOUS_STEPS,
    HOLD,
    INSIDE,
    LIMIT,
    LONGEST_SEASON,
    NEAREST,
    SEEN,
    SIDE,
)
from streamfilter.engine.step.reading import LOG1P
from streamfilter.kernels.gaps import discretise
from streamfilter.kernels.layout import SYSTEM, WORK, Array, Dims
from streamfilter.text.durations import SECOND

#: For so many results a slope is mostly noise, and a forecast counts only if it is sure of its direction.
YOUNG = 60
_SURE = 120.0  # standard deviations, divided by the results: at first even the size of the noise is a guess
_FEWEST = 10
#: Until a whole season has been seen, its waves cannot be told from the trend.
_SURE_OF_A_SEASON = 5.0
#: Clearly inside is so many standard deviations of a reading.
_MARGIN = 2.0


class Outlook(NamedTuple):
    """In h + 1 steps, value j will have moved by `moves[j, h] · (state, 1)`."""

    moves: Array  # (p, steps, m + 1)
    bounds: Array  # (p, 2, m + 1): the least and the greatest of `moves` over the steps
    made_of: Array  # (SYSTEM + 1,): the row, and the span in ticks, that these are for
    work: Array  # (WORK,)


@inline
def _steps(scene: Scene, setup: Setup) -> int:
    return CONTINUOUS_STEPS if setup.continuous else int(scene.rules[AHEAD])


@inline
def _is_current(outlook: Outlook, scene: Scene, setup: Setup, dims: Dims) -> bool:
    old, new, span = outlook.made_of, scene.row, scene.rules[AHEAD]
    same = old[-1] == span if setup.continuous else old[-1] >= span
    for i in range(dims[0]):
        same &= SYSTEM.c(old, dims)[i] == SYSTEM.c(new, dims)[i]
        for k in range(dims[0]):
            same &= SYSTEM.T(old, dims)[i, k] == SYSTEM.T(new, dims)[i, k]
        for j in range(dims[1]):
            same &= SYSTEM.Z(old, dims)[j, i] == SYSTEM.Z(new, dims)[j, i]
    return bool(same)


@inner
def _work_out(outlook: Outlook, scene: Scene, setup: Setup, dims: Dims) -> None:
    """Z(Tʰ − I) for the state, and Z(I + … + Tʰ⁻¹)c for the 1."""
    m, row, work = dims[0], scene.row, outlook.work
    for i in range(len(row)):
        outlook.made_of[i] = row[i]
    outlook.made_of[-1] = scene.rules[AHEAD]
    T, c, Z = SYSTEM.T(row, dims), SYSTEM.c(row, dims), SYSTEM.Z(row, dims)
    if setup.continuous:
        spare = WORK.spare(work, dims)
        discretise(row, scene.rules[AHEAD] / (SECOND * CONTINUOUS_STEPS), spare, work, dims)
        T, c = SYSTEM.T(spare, dims), SYSTEM.c(spare, dims)
    loading, bounds = WORK.u(work, dims), outlook.bounds
    for j in range(dims[1]):
        drift = 0.0
        for h in range(_steps(scene, setup)):
            move = outlook.moves[j, h]
            for i in range(m):
                loading[i] = Z[j, i] + (outlook.moves[j, h - 1, i] if h else 0.0)
                drift += loading[i] * c[i]
            for i in range(m):
                total = 0.0
                for k in range(m):
                    total += loading[k] * T[k, i]
                move[i] = total - Z[j, i]
            move[m] = drift
            for i in range(m + 1):
                bounds[j, 0, i] = min(bounds[j, 0, i], move[i]) if h else move[i]
                bounds[j, 1, i] = max(bounds[j, 1, i], move[i]) if h else move[i]


@inline
def _sureness(scene: Scene) -> float:
    """How many standard deviations a forecast's move must have."""
    seen = scene.part[SEEN]
    least = _SURE_OF_A_SEASON if seen < scene.rules[LONGEST_SEASON] else 0.0
    return float(max(least, _SURE / seen if seen < YOUNG else 0.0))


@inline
def _furthest(j: int, side: float, outlook: Outlook, state: Array, m: int) -> float:
    """A bound on how far value j moves towards the `side`."""
    low, high = outlook.bounds[j, 0], outlook.bounds[j, 1]
    most = max(side * low[m], side * high[m])
    for i in range(m):
        most += max(side * low[i] * state[i], side * high[i] * state[i])
    return float(most)


@vectorised
def _first_step(
    j: int, side: float, room: float, outlook: Outlook, scene: Scene, setup: Setup, dims: Dims
) -> int:
    """The first step by which value j has moved further than `room` towards the `side`, or -1."""
    m, state, variances = dims[0], scene.out[setup.at.state :], scene.out[setup.at.state_var :]
    if _furthest(j, side, outlook, state, m) <= room or scene.part[SEEN] < _FEWEST:
        return -1
    sure = _sureness(scene)
    for h in range(_steps(scene, setup)):
        move, doubt = side * outlook.moves[j, h, m], 0.0
        for i in range(m):
            move += side * outlook.moves[j, h, i] * state[i]
        if move > room:
            for i in range(m if sure > 0.0 else 0):
                # The most that the standard deviation can be, however the states are correlated.
                doubt += abs(outlook.moves[j, h, i]) * math.sqrt(max(variances[i], 0.0))
            if abs(move) > sure * doubt:
                return h + 1
    return -1


@inline
def _limit_on(side: float, scene: Scene) -> float:
    return float(scene.rules[ABOVE] if side > 0.0 else scene.rules[BELOW])


@inner
def _crossing(
    side: float, margin: float, outlook: Outlook, scene: Scene, setup: Setup, dims: Dims
) -> tuple[int, int]:
    """The first step within `margin` standard deviations of the limit, 0 for now or -1, and which value."""
    limit, soonest, which = _limit_on(side, scene), any_int(-1), any_int(0)
    if math.isinf(limit) or (side < 0.0 and setup.transform == LOG1P and limit <= 0.0):
        return soonest, which
    for j in range(dims[1]):
        estimate = scene.out[setup.at.estimate + j]
        room = side * (on_model_scale(limit, setup.transform) - on_model_scale(estimate, setup.transform))
        if margin > 0.0:
            room -= margin * math.sqrt(scene.out[setup.at.expected_var + j])
        if side * estimate > side * limit or (margin > 0.0 and room < 0.0):
            return any_int(0), j
        if scene.rules[AHEAD] > 0.0 and not math.isnan(room):
            step = _first_step(j, side, room, outlook, scene, setup, dims)
            if step > 0 and not 0 < soonest <= step:
                soonest, which = step, j
    return soonest, which


@inline
def _is_plainly_inside(outlook: Outlook, scene: Scene, setup: Setup, dims: Dims) -> bool:
    """Whether `_crossing` would find none on either side. Calling it costs more than the rest of a result."""
    above, below, state = scene.rules[ABOVE], scene.rules[BELOW], scene.out[setup.at.state :]
    if above == math.inf and below == -math.inf:
        return True
    inside = scene.rules[AHEAD] == 0.0 or setup.transform == 0
    for j in range(dims[1]):
        estimate = scene.out[setup.at.estimate + j]
        inside &= below <= estimate <= above
        if scene.rules[AHEAD] > 0.0:
            inside &= _furthest(j, 1.0, outlook, state, dims[0]) <= above - estimate
            inside &= _furthest(j, -1.0, outlook, state, dims[0]) <= estimate - below
    return bool(inside)


@inner
def _has_receded(scene: Scene, setup: Setup, dims: Dims) -> bool:
    """Whether the estimates are clearly further from the limit than they have been. Updates NEAREST.

    A forecast far ahead swings with the slope's noise, so by it alone an alert would flap.
    """
    side, part, receded = scene.part[SIDE], scene.part, True
    limit = side * on_model_scale(part[LIMIT], setup.transform)
    for j in range(dims[1]):
        estimate = side * on_model_scale(scene.out[setup.at.estimate + j], setup.transform)
        nearest = min(estimate, limit)
        if abs(nearest) < HUGE and not math.isnan(estimate):
            part[NEAREST] = max(part[NEAREST], nearest)
        receded &= estimate + _MARGIN * math.sqrt(scene.out[setup.at.expected_var + j]) < part[NEAREST]
    return receded


@inner
def _is_over(outlook: Outlook, scene: Scene, setup: Setup, dims: Dims) -> bool:
    part, side = scene.part, scene.part[SIDE]
    receded = _has_receded(scene, setup, dims)
    if _crossing(side, 0.0, outlook, scene, setup, dims)[0] >= 0:
        part[CLEAR] = part[INSIDE] = 0.0
        return False
    if _limit_on(side, scene) != part[LIMIT] or _crossing(-side, 0.0, outlook, scene, setup, dims)[0] == 0:
        return True
    clear = receded and _crossing(side, _MARGIN, outlook, scene, setup, dims)[0] < 0
    part[CLEAR] = part[CLEAR] + (scene.elapsed > 0.0) if clear else 0.0
    part[INSIDE] += min(scene.elapsed, 1.0)
    return bool(part[CLEAR] >= CONFIRMED or part[INSIDE] >= scene.rules[HOLD])


@inline
def judge_limit(outlook: Outlook, scene: Scene, setup: Setup, dims: Dims) -> int:
    """Returns the changes of state."""
    part, changes = scene.part, 0
    if scene.rules[AHEAD] > 0.0 and not _is_current(outlook, scene, setup, dims):
        _work_out(outlook, scene, setup, dims)
    if part[SIDE] != 0.0:
        if not _is_over(outlook, scene, setup, dims):
            return 0
        scene.facts[OLD_LIMIT], part[SIDE], changes = part[LIMIT], 0.0, LIMIT_ENDS
    if _is_plainly_inside(outlook, scene, setup, dims):
        return changes
    up, up_value = _crossing(1.0, 0.0, outlook, scene, setup, dims)
    down, down_value = _crossing(-1.0, 0.0, outlook, scene, setup, dims)
    if up < 0 and down < 0:
        return changes
    upper = down < 0 or 0 <= up <= down
    part[SIDE] = 1.0 if upper else -1.0
    part[LIMIT] = scene.facts[NEW_LIMIT] = _limit_on(part[SIDE], scene)
    part[NEAREST], part[CLEAR], part[INSIDE] = -HUGE, 0.0, 0.0
    _has_receded(scene, setup, dims)
    scene.facts[CROSSING], scene.facts[LIMIT_VALUE] = (up, up_value) if upper else (down, down_value)
    return changes | LIMIT_FIRES
