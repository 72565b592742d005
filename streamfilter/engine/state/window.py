"""The last readings of a series, kept so that late data can be put in its place."""

import math
from collections.abc import Sequence
from datetime import datetime
from types import NoneType
from typing import Annotated, Any

import msgspec
import numpy as np
from msgspec.structs import astuple

from streamfilter.engine.decode.readings import Readings
from streamfilter.engine.layout import TICK, Floats
from streamfilter.engine.state.rows import Shape
from streamfilter.kernels.layout import STATE, Dims

LARGEST_TICK = 2**62
NAN_BYTES = np.array(math.nan).tobytes()
LONGEST_TIME = 64


class Entry(msgspec.Struct, array_like=True, frozen=True, gc=False):
    """One period's reading. Arrays are float64 bytes, empty where the message had none."""

    tick: Annotated[int, msgspec.Meta(gt=-LARGEST_TICK, lt=LARGEST_TICK)]
    revision: Annotated[int, msgspec.Meta(ge=0, lt=LARGEST_TICK)]
    time: Any
    y: bytes
    exog: bytes
    obs_cov: bytes
    design: bytes
    future: bytes

    @property
    def content(self) -> tuple[bytes, bytes, bytes, bytes, bytes]:
        return self.y, self.exog, self.obs_cov, self.design, self.future

    def is_sound(self, state_dim: int) -> bool:
        p = len(self.y) // 8
        return (
            type(self.time) in (int, float, str, datetime, NoneType)
            and not any(len(array) % 8 for array in self.content)
            and len(self.obs_cov) in (0, 8 * p * p)
            and len(self.design) in (0, 8 * p * state_dim)
        )


class Window(msgspec.Struct, array_like=True, gc=False):
    """`base` is the series' row as it stood before the first of `entries`, which rise in time."""

    base: bytes
    entries: list[Entry]

    @property
    def floor(self) -> int:
        return int(np.frombuffer(self.base, np.int64)[TICK])

    def fits(self, dims: Dims) -> bool:
        return len(self.entries[0].y) == 8 * dims[1] and len(self.entries[0].exog) == 8 * dims[2]


def kept_time(time: Any) -> Any:
    """A time too long to keep is named by the clock instead."""
    return None if isinstance(time, str) and len(time.encode(errors="replace")) > LONGEST_TIME else time


def largest_record(shape: Shape, dims: Dims, lateness: int, horizon: int) -> int:
    """A bound on the bytes of a state record."""
    m, p, k = dims
    row = 100 + 8 * (STATE.size(dims) + sum(length for _, length in shape.parts))
    entry = 50 + LONGEST_TIME + 8 * (p + k + p * p + p * m + horizon * k)
    return row + (row + lateness * entry if lateness else 0)


def contents(readings: Readings) -> list[tuple[bytes, ...]]:
    """The `content` of an entry for each reading."""
    count = len(readings.ticks)
    required = [_row_bytes(array, count) for array in (readings.y, readings.exog)]
    optional = [
        [b"" if row == NAN_BYTES * (len(row) // 8) else row for row in _row_bytes(array, count)]
        for array in (readings.obs_cov, readings.design, readings.future)
    ]
    return list(zip(*required, *optional, strict=True))


def _row_bytes(array: Floats, count: int) -> list[bytes]:
    if not array.size:
        return [b""] * count
    # One spelling of NaN, so that equal readings have equal bytes.
    flat = np.where(np.isnan(array), math.nan, array).reshape(count, -1)
    rows: list[bytes] = flat.view(f"V{flat.shape[1] * 8}").ravel().tolist()
    return rows


def readings_of(entries: list[Entry], dims: Dims, horizon: int) -> Readings:
    m, p, k = dims
    count = len(entries)
    ticks, _, times, y, exog, obs_cov, design, future = zip(*map(astuple, entries), strict=True)
    return Readings(
        list(times),
        np.array(ticks),
        np.frombuffer(bytearray().join(y)).reshape(count, p),
        np.frombuffer(bytearray().join(exog)).reshape(count, k),
        np.empty(0, np.int64),
        padded(obs_cov, p, p),
        padded(design, p, m),
        padded(future, horizon, k),
    )


def padded(given: Sequence[bytes], rows: int, columns: int) -> Floats:
    """A stored `future` may be from a run with another horizon, so each is cut or padded."""
    if not any(given):
        return np.empty((0, rows, columns))
    blank = NAN_BYTES * (rows * columns)
    joined = bytearray().join(item[: len(blank)] + blank[len(item) :] for item in given)
    return np.frombuffer(joined).reshape(len(given), rows, columns)
