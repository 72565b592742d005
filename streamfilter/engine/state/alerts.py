"""What a series keeps for its alerts, and what its model asks of them, each as one vector."""

import math

import numpy as np

from streamfilter.engine.layout import Floats
from streamfilter.errors import InputError
from streamfilter.limits import MAX_AHEAD_NUMBERS
from streamfilter.model.document import Document
from streamfilter.model.families.structural import StructuralFamily
from streamfilter.text.durations import SECOND

#: The name of this part of a series' row.
ALERTS = "alerts"

SEEN = 0  # results since its state began, up to OLD; 0 before the first
JUDGED = 1  # the tick of the last
HEARD, HEARD_MS = 2, 3  # the tick of the last that had a value, and its timestamp or -1
SILENCE = 4  # 0, FIRING or EXCUSED
SIDE = 5  # 1 while an upper limit fires, -1 for a lower one, else 0
LIMIT = 6  # the one that fires
NEAREST = 7  # how close to it the estimate has been since, times SIDE
CLEAR = 8  # results in a row that were well inside it
INSIDE = 9  # results in a row that were inside it at all
PHASE = 10  # of the anomaly
AGE = 11  # periods in this phase
STREAK = 12  # results in a row that speak for ending it
# Then these for each observed value, and last the state that the series would have without its anomaly.
VALUES = 13
OFFSET = 0  # what the value would be without it, less what that state says
SPREAD = 1  # the standard deviation of a reading before it; -1 if there was none
PEAK = 2  # the furthest from there that it has been; RETURNING, how far it last was; FADING, its mean error
PER_VALUE = 3

OLD = 10**9
FIRING = 1
EXCUSED = 2  # a silence ended before its gap showed: that gap is no second incident
# After CALM and FIRING, the filter may still be catching up with a series that is back, or has moved on.
CALM, RETURNING, FADING = 0, 2, 3

# A model's rules. Spans are in ticks, but under continuous time HOLD counts readings.
THRESHOLD, HOLD, ABOVE, BELOW, AHEAD, SILENT_AFTER, LONGEST_SEASON = range(7)
NO_RULES = (0.0, 0.0, math.inf, -math.inf, 0.0, math.inf, 0.0)
DEFAULT_HOLD = 60
#: Under continuous time, a forecast is looked at in so many even steps.
CONTINUOUS_STEPS = 256


def part_size(state_dim: int, obs_dim: int) -> int:
    return VALUES + PER_VALUE * obs_dim + state_dim


def is_sound(parts: Floats) -> bool:
    """Whether each of these vectors (n, size) can be taken up."""
    return bool(
        parts.shape[1] >= part_size(1, 1)
        and np.isin(parts[:, SILENCE], (0, FIRING, EXCUSED)).all()
        and np.isin(parts[:, SIDE], (-1, 0, 1)).all()
        and np.isin(parts[:, PHASE], (CALM, FIRING, RETURNING, FADING)).all()
        and (np.abs(parts[:, [JUDGED, HEARD, HEARD_MS]]) <= 2.0**63).all()
    )


def rules_of(document: Document) -> tuple[float, ...]:
    unit = SECOND if document.clock.continuous else 1
    family = document.model.family
    return (
        document.alert_threshold or 0.0,
        document.alert_hold or DEFAULT_HOLD,
        math.inf if document.alert_above is None else document.alert_above,
        -math.inf if document.alert_below is None else document.alert_below,
        (document.alert_ahead or 0) * unit,
        (document.silent_after or math.inf) * unit,
        max(family.structure.season, default=0) if isinstance(family, StructuralFamily) else 0,
    )


def check_ahead(document: Document, varies: bool) -> None:
    """An InputError unless a stream can look `alert_ahead`. `varies` is whether the matrices do over time."""
    if not document.alert_ahead:
        return
    if varies:
        raise InputError(f"the matrices of model {document.name!r} vary over time; remove its alert_ahead")
    model = document.model
    most = MAX_AHEAD_NUMBERS // (model.obs_dim * (model.state_dim + 1))
    if not document.clock.continuous and document.alert_ahead > most:
        raise InputError(
            f"alert_ahead is {document.alert_ahead:,} periods, and model {document.name!r} can look "
            f"{most:,} ahead; lower it, or give a longer period"
        )
