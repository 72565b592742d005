"""An anomaly: from a surprising reading until the readings are back, or their new level counts as normal.

The filter soon follows a change, so its errors cannot say when the incident is over. A series therefore keeps
its last ordinary state, and carries that on by the model alone: the baseline, with its trend and seasons.
"""

import math

from streamfilter.compile.hints import any_int
from streamfilter.compile.jit import inline, inner
from streamfilter.engine.alerts.scene import (
    ANOMALY_ENDS,
    ANOMALY_FIRES,
    ANOMALY_VALUE,
    CONFIRMED,
    RARITY,
    Scene,
    Setup,
    on_model_scale,
)
from streamfilter.engine.layout import HUGE
from streamfilter.engine.state.alerts import (
    AGE,
    CALM,
    FADING,
    FIRING,
    HOLD,
    OFFSET,
    PEAK,
    PER_VALUE,
    PHASE,
    RETURNING,
    SEEN,
    SPREAD,
    STREAK,
    THRESHOLD,
    VALUES,
)
from streamfilter.kernels.layout import SYSTEM, Array, Dims

#: A reading is back within so many standard deviations of the baseline, or this share of the furthest.
_BACK, _SHARE = 2.0, 0.25
#: After an incident, a reading is news if it moves away by so many standard deviations.
_AWAY = 4.0
#: The filter has caught up once so many errors in a row were within so many standard deviations.
_SETTLED, _ORDINARY = 10, 3.0
#: For so many periods after an incident, an error is set against a mean in which the last has this weight.
_FADING, _RECENT = 120, 0.3
_LONGEST_CARRY = 10_000  # periods at a time


@inline
def _keep_state(scene: Scene, setup: Setup, dims: Dims) -> None:
    """A slope that cannot be told from zero is left out, or the baseline would wander off."""
    first = VALUES + PER_VALUE * dims[1]
    for i in range(dims[0]):
        mean = scene.out[setup.at.state + i]
        unsure = mean * mean < 4.0 * scene.out[setup.at.state_var + i]
        scene.part[first + i] = mean if abs(mean) < HUGE and not unsure else 0.0


@inner
def _carry_state(scene: Scene, spare: Array, dims: Dims) -> None:
    state, T, c = (
        scene.part[VALUES + PER_VALUE * dims[1] :],
        SYSTEM.T(scene.row, dims),
        SYSTEM.c(scene.row, dims),
    )
    for _ in range(int(min(scene.elapsed, _LONGEST_CARRY))):
        for i in range(dims[0]):
            spare[i] = c[i]
            for k in range(dims[0]):
                spare[i] += T[i, k] * state[k]
        for i in range(dims[0]):
            state[i] = spare[i] if abs(spare[i]) < HUGE else 0.0


@inner
def _course(j: int, scene: Scene, setup: Setup, dims: Dims) -> float:
    """Value j by the kept state, up to a constant. Regressors count as they do in the estimate."""
    if not setup.constant:
        return 0.0
    state, Z = scene.part[VALUES + PER_VALUE * dims[1] :], SYSTEM.Z(scene.row, dims)
    total = on_model_scale(scene.out[setup.at.estimate + j], setup.transform) if dims[2] else 0.0
    for i in range(dims[0]):
        total += Z[j, i] * (state[i] - scene.out[setup.at.state + i] if dims[2] else state[i])
    return total


@inner
def _set_baseline(scene: Scene, setup: Setup, dims: Dims) -> None:
    for j in range(dims[1]):
        own = scene.part[VALUES + PER_VALUE * j :]
        expected = on_model_scale(scene.out[setup.at.expected + j], setup.transform)
        offset = expected - _course(j, scene, setup, dims)
        spread = math.sqrt(scene.out[setup.at.expected_var + j]) + 1e-9 * abs(expected)
        known = abs(offset) < HUGE and spread < HUGE
        own[OFFSET], own[SPREAD], own[PEAK] = offset if known else 0.0, spread if known else -1.0, 0.0


