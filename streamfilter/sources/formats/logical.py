"""Logical types, by their names in Avro, Kafka Connect and Debezium: times as ISO 8601, decimals as numbers.

A value out of range, such as PostgreSQL's `infinity`, becomes a text that says so. It then spoils only
a reading that uses it, and not the whole row.
"""

from collections.abc import Callable, Mapping
from datetime import date, datetime, timedelta
from functools import partial
from typing import Any

Convert = Callable[[Any], Any]

OUT_OF_RANGE = "out of range"
CONNECT_DECIMAL = "org.apache.kafka.connect.data.Decimal"
VARIABLE_DECIMAL = "io.debezium.data.VariableScaleDecimal"
_MAX_DIGITS = 1000
_EPOCH = datetime(1970, 1, 1)
_MILLI, _MICRO, _NANO = 10**3, 10**6, 10**9


def timestamp(count: int, per_second: int = _NANO, zone: str = "Z") -> str:
    """To the microsecond. With no zone it is a time on some local clock."""
    try:
        return (_EPOCH + timedelta(0, 0, count * _MICRO // per_second)).isoformat() + zone
    except OverflowError:
        return OUT_OF_RANGE


def day(days: int) -> str:
    try:
        return date.fromordinal(_EPOCH.toordinal() + days).isoformat()
    except (OverflowError, ValueError):
        return OUT_OF_RANGE


def time_of_day(count: int, per_second: int) -> str:
    return timestamp(count, per_second, "")[11:] if 0 <= count < 86_400 * per_second else OUT_OF_RANGE


def decimal(unscaled: bytes, scale: int) -> int | float | str:
    """Two's complement, big-endian. A whole number keeps all its digits, since it may be an id."""
    if not 0 < len(unscaled) <= _MAX_DIGITS or abs(scale) > _MAX_DIGITS:
        return OUT_OF_RANGE
    digits = int.from_bytes(unscaled, signed=True)
    if scale <= 0:
        whole: int = digits * 10**-scale
        return whole if whole.bit_length() < 64 else str(whole)
    try:
        return float(digits / 10**scale)  # rounded once
    except OverflowError:
        return OUT_OF_RANGE


def scale_of(parameters: Any) -> int:
    """Of a decimal of Kafka Connect. It has no default, so none is guessed."""
    if not isinstance(parameters, Mapping) or "scale" not in parameters:
        raise ValueError("a decimal has no scale")
    return int(parameters["scale"])


def _instant(per_second: int) -> Convert:
    return partial(timestamp, per_second=per_second)


def _local(per_second: int) -> Convert:
    return partial(timestamp, per_second=per_second, zone="")


def _clock(per_second: int) -> Convert:
    return partial(time_of_day, per_second=per_second)


# Each takes a whole number.
TIMES: dict[str, Convert] = {
    "date": day,
    "time-millis": _clock(_MILLI),
    "time-micros": _clock(_MICRO),
    "timestamp-millis": _instant(_MILLI),
    "timestamp-micros": _instant(_MICRO),
    "timestamp-nanos": _instant(_NANO),
    "local-timestamp-millis": _local(_MILLI),
    "local-timestamp-micros": _local(_MICRO),
    "local-timestamp-nanos": _local(_NANO),
    "org.apache.kafka.connect.data.Date": day,
    "org.apache.kafka.connect.data.Time": _clock(_MILLI),
    "org.apache.kafka.connect.data.Timestamp": _instant(_MILLI),
    "io.debezium.time.Date": day,
    "io.debezium.time.Time": _clock(_MILLI),
    "io.debezium.time.MicroTime": _clock(_MICRO),
    "io.debezium.time.NanoTime": _clock(_NANO),
    # Columns without a time zone.
    "io.debezium.time.Timestamp": _local(_MILLI),
    "io.debezium.time.MicroTimestamp": _local(_MICRO),
    "io.debezium.time.NanoTimestamp": _local(_NANO),
}
