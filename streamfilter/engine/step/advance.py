"""A series' state on its way to a reading: out of its table or model, and across the time between."""

from streamfilter.compile.jit import inline, inner
from streamfilter.engine.step.layout import (
    CELLS,
    PERIOD,
    TICK,
    Models,
    Rows,
    Rules,
    Scratch,
)
from streamfilter.kernels.diffuse import is_augmented
from streamfilter.kernels.gaps import discretise, skip
from streamfilter.kernels.layout import (
    FACTORED,
    Array,
    Dims,
    state_settled,
    work_spare,
)
from streamfilter.kernels.likelihood import row_at
from streamfilter.kernels.moments import change_form


@inner
def copy_run(source: Array, start: int, target: Array, at: int, count: int) -> None:
    for i in range(count):
        target[at + i] = source[start + i]


@inline
def copy_state(source: Array, target: Array, dims: Dims) -> None:
    settled = len(state_settled(source, dims))
    for i in range(settled):
        target[i] = source[i]
    if is_augmented(source):
        copy_run(source, settled, target, settled, len(source) - settled)


@inline
def load_state(rows: Rows, row: int, state: Array, dims: Dims) -> None:
    settled = len(state_settled(state, dims))
    for i in range(settled):
        state[i] = rows.heads[row, CELLS + i]
    if is_augmented(state):
        copy_run(rows.tails[row], 0, state, settled, len(state) - settled)


@inline
def store_state(state: Array, rows: Rows, row: int, dims: Dims) -> None:
    settled = len(state_settled(state, dims))
    for i in range(settled):
        rows.heads[row, CELLS + i] = state[i]
    if is_augmented(state):
        copy_run(state, settled, rows.tails[row], 0, len(state) - settled)


@inner
def pass_time(
    system: Array,
    starts: Array,
    period: int,
    ticks: int,
    per_unit: float,
    state: Array,
    work: Array,
    dims: Dims,
) -> None:
    """Predict over `ticks` from `period` on. In continuous time this is a reading's whole prediction."""
    if per_unit > 0.0:
        spare = work_spare(work, dims)
        discretise(system[0], ticks / per_unit, spare, work, dims)
        skip(spare, state, int(ticks >= 0), work, dims)
        return
    index, stop = row_at(starts, period), period + ticks
    while period < stop:
        until = min(stop, starts[index + 1]) if index + 1 < len(starts) else stop
        skip(system[index], state, until - period, work, dims)
        period, index = until, index + 1


@inner
def start_state(
    models: Models, model: int, warm: bool, last: int, rules: Rules, scratch: Scratch, dims: Dims
) -> int:
    """Begin from the model's end state, carried on to tick `last`, or from nothing. Returns the period."""
    state = scratch.state
    copy_run((models.end if warm else models.initial)[model], 0, state, 0, len(state))
    if (state[FACTORED] != 0.0) != rules.factored:
        change_form(state, scratch.work, dims)
    if not warm:
        return 0
    period, behind = int(models.end_at[model, PERIOD]), last - int(models.end_at[model, TICK])
    if behind > 0:
        pass_time(
            models.rows[model], models.starts, period, behind, rules.ticks_per_unit, state, scratch.work, dims
        )
    return period if rules.ticks_per_unit > 0.0 else period + behind
