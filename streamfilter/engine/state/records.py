"""The stored form of a series. docs/reference/state.md describes it byte by byte.

"SF" | format | length | shape, in msgpack | the row's head | its tail, if in use | a window, if any

Format 2 is for a series with optional parts, which its shape lists, or with doubts about its time. It ends in
the window, the doubts and what it has gathered as one msgpack array, if it has any of them.
"""

import sys
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Annotated, Any, NamedTuple

import msgspec
import numpy as np
from msgspec.structs import astuple

from streamfilter.engine.layout import COUNTERS, NO_TICK, PERIOD, RUN, TICK, TOUCHED, UNSTARTED, Floats, Index
from streamfilter.engine.state.doubts import Doubts, Jump, decode_doubts
from streamfilter.engine.state.gathered import Gathered
from streamfilter.engine.state.learned import LEARNED, SCALE, WEIGHT
from streamfilter.engine.state.rows import PARTS, Shape, has_tail, shape_of, widths
from streamfilter.engine.state.window import LARGEST_TICK, Window
from streamfilter.errors import FormatTooNewError, InputError
from streamfilter.kernels.layout import FACTORED, PRIMED, RESOLVED, STATE, UNRESOLVED
from streamfilter.limits import MAX_RECORD_BYTES, MAX_STATE_DIM
from streamfilter.model.document import Document
from streamfilter.model.state import State

if sys.byteorder != "little":
    raise ImportError("state records are little-endian, and this machine is not")

FORMAT = 2
_PLAIN_FORMAT = 1
_MAGIC = b"SF"
_PREFIX = 4
_ShapeFields = tuple[Annotated[int, msgspec.Meta(ge=1, le=MAX_STATE_DIM)], bytes, str | None, str | None]
_Parts = tuple[tuple[str, Annotated[int, msgspec.Meta(ge=1, le=MAX_RECORD_BYTES)]], ...]
_NO_DOUBTS = msgspec.msgpack.encode(Doubts())
decode_window = msgspec.msgpack.Decoder(Window).decode
_UNREADABLE = (msgspec.MsgspecError, ValueError, OverflowError, RecursionError)


class _Extras(msgspec.Struct, array_like=True, forbid_unknown_fields=True):
    window: bytes
    doubts: msgspec.Raw
    gathered: Gathered | None = None


_decode_extras = msgspec.msgpack.Decoder(_Extras).decode


class StoredRows(NamedTuple):
    """Records of one shape and length."""

    positions: Index
    shape: Shape
    heads: Floats
    tails: Floats  # of the rows that have one
    windows: list[bytes]  # one per row, or none; empty for a row that has none
    doubts: list[bytes]  # likewise
    gathered: list[Gathered | None]  # likewise


@lru_cache(maxsize=256)
def record_header(shape: Shape) -> bytes:
    fields = msgspec.msgpack.encode(shape if shape.parts else shape[:-1])
    return _MAGIC + bytes([FORMAT if shape.parts else _PLAIN_FORMAT, len(fields)]) + fields


def with_extras(record: bytes, window: bytes, doubts: bytes, gathered: Gathered | None) -> bytes:
    """A record that ends in the bare `window`, as format 2. Any of the three may be empty."""
    row = record[len(_MAGIC) + 1 : len(record) - len(window)]
    extras = window, msgspec.Raw(doubts or _NO_DOUBTS), gathered
    return _MAGIC + bytes([FORMAT]) + row + msgspec.msgpack.encode(extras if gathered else extras[:2])


def decode_records(records: Sequence[bytes]) -> Iterator[StoredRows]:
    """Checked rows. The kernels trust their flags as array bounds, so nothing else may reach them."""
    lengths = np.fromiter(map(len, records), np.int64, len(records))
    order = np.argsort(lengths, kind="stable")
    for positions in np.split(order, np.flatnonzero(np.diff(lengths[order])) + 1) if len(order) else ():
        alike = records if len(positions) == len(records) else [records[i] for i in positions.tolist()]
        table = np.frombuffer(b"".join(alike), np.uint8).reshape(len(alike), len(alike[0]))
        while len(table):
            shape, start = _read_header(table[0].tobytes())
            same = (table[:, :start] == table[0, :start]).all(axis=1)
            yield from _checked(positions[same], shape, table[same, start:], table[0, 2] == FORMAT)
            positions, table = positions[~same], table[~same]


def _damaged(reason: str) -> InputError:
    return InputError(f"a state record is damaged ({reason}); restore it from a backup, or start afresh")