@inner
def _compare(scene: Scene, setup: Setup, dims: Dims) -> tuple[bool, bool, bool]:
    """Whether the reading is back at the baseline, has moved away from it, and is as the filter expected."""
    back, away, ordinary = True, False, True
    for j in range(dims[1]):
        own = scene.part[VALUES + PER_VALUE * j :]
        y = on_model_scale(scene.out[setup.at.value + j], setup.transform)
        distance = abs(y - own[OFFSET] - _course(j, scene, setup, dims))
        if own[SPREAD] < 0.0 or not distance < HUGE:
            back &= own[PEAK] <= _AWAY * abs(
                own[SPREAD]
            )  # a value that was off and is now missing is not back
            continue
        away |= distance > own[PEAK] + _AWAY * own[SPREAD]
        own[PEAK] = distance if scene.part[PHASE] == RETURNING else max(own[PEAK], distance)
        back &= distance <= max(_BACK * own[SPREAD], _SHARE * own[PEAK])
        error = y - on_model_scale(scene.out[setup.at.expected + j], setup.transform)
        ordinary &= abs(error) <= _ORDINARY * own[SPREAD]
    return back, away, ordinary


@inner
def _enter(phase: int, scene: Scene, setup: Setup, rarity: float, dims: Dims) -> None:
    """Also note the facts for an alert: the rarity, and which value is the most surprising."""
    scene.part[PHASE], scene.part[AGE], scene.part[STREAK] = phase, 0.0, 0.0
    out, at, worst = scene.out, setup.at, -1.0
    scene.facts[RARITY], scene.facts[ANOMALY_VALUE] = rarity, 0.0
    for j in range(dims[1]):
        y, expected = out[at.value + j], out[at.expected + j]
        error = abs(on_model_scale(y, setup.transform) - on_model_scale(expected, setup.transform))
        size = error / (math.sqrt(out[at.expected_var + j]) + 1e-150)
        if size > worst:
            worst, scene.facts[ANOMALY_VALUE] = size, j


@inner
def _follow(scene: Scene, setup: Setup, rarity: float, dims: Dims) -> int:
    """While an anomaly is firing, or the series is on its way back. A `rarity` of NaN says nothing."""
    part, firing, surprising = scene.part, scene.part[PHASE] == FIRING, rarity < scene.rules[THRESHOLD]
    part[AGE] += scene.elapsed
    if not math.isnan(rarity):
        back, away, ordinary = _compare(scene, setup, dims)
        if not firing and surprising and away:
            _enter(any_int(FIRING), scene, setup, rarity, dims)
            return ANOMALY_FIRES
        part[STREAK] = part[STREAK] + (scene.elapsed > 0.0) if (back if firing else ordinary) else 0.0
    if firing and part[STREAK] >= CONFIRMED:
        _enter(any_int(RETURNING), scene, setup, rarity, dims)
        _compare(scene, setup, dims)
    elif part[AGE] >= scene.rules[HOLD] or part[STREAK] >= _SETTLED or scene.rules[THRESHOLD] == 0.0:
        _enter(any_int(FADING), scene, setup, rarity, dims)
        _is_sudden(1.0, scene, setup, dims)
        _keep_state(scene, setup, dims)
    return ANOMALY_ENDS if firing and part[PHASE] != FIRING else 0


@inner
def _is_sudden(weight: float, scene: Scene, setup: Setup, dims: Dims) -> bool:
    """Whether an error leaps out from the latest ones, whose mean then takes it in with this `weight`."""
    out, at, sudden = scene.out, setup.at, False
    for j in range(dims[1]):
        own = scene.part[VALUES + PER_VALUE * j :]
        y, expected = out[at.value + j], out[at.expected + j]
        error = on_model_scale(y, setup.transform) - on_model_scale(expected, setup.transform)
        if abs(error) < HUGE:
            leap = error - own[PEAK]
            sudden |= abs(error) > abs(own[PEAK]) and abs(leap) > _AWAY * math.sqrt(out[at.expected_var + j])
            own[PEAK] += weight * leap
    return sudden


@inline
def judge_anomaly(scene: Scene, setup: Setup, rarity: float, spare: Array, dims: Dims) -> int:
    """Returns the changes of state. `spare` has room for a state."""
    part, surprising = scene.part, rarity < scene.rules[THRESHOLD]
    if part[PHASE] == FADING:  # a filter that overshoots has large errors, but they come on slowly
        surprising &= _is_sudden(_RECENT, scene, setup, dims)
        part[AGE] += scene.elapsed
        part[PHASE] = CALM if surprising or part[AGE] >= _FADING else FADING
    if not (surprising or part[PHASE] == FIRING or part[PHASE] == RETURNING):
        _keep_state(scene, setup, dims)
        return 0
    if setup.constant and part[SEEN] > 0.0:
        _carry_state(scene, spare, dims)
    if part[PHASE] != CALM:
        return _follow(scene, setup, rarity, dims)
    _set_baseline(scene, setup, dims)
    _enter(any_int(FIRING), scene, setup, rarity, dims)
    _compare(scene, setup, dims)
    return ANOMALY_FIRES
