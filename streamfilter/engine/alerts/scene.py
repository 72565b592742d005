"""What the compiled rules of alerts are given, and what they hand back."""

import math
from typing import NamedTuple

from streamfilter.compile.jit import inline
from streamfilter.engine.fields import Offsets
from streamfilter.engine.step.reading import LOG, LOG1P
from streamfilter.kernels.layout import Array

# A result's changes of state, as bits, in the order in which they are told.
SILENT_FIRES, SILENT_ENDS, ANOMALY_ENDS, ANOMALY_FIRES, LIMIT_ENDS, LIMIT_FIRES = 1, 2, 4, 8, 16, 32
# Its facts, each written only with the change that it belongs to.
SILENT_AT, HEARD_AT, ANOMALY_VALUE, RARITY, OLD_LIMIT, NEW_LIMIT, LIMIT_VALUE, CROSSING = range(8)
FACTS = 8

#: So many results in a row end an incident. One alone could be chance.
CONFIRMED = 3


class Setup(NamedTuple):
    """What all models of a group have in common."""

    at: Offsets
    part: int  # where a row has its alerts
    transform: int
    continuous: bool
    constant: bool  # whether one period's matrices tell where a state goes in the next


class Scene(NamedTuple):
    """One result of one series."""

    part: Array  # the series' alerts
    rules: Array
    row: Array  # (SYSTEM,)
    out: Array  # the result's numbers
    facts: Array  # (FACTS,)
    elapsed: float  # periods since the last result; 0 for a revision of that


@inline
def on_model_scale(value: float, transform: int) -> float:
    """What no value of the transformed data can be below becomes minus infinity."""
    if transform == LOG:
        return -math.inf if value <= 0.0 else math.log(value)
    if transform == LOG1P:
        return -math.inf if value < 0.0 else math.log1p(value)
    return value