def _read_header(record: bytes) -> tuple[Shape, int]:
    if len(record) < _PREFIX or not record.startswith(_MAGIC) or record[2] == 0:
        raise _damaged("streamfilter did not write it")
    if record[2] > FORMAT:
        raise FormatTooNewError(
            f"a state record has format {record[2]}; this release reads up to {FORMAT}: upgrade streamfilter"
        )
    end = _PREFIX + record[3]
    try:
        fields = msgspec.msgpack.decode(record[_PREFIX:end], type=list)
        parts = msgspec.convert(fields.pop(), _Parts) if record[2] == FORMAT and len(fields) > 4 else ()
        shape = Shape(*msgspec.convert(fields, _ShapeFields, builtin_types=[bytes]))._replace(parts=parts)
    except _UNREADABLE:
        raise _damaged("its header cannot be read") from None
    for name, _ in parts:
        if name not in PARTS:
            raise FormatTooNewError(f"a state record has the unknown part {name!r}: upgrade streamfilter")
    return shape, end


def _checked(positions: Index, shape: Shape, table: np.ndarray, doubted: bool) -> Iterator[StoredRows]:
    head, tail = widths(shape)
    if table.shape[1] < 8 * head:
        raise _damaged("it is cut short")
    heads = table[:, : 8 * head].copy().view(np.float64)
    _check_heads(heads, shape, started=not doubted)
    in_use = has_tail(heads)
    for chosen, end in ((~in_use, 8 * head), (in_use, 8 * (head + tail))):
        if not chosen.any():
            continue
        if table.shape[1] < end:
            raise _damaged("it is cut short")
        tails = table[chosen, 8 * head : end].view(np.float64) if end > 8 * head else np.empty((0, tail))
        windows = [row.tobytes() for row in table[chosen, end:]] if table.shape[1] > end else []
        counters, doubts, gathered = heads.view(np.int64)[chosen], [], []
        if doubted and not (windows or shape.parts):
            raise _damaged("it is cut short")
        if doubted and windows:
            extras = [_split_extras(data, shape) for data in windows]
            windows, doubts, gathered = map(list, zip(*extras, strict=True))
        # Only a series that gathers its first period is stored before it has started.
        for row in np.flatnonzero(counters[:, PERIOD] == UNSTARTED).tolist():
            if not (gathered and gathered[row]) or windows[row] or doubts[row]:
                raise _damaged("its counters are out of range")
        for window, tick in zip(windows, counters[:, TICK], strict=False):
            if window:
                _check_window(window, shape, tick)
        yield StoredRows(positions[chosen], shape, heads[chosen], tails, windows, doubts, gathered)


def _split_extras(data: bytes, shape: Shape) -> tuple[bytes, bytes, Gathered | None]:
    """The window, the checked doubts and what is gathered, at the end of a record of format 2."""
    try:
        window, doubts, gathered = astuple(_decode_extras(data))
        jumps = decode_doubts(doubts).jumps
        saved = [msgspec.convert(jump.saved, tuple[bytes, bytes] | None) for jump in jumps]
    except _UNREADABLE:
        raise _damaged("its doubts about time cannot be read") from None
    for jump, parts in zip(jumps, saved, strict=True):
        if parts is not None:
            _check_saved(jump, parts[0], parts[1], shape)
    if gathered and not gathered.is_sound():
        raise _damaged("its open period is out of range")
    return window, b"" if bytes(doubts) == _NO_DOUBTS else bytes(doubts), gathered


def _check_saved(jump: Jump, row: bytes, window: bytes, shape: Shape) -> None:
    counters = _checked_row(row, shape, "its state from before a jump")
    if (counters[TICK], counters[PERIOD]) != (jump.start, jump.periods):
        raise _damaged("its state from before a jump does not fit that jump")
    if window:
        _check_window(window, shape, jump.start)


def _checked_row(row: bytes, shape: Shape, name: str) -> list[int]:
    """The counters of a packed row."""
    head, tail = widths(shape)
    if len(row) < 8 * head:
        raise _damaged(f"{name} is cut short")
    heads = np.frombuffer(row[: 8 * head]).reshape(1, head)
    _check_heads(heads, shape, started=False)
    if len(row) != 8 * (head + tail * has_tail(heads[0])):
        raise _damaged(f"{name} does not fit its state")
    counters: list[int] = heads.view(np.int64)[0, :COUNTERS].tolist()
    return counters


