"""The times of the steps after a reading: on the clock's grid, and spelled as the reading's own time is."""

import re
from dataclasses import replace
from datetime import UTC, datetime, timedelta, tzinfo
from functools import lru_cache
from typing import Any

import numpy as np

from streamfilter.errors import InputError
from streamfilter.model.clock.clock import Clock
from streamfilter.model.clock.times import LATEST, MICROSECOND, Ints, as_number, calendar_number
from streamfilter.text.dates import read_date
from streamfilter.text.durations import DAY, SECOND

_ISO = re.compile(
    r"(?P<date>\d{4}-\d\d-\d\d)"
    r"(?:(?P<between>[T ])\d\d:\d\d(?P<seconds>:\d\d(?:\.(?P<fraction>\d+))?)?(?P<offset>Z|[-+]\d\d:?\d\d)?)?"
).fullmatch
_EPOCH = datetime.fromtimestamp(0, UTC)


def times_ahead(clock: Clock, times: list[Any], ticks: Ints, steps: int) -> list[Any]:
    """For each of n readings in turn, the times of its next `steps`. None for one past the year 9998."""
    if clock.period is None:
        numbers: list[int] = (ticks[:, None] + np.arange(1, steps + 1)).ravel().tolist()
        return numbers
    known: dict[tuple[type, str, int], list[Any]] = {}  # a fleet's readings mostly share their times
    ahead = []
    for time, tick in zip(times, ticks.tolist(), strict=True):
        if (key := (type(time), str(time), tick)) not in known:
            try:
                known[key] = _after(clock, time, tick, steps)
            except OverflowError:  # an offset has carried the time off either end of the calendar
                known[key] = [None] * steps
        ahead += known[key]
    return ahead


def _after(clock: Clock, time: Any, tick: int, steps: int) -> list[Any]:
    number = as_number(time)
    text = time.isoformat() if hasattr(time, "isoformat") else str(time).strip()
    if isinstance(time, datetime) and time.tzinfo is UTC:
        text = text.replace("+00:00", "Z")
    iso = _ISO(text)
    step = clock.step
    is_epoch = number is not None and not (step.on_calendar and calendar_number(number, step))
    # Without an origin, only the reading tells which day stands for a week or a month.
    free = clock.origin is None and not step.days and (step.unit == "mo" or step.size > 1)
    if step.on_calendar and (free or not (iso or is_epoch)):
        clock, tick = _starting_at(clock, text if number is None else number, tick)
    stride = SECOND if clock.continuous else 1
    ticks = range(tick + stride, tick + stride * steps + 1, stride)
    moments = [_moment(clock, each) for each in ticks]
    spelled: list[Any] = [moment for moment in moments if moment is not None]
    if is_epoch:
        spelled = [clock.epoch_number((moment - _EPOCH) // MICROSECOND) for moment in spelled]
    elif iso:
        spelled = _in_iso(spelled, iso, clock)
    else:
        spelled = list(map(clock.label, ticks[: len(spelled)]))
    return [_of_type(each, time) for each in spelled] + [None] * (steps - len(spelled))


@lru_cache(maxsize=4096, typed=True)
def _starting_at(clock: Clock, origin: str | int | float, tick: int) -> tuple[Clock, int]:
    """A calendar that has this time as its origin, and its tick there."""
    try:
        own = replace(clock, origin=origin)
    except InputError:
        return clock, tick
    ticks, errors = own.ticks([origin])
    return (clock, tick) if errors else (own, int(ticks[0]))


def _moment(clock: Clock, tick: int) -> datetime | None:
    if clock.step.on_calendar:
        moment = clock.grid_point(tick).replace(tzinfo=clock.zone)
    else:
        micros = tick if clock.continuous else tick * clock.step.size + clock.grid_offset
        moment = (_EPOCH + MICROSECOND * min(micros, LATEST - 2 * DAY)).astimezone(clock.zone)
    return moment if moment.year < datetime.max.year else None


def _in_iso(moments: list[datetime], like: re.Match[str], clock: Clock) -> list[str]:
    if like["offset"]:
        given: Any = read_date(like[0])  # as the clock read it, which takes 24:00 and any script's digits
        zone: tzinfo | None = given.tzinfo
        if clock.zone is UTC and clock.step.on_calendar:  # where a time has the date that it is written with
            moments = [moment.replace(tzinfo=zone) for moment in moments]
        elif like["offset"] == "Z" or given.astimezone(clock.zone).utcoffset() != given.utcoffset():
            moments = [moment.astimezone(zone) for moment in moments]
    elif not like["between"] and (clock.step.on_calendar or _fall_on_midnights(moments, clock)):
        return [moment.date().isoformat() for moment in moments]
    return [_date_and_time(moment, like) for moment in moments]


def _fall_on_midnights(moments: list[datetime], clock: Clock) -> bool:
    return clock.step.length % DAY == 0 and all(moment.time() == datetime.min.time() for moment in moments)


def _date_and_time(moment: datetime, like: re.Match[str]) -> str:
    """With as many digits as `like` has, or more where they are needed."""
    text = moment.isoformat(like["between"] or "T", "microseconds")
    clock_time, micros, offset = text[:19], text[20:26], text[26:]
    if fraction := micros.rstrip("0").ljust(len(like["fraction"] or ""), "0"):
        clock_time += f".{fraction}"
    elif like["between"] and not like["seconds"]:
        clock_time = clock_time.removesuffix(":00")
    style = like["offset"] or ""
    if style in ("", "Z") and (not style or moment.utcoffset() == timedelta(0)):
        return clock_time + style
    return clock_time + (offset if ":" in style else offset.replace(":", ""))


def _of_type(spelled: Any, time: Any) -> Any:
    if isinstance(time, str):
        return str(spelled)
    if isinstance(time, datetime) and time.tzinfo and isinstance(spelled, str):
        return datetime.fromisoformat(spelled)  # msgpack has a type for it
    return float(spelled) if isinstance(time, float) and isinstance(spelled, int) else spelled
