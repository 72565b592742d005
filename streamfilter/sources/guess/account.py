"""What was found, in words: the findings, a few series, and the doubts."""

from collections import Counter
from collections.abc import Iterable

from streamfilter.model.clock.times import UNIT_NAMES
from streamfilter.sources.guess.counters import Nature
from streamfilter.sources.guess.fields import epoch_unit, has_mixed_units, lacks_zone, named_times
from streamfilter.sources.guess.guess import Guess
from streamfilter.sources.guess.pace import Pace
from streamfilter.sources.guess.plan import Plan
from streamfilter.terminal import printable, text_table

_EXAMPLES = 6
_FEW_READINGS = 5
_BURST_SECONDS = 0.05


def _shown(text: str, width: int = 70) -> str:
    text = printable(text)
    return text if len(text) <= width else text[: width - 3] + "..."


def _listed(names: Iterable[str], most: int = 6) -> str:
    distinct = list(dict.fromkeys(names))
    more = f" and {len(distinct) - most:,} more" if len(distinct) > most else ""
    return ", ".join(_shown(name, 60) for name in distinct[:most]) + more


def _in_words(pace: Pace) -> str:
    if pace.silent_after is None:
        return "unknown"
    return f"about {pace.seconds:g}s, on no grid" if pace.period == "continuous" else pace.period


def account(guess: Guess, plan: Plan) -> str:
    """All of it is printable."""
    blocks = [_findings(guess, plan), _examples(guess, plan)]
    if doubts := _doubts(guess, plan):
        blocks.append("\n".join(["To check:", *(f"- {doubt}" for doubt in doubts)]))
    return "\n\n".join(blocks)


def _findings(guess: Guess, plan: Plan) -> str:
    keys, numbers = guess.keys, guess.numbers
    time = "the record's timestamp"
    if guess.time:
        unit = epoch_unit(guess.sample.columns[guess.time])
        time = f"{_shown(guess.time.text)}, " + (f"in epoch {UNIT_NAMES[unit]}" if unit else "as a date")
    format = "several" if keys["format"] == "auto" else keys["format"]
    format += f", with keys in {keys['key_format']}" if keys.get("key_format", "auto") != "auto" else ""
    format += f"; a list of readings in {_shown(keys['each'])}" if keys.get("each", ".") != "." else ""
    fields = f": {_listed(map(numbers.field, numbers.columns))}" if numbers.starred else ""
    counters = [metric.name for metric, nature in plan.natures.items() if nature is Nature.COUNTER]
    paces = Counter(_in_words(treatment.pace) for treatment in plan.treatments.values())
    periods = [
        f"{pace} for {count:,} series" if len(paces) > 1 else pace for pace, count in paces.most_common()
    ]
    rows = [
        ("format", format),
        ("time", time),
        ("series", f"{_shown(keys['series'], 300)}: {len(plan.treatments):,} in the sample"),
        ("numbers", _shown(numbers.path.text) + fields),
        ("counters", _listed(counters) or "none"),
        ("period", "; ".join(periods)),
    ]
    return text_table(rows, "<")


def _examples(guess: Guess, plan: Plan) -> str:
    """Of as many kinds as there is room for."""
    series = guess.trial.series
    moving = sorted(plan.treatments, key=lambda name: series[name][1].min() == series[name][1].max())
    kinds: dict[object, str] = {}
    for name in moving:
        kinds.setdefault((plan.treatments[name], plan.metrics[name].by_kind), name)
    chosen = list(dict.fromkeys([*kinds.values(), *moving]))[:_EXAMPLES]
    rows = [("SERIES", "READ AS", "READINGS", "LATEST")]
    for name in sorted(chosen):
        values = series[name][1]
        nature = "counter" if plan.treatments[name].counter else "gauge"
        rows.append((_shown(name), nature, f"{len(values):,}", f"{values[-1]:.12g}"))
    return text_table(rows, "<<>")


def _doubts(guess: Guess, plan: Plan) -> list[str]:
    trial, doubts = guess.trial, []
    paces = {treatment.pace for treatment in plan.treatments.values()}
    if trial.problems:
        cause = Counter(cause for _, cause in trial.problems).most_common(1)[0][0]
        count = f"{len(trial.problems):,} of {trial.records.total():,} records"
        doubts.append(f"{count} would be dead letters. In one, {_shown(cause, 200)}")
    if any(pace.crowded for pace in paces):
        doubts.append(
            "Readings of one series share their times, so they are combined. Does the id lack a part?"
        )
    if guess.unused_texts:
        names = _listed(column.text for column in guess.unused_texts)
        doubts.append(f"Not taken to name a series: {names}. If that is wrong, give each part with --by.")
    if guess.numbers.beside:
        names = _listed(column.text for column in guess.numbers.beside)
        doubts.append(
            f"Not read, since a source has one path to its numbers, and a * takes no text: {names}."
        )
    if Nature.COUNTER in plan.natures.values():
        doubts.append("The counters are a guess, from their names and from their never falling.")
    if rising := [metric.name for metric, nature in plan.natures.items() if nature is Nature.RISING]:
        doubts.append(
            f"Only rising, but read as gauges: {_listed(rising)}. A running total needs counter = true."
        )
    if rare := [
        plan.metrics[name].name for name, each in plan.treatments.items() if not each.pace.silent_after
    ]:
        doubts.append(f"Seen just once, so with no period and no alert for silence: {_listed(rare)}.")
    return doubts + _doubts_of_time(guess, paces)


def _doubts_of_time(guess: Guess, paces: set[Pace]) -> list[str]:
    trial, doubts = guess.trial, []
    times = guess.sample.columns[guess.time] if guess.time else []
    if times and not epoch_unit(times) and lacks_zone(times):
        doubts.append("The times name no zone, and are taken as UTC.")
    if not times and (unused := named_times(guess.sample)):
        names = _listed(column.text for column in unused)
        doubts.append(f"Not taken for the time, being local or often absent: {names}. --time chooses one.")
    if not times and min(pace.seconds for pace in paces) < _BURST_SECONDS:
        doubts.append("The messages have no time, and came in a burst: that may not be their usual period.")
    if has_mixed_units(times):
        doubts.append("The times are in several units. A model reads one, and the others are dead letters.")
    counts = sorted(len(values) for _, values in trial.series.values())
    if counts[len(counts) // 2] < _FEW_READINGS:
        doubts.append("Most series have very few readings yet, so the period and the counters are unsure.")
    return doubts