def _check_heads(heads: Floats, shape: Shape, *, started: bool) -> None:
    counters, state, state_dim = heads.view(np.int64), heads[:, COUNTERS:], shape.state_dim
    if not np.isfinite(state).all():
        raise _damaged("a number is not finite")
    for name, _ in shape.parts:
        if not PARTS[name](heads[:, shape.place(name)]):
            raise _damaged(f"its part {name!r} is out of range")
    switches, counts = state[:, [FACTORED, PRIMED]], state[:, [RESOLVED, UNRESOLVED]]
    if not (
        ((switches == 0) | (switches == 1)).all()
        and ((counts >= 0) & (counts <= state_dim) & (counts == np.rint(counts))).all()
        and (counts.sum(axis=1) <= state_dim).all()
    ):
        raise _damaged("its flags are out of range")
    ticks, periods = counters[:, TICK], counters[:, PERIOD]
    known = (ticks > -LARGEST_TICK) & (ticks < LARGEST_TICK)
    sound = known & (periods >= 0) & (periods < LARGEST_TICK + LARGEST_TICK // 2)
    if not started:
        sound |= (periods == UNSTARTED) & (known | (ticks == NO_TICK))
    if not (sound & (counters[:, RUN] >= 0) & (counters[:, RUN] < LARGEST_TICK)).all():
        raise _damaged("its counters are out of range")


def _check_window(data: bytes, shape: Shape, last_tick: int) -> None:
    try:
        window = decode_window(data)
    except _UNREADABLE:
        raise _damaged("its late-data window cannot be read") from None
    base = _checked_row(window.base, shape, "its late-data window")
    ticks = [base[TICK], *(entry.tick for entry in window.entries)]
    sizes = {(len(entry.y) // 8, len(entry.exog) // 8) for entry in window.entries}
    if (
        ticks != sorted(set(ticks))
        or ticks[-1] != last_tick
        or len(sizes) != 1
        or not all(entry.is_sound(shape.state_dim) for entry in window.entries)
    ):
        raise _damaged("its late-data window does not fit its state")


def describe_state(record: bytes, document: Document | None = None) -> dict[str, Any]:
    """A state record as JSON-safe values.

    Args:
        record: As `Engine.changes` gives it.
        document: The series' model, which adds `state_names` and the time `t` where it fits the record.

    Returns:
        `state` (m,), `state_var` (m,) and `state_cov` (m, m), with None for what is still unknown, and the
        series' counters: `tick`, `periods_seen`, `outliers_in_a_row`, `readings_kept` and others. Under
        `adaptive`, `noise_scale` is the learned factor on the model's variances, which those here include.
        Under `combine`, `open_tick` is the open period, and `tick` is None until one has ended.

    Raises:
        InputError: The record is damaged.
        FormatTooNewError: A later release wrote it.
    """
    (stored,) = decode_records([record])
    shape, counters = stored.shape, stored.heads.view(np.int64)[0].tolist()
    vector = np.zeros(STATE.size((shape.state_dim, 0, 0)))
    numbers = np.concatenate([stored.heads[0, COUNTERS : widths(shape.core)[0]], stored.tails.ravel()])
    vector[: len(numbers)] = numbers
    state = State.from_vector(vector, shape.state_dim)
    description: dict[str, Any] = {"format": record[2], "tick": counters[TICK]}
    scale = 1.0
    if len(learned := stored.heads[0, shape.place(LEARNED)]):
        scale = float(learned[SCALE]) if learned[WEIGHT] else np.nan
        description["noise_scale"] = scale if learned[WEIGHT] else None
    with np.errstate(all="ignore"):
        cov = scale * state.cov
        variances = np.where(state.diffuse_cov.diagonal() == 0, cov.diagonal(), np.nan)
    if shape.period is None:
        description["t"] = counters[TICK]
    if document is not None and document.clock.period == shape.period:
        description["t"] = document.clock.label(counters[TICK])
    if document is not None and shape_of(document).core == shape.core:
        description["state_names"] = list(document.model.state_names)
    if stored.gathered and (gathered := stored.gathered[0]) and gathered.periods:
        description["open_tick"] = gathered.last
    if counters[PERIOD] == UNSTARTED:
        return description | _unstarted(shape, counters[TOUCHED])
    return description | {
        "period": shape.period,
        "transform": shape.transform,
        "periods_seen": counters[PERIOD],
        "warming": state.diffuse,
        "square_root": bool(vector[FACTORED]),
        "state": _finite(state.mean),
        "state_var": _finite(variances),
        "state_cov": None if state.diffuse else [_finite(row) for row in cov],
        "last_timestamp_ms": counters[TOUCHED] if counters[TOUCHED] >= 0 else None,
        "outliers_in_a_row": counters[RUN],
        "readings_kept": len(decode_window(stored.windows[0]).entries) if any(stored.windows) else 0,
    }


def _unstarted(shape: Shape, touched: int) -> dict[str, Any]:
    unknown = [None] * shape.state_dim
    return {
        **{"tick": None, "t": None, "period": shape.period, "transform": shape.transform, "periods_seen": 0},
        **{"warming": True, "state": unknown, "state_var": unknown, "state_cov": None},
        "last_timestamp_ms": touched if touched >= 0 else None,
    }


def _finite(numbers: Floats) -> list[float | None]:
    return [number if np.isfinite(number) else None for number in numbers.tolist()]
