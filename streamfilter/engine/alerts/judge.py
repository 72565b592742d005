"""The alerts of a batch of results, decided in one compiled pass."""

import math
from typing import NamedTuple

from streamfilter.compile.jit import inline, kernel
from streamfilter.engine.alerts.anomaly import judge_anomaly
from streamfilter.engine.alerts.limit import YOUNG, Outlook, judge_limit
from streamfilter.engine.alerts.scene import HEARD_AT, SILENT_AT, SILENT_ENDS, SILENT_FIRES, Scene, Setup
from streamfilter.engine.layout import AT, MISSING, STATUS, WARMING, Report
from streamfilter.engine.state.alerts import (
    AHEAD,
    EXCUSED,
    FIRING,
    HEARD,
    HEARD_MS,
    JUDGED,
    OLD,
    SEEN,
    SILENCE,
    SILENT_AFTER,
    THRESHOLD,
)
from streamfilter.engine.step.reading import p_value
from streamfilter.kernels.layout import WORK, Array, Dims


class Cases(NamedTuple):
    """For each of n results."""

    rows: Array  # (n,): its series' row, or -1 to pass over it
    followed: Array  # (n,), or empty: whether its message gave another result after it
    models: Array  # (n,)
    systems: Array  # (n,), or empty for 0: which of the model's rows applies
    timestamps: Array  # (n,), or empty
    opened: Array  # (n,), or empty: under `combine`, the tick of its message if that had a value
    changes: Array  # (n,): filled in
    facts: Array  # (n, FACTS): filled in where there are changes


@inline
def _judge_silence(scene: Scene, tick: float, timestamp: float, has_value: bool) -> int:
    """A gap that no host noticed in time is still told, so that a backlog gives the alerts of a live run."""
    part, changes = scene.part, 0
    if part[SEEN] > 0.0:
        if not has_value or tick == part[HEARD]:
            return 0
        gap = tick - part[HEARD] > scene.rules[SILENT_AFTER]
        if part[SILENCE] == FIRING:
            changes = SILENT_ENDS
        elif gap and part[SILENCE] != EXCUSED:
            scene.facts[SILENT_AT], changes = (
                part[HEARD] + scene.rules[SILENT_AFTER],
                SILENT_FIRES | SILENT_ENDS,
            )
        part[SILENCE] = EXCUSED if part[SILENCE] == FIRING and not gap else 0.0
    part[HEARD], part[HEARD_MS], scene.facts[HEARD_AT] = tick, timestamp, tick
    return changes


@inline
def _count_result(scene: Scene, warming: bool) -> None:
    """A state that never warmed up under these rules comes from a fit, or was there before them."""
    part = scene.part
    if warming:
        part[SEEN] = 1.0
    elif part[SEEN] == 0.0:
        part[SEEN] = OLD
    elif scene.elapsed > max(YOUNG, scene.rules[AHEAD]):  # after an outage the slope is partly new
        part[SEEN] = min(part[SEEN], YOUNG // 3)
    else:
        part[SEEN] = min(part[SEEN] + (scene.elapsed > 0.0), OLD)


@kernel
def judge_results(
    heads: Array,
    rules: Array,
    systems: Array,
    setup: Setup,
    report: Report,
    cases: Cases,
    outlook: Outlook,
    dims: Dims,
) -> None:
    """`heads` are the series' rows, and `rules` and `systems` have one entry for each model."""
    for i in range(len(cases.rows)):
        cases.changes[i] = 0
        if cases.rows[i] < 0:
            continue
        part, model, out = heads[cases.rows[i]][setup.part :], cases.models[i], report.numbers[i]
        tick, has_value = float(report.notes[i, AT]), report.notes[i, STATUS] != MISSING
        elapsed = tick - part[JUDGED]
        if len(cases.followed) > 0 and cases.followed[i] and elapsed <= 0.0:
            continue  # alerts are about the present, so only the last of a message's revisions counts
        if part[SEEN] == 0.0 or elapsed < 0.0 or (setup.continuous and elapsed > 0.0):
            elapsed = 1.0
        row = systems[model, cases.systems[i] if len(cases.systems) > 0 else 0]
        scene = Scene(part, rules[model], row, out, cases.facts[i], elapsed)
        timestamp = float(cases.timestamps[i]) if len(cases.timestamps) > 0 else -1.0
        heard, is_news = tick, has_value
        if len(cases.opened) > 0:  # a period's result comes later than its readings
            heard = max(tick, float(cases.opened[i]))
            is_news = heard > tick or (has_value and tick > part[HEARD])
        changes, rarity = _judge_silence(scene, heard, timestamp, is_news), math.nan
        if rules[model, THRESHOLD] > 0.0 and has_value:
            rarity = out[setup.at.rarity] if setup.at.rarity >= 0 else p_value(report.scores[i])
        changes |= judge_anomaly(scene, setup, rarity, WORK.w(outlook.work, dims), dims)
        _count_result(scene, report.notes[i, STATUS] == WARMING)
        if has_value:
            changes |= judge_limit(outlook, scene, setup, dims)
        part[JUDGED], cases.changes[i] = tick, changes
