"""From a sample to a source, which is then tried on that sample."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import msgspec
import numpy as np

from streamfilter.errors import InputError
from streamfilter.kernels.layout import Array
from streamfilter.sources.formats import Registry
from streamfilter.sources.guess import words
from streamfilter.sources.guess.fields import (
    Numbers,
    find_numbers,
    has_number,
    is_local_time,
    seconds_of,
    time_columns,
)
from streamfilter.sources.guess.naming import Part, find_parts
from streamfilter.sources.guess.rows import Column, Rows, Sampled, TooFewError, read_rows
from streamfilter.sources.paths import FIELD, KEY
from streamfilter.sources.rules import Rules
from streamfilter.sources.source import TIME, VALUE, Source
from streamfilter.text import quoted, suggestion
from streamfilter.text.numbers import read_value

RECORD_TIME = "record"  # in place of a path
_MOST_READINGS = 300_000


@dataclass
class Trial:
    """What a source makes of the sample. Each series has its times in seconds and its values, in order."""

    series: dict[str, tuple[Array, Array]] = field(default_factory=dict)
    records: Counter[str] = field(default_factory=Counter)  # by topic
    read: Counter[str] = field(default_factory=Counter)  # those that gave a reading
    problems: list[tuple[str, str]] = field(default_factory=list)  # topic and cause


@dataclass
class Guess:
    """A source's `keys`, with what they were made from."""

    keys: dict[str, Any]
    sample: Rows
    time: Column | None
    numbers: Numbers
    parts: list[Part]
    unused_texts: list[Column]
    trial: Trial


def guess_source(
    topics: Sequence[str],
    records: Sequence[Sampled],
    registry: Registry | None = None,
    by: Sequence[str] = (),
    time: str | None = None,
) -> Guess:
    """Find the source that reads these records.

    Args:
        topics: The source's topics.
        records: The sample, oldest first.
        registry: For Avro and Protobuf.
        by: The paths that name a series, if the user knows them.
        time: Likewise the path to the time, or RECORD_TIME.

    Raises:
        TooFewError: No series has two readings.
        InputError: The records cannot be read, hold no numbers, or suit no one source.
        RegistryDown: The registry gave no answer.
    """
    sample = read_rows(records, registry)
    given = [_column(sample, path, "--by") for path in by]
    times = time_columns(sample)
    choices: list[Column | None] = [*times[:3]]
    if time:
        choices = [None if time == RECORD_TIME else _column(sample, time, "--time")]
    elif times and not sample.each and is_local_time(sample, times[0]):
        choices.insert(0, None)  # which needs no zone, and does not jump in spring
    elif not times or words.time_rank(times[0].name) != 0:
        choices.append(None)  # such a time may be that of the device's installation
    for choice in choices:
        guess = _guess_with(topics, sample, choice, [*times, *filter(None, [choice])], given)
        guess.trial = try_source(Source.from_dict(guess.keys), records, registry)
        _require_read(guess.trial)
        if _share_repeated(guess.trial) >= 0.2:
            return guess
    raise TooFewError(
        f"too few of the {len(guess.trial.series):,} series {guess.keys['series']} have two readings"
    )


def _column(sample: Rows, path: str, flag: str) -> Column:
    known = {column.text: column for column in sample.columns if column.can_spell()}
    if path not in known:
        raise InputError(
            f"{flag} is {quoted(path)}, which no message has; {suggestion(path, list(known)[:40])}"
        )
    return known[path]


def _guess_with(
    topics: Sequence[str], sample: Rows, time: Column | None, taken: list[Column], given: list[Column]
) -> Guess:
    seconds = sample.stamps
    if time:
        known = {value: seconds_of(value) for value in set(sample.columns[time])}
        seconds = [known.get(row.get(time), math.nan) for row in sample.rows]
    parts, unused = find_parts(sample, np.array(seconds), find_numbers(sample, taken + given), taken, given)
    named = [part.column for part in parts]
    numbers = find_numbers(sample, taken + named)
    template = [f"{{{part.column.text}{'?' * part.optional}}}" for part in parts]
    keys: dict[str, Any] = {
        "topics": list(topics),
        "series": "/".join(template + [f"{{{FIELD}}}"] * numbers.starred),
        "format": sample.format,
    }
    if any(column.root == KEY for column in named):
        keys["key_format"] = sample.key_format
    if sample.each:
        keys["each"] = sample.each.text if sample.each.steps else "."
    if numbers.starred and (numbers.only_these or any(c != time and has_number(sample, c) for c in taken)):
        keys["where"] = {FIELD: list(map(numbers.field, numbers.columns))}
    keys["fields"] = ({TIME: time.text} if time else {}) | {VALUE: numbers.path.text}
    return Guess(keys, sample, time, numbers, parts, unused, Trial())


def try_source(source: Source, records: Sequence[Sampled], registry: Registry | None) -> Trial:
    """Read the newest records as a worker would."""
    rules, trial, count = Rules(source, registry), Trial(), 0
    # A record that was sent twice counts once.
    readings: dict[bytes, set[tuple[float, float, int]]] = defaultdict(set)
    seconds: dict[Any, float] = {}
    for record in reversed(records):
        found = rules.readings(*record)
        trial.records[record.topic] += 1
        trial.read[record.topic] += bool(found.keys)
        if found.problem:
            trial.problems.append((record.topic, found.problem.message))
        for key, observation in zip(found.keys, map(msgspec.msgpack.decode, found.values), strict=True):
            if (time := observation.get(TIME)) is not None and time not in seconds:
                seconds[time] = seconds_of(time)
            at, value = seconds.get(time, record.timestamp_ms / 1000), read_value(observation[VALUE])
            if isinstance(value, int | float) and math.isfinite(at + value):
                readings[key].add((at, value, hash(record.value)))
        if (count := count + len(found.keys)) >= _MOST_READINGS and len(trial.records) == len(source.topics):
            break
    for key in sorted(readings):
        times, values, _ = np.array(sorted(readings[key]), np.float64).T
        trial.series[key.decode()] = times, values
    return trial


def _require_read(trial: Trial) -> None:
    for topic in trial.records:
        causes = Counter(cause for where, cause in trial.problems if where == topic)
        if causes.total() > trial.read[topic] or not trial.series:
            cure = (
                "Topics of different shapes need an --app each"
                if len(trial.records) > 1
                else "Try --by and --time, or write the source by hand"
            )
            example = f": in one, {causes.most_common(1)[0][0].partition(': ')[0]}" if causes else ""
            raise InputError(f"no one source reads most records of {topic}{example}. {cure}")


def _share_repeated(trial: Trial) -> float:
    return float(np.mean([times[0] < times[-1] for times, _ in trial.series.values()]))
