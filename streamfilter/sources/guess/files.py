"""The text of source.toml and model.toml."""

import math
from typing import Any

from streamfilter.sources.guess.fields import epoch_unit, lacks_zone
from streamfilter.sources.guess.guess import Guess
from streamfilter.sources.guess.plan import Plan, Treatment
from streamfilter.sources.guess.words import words_of

ALERT_THRESHOLD = 1e-5
_AHEAD = ((0.5, "1min"), (5, "30min"), (900, "4h"), (86_400, "7d"), (math.inf, "1y"))  # by period
_WIDTH = 100
_COMMENT_COLUMN = 32
_SOURCE_COMMENTS = {
    "series": "the id of a series, from paths into the message",
    "each": "the list whose items are the readings",
    "where": "only these numbers; add those that come later",
    "t": "the time",
    "y": "the number",
}
_MODEL_COMMENTS = {
    "kind": "a level and its slope",
    "adaptive": "each series learns its own noise, so no history is needed",
    "origin": "any one time on the grid",
    "params": "ratios, per second",
    "combine": "several readings share a time",
    "counter": "a running total: its increase is filtered",
    "timezone": "a guess: the times name no zone",
    "alert_threshold": "an anomaly is a reading this rare; 1e-04 alerts more, 1e-06 less",
    "silent_after": "a series with no reading for so long is silent",
}


def toml(value: Any) -> str:
    """On one line, and in printable characters: so it is safe in a comment and on a terminal too."""
    if isinstance(value, str):
        return '"' + "".join(map(_escaped, value)) + '"'
    if isinstance(value, list):
        return "[" + ", ".join(map(toml, value)) + "]"
    if isinstance(value, dict):
        return "{" + ",".join(f" {key} = {toml(inner)}" for key, inner in value.items()) + " }"
    return str(value).lower()


def _escaped(character: str) -> str:
    if not character.isprintable():
        return f"\\u{ord(character):04X}" if character <= "\uffff" else f"\\U{ord(character):08X}"
    return "\\" + character if character in '"\\' else character


def _lines(keys: dict[str, Any], comments: dict[str, str]) -> list[str]:
    lines = []
    for key, value in keys.items():
        line = f"{key} = {toml(value)}"
        if isinstance(value, list) and len(line) > _WIDTH:
            lines += [f"{key} = [", *_filled([toml(item) + "," for item in value]), "]"]
        elif key not in comments:
            lines.append(line)
        elif len(line) + len(comments[key]) > _WIDTH:
            lines += [f"# {comments[key]}", line]
        else:
            lines.append(f"{line:{_COMMENT_COLUMN - 2}}  # {comments[key]}")
    return lines


def _filled(items: list[str]) -> list[str]:
    lines: list[str] = []
    for item in items:
        if not lines or len(lines[-1]) + len(item) >= _WIDTH:
            lines.append("   ")
        lines[-1] += " " + item
    return lines


def source_text(guess: Guess) -> str:
    keys, comments = dict(guess.keys), dict(_SOURCE_COMMENTS)
    fields = keys.pop("fields")
    if any(part.optional for part in guess.parts):
        comments["series"] += "; a part with ? may be absent"
    if guess.numbers.starred:
        comments["y"] = "each number here is a reading, and {field} is its name"
    lines = [
        "# How messages become readings, as `streamfilter init` guessed it from a sample.",
        *_lines(keys, comments),
        *_lines({"start": "earliest"}, {"start": 'or "latest", or a time before now such as "1d"'}),
        "",
        "[fields]",
        *(["# With no t, a reading has the timestamp of its record."] * (guess.time is None)),
        *_lines(fields, comments),
    ]
    return "\n".join(lines) + "\n"


def _keys_of(treatment: Treatment) -> dict[str, Any]:
    pace = treatment.pace
    keys: dict[str, Any] = {"period": pace.period}
    if pace.origin:
        keys["origin"] = pace.origin
    if pace.period == "continuous":
        # The usual ratios, which a period would bring along.
        level, slope = (float(f"{ratio:.2g}") for ratio in (0.1 / pace.seconds, 1e-4 / pace.seconds**3))
        keys["params"] = {"obs_var": 1.0, "level_var": level, "slope_var": slope}
    if pace.crowded:
        keys["combine"] = "sum" if treatment.counter else "mean"
    if treatment.counter:
        keys["counter"] = True
    return keys | ({"silent_after": pace.silent_after} if pace.silent_after else {})


def model_text(guess: Guess, plan: Plan) -> str:
    top: dict[str, Any] = {"kind": "linear_trend", "adaptive": True}
    times = guess.sample.columns[guess.time] if guess.time else []
    if unit := epoch_unit(times):
        top["epoch_unit"] = unit
    elif times and lacks_zone(times):
        top["timezone"] = "UTC"
    top |= {"alert_threshold": ALERT_THRESHOLD} | (shared := _keys_of(plan.usual))
    comments = dict(_MODEL_COMMENTS)
    if plan.usual.pace.period == "continuous":
        comments["period"] = "the readings keep to no grid"
    lines = [
        "# The model of every series, as `streamfilter init` guessed it from a sample.",
        "# After a change, run `streamfilter publish` on this file. Workers need no restart.",
        *_lines(top, comments),
        "",
        "# An [[override]] changes the keys above for some series. The longest pattern that fits counts.",
    ]
    for treatment, patterns in plan.others.items():
        lines += ["", *_override(patterns, treatment, shared, _MODEL_COMMENTS if treatment.counter else {})]
    example = _example_of_a_limit(plan)
    limit = _override([example[0]], example[1], shared, {})
    limit += _lines(
        {"alert_above": 90}, {"alert_above": "in the series' own units; there is alert_below too"}
    )
    ahead = next(span for longest, span in _AHEAD if example[1].pace.seconds <= longest)
    limit += _lines(
        {"alert_ahead": ahead}, {"alert_ahead": "as soon as the forecast passes it within this time"}
    )
    return "\n".join([*lines, "", "# For an alert at a limit:", *(f"# {line}" for line in limit)]) + "\n"


def _override(
    patterns: list[str], treatment: Treatment, shared: dict[str, Any], comments: dict[str, str]
) -> list[str]:
    keys = dict.fromkeys(shared, False) | _keys_of(treatment)
    changed = {key: value for key, value in keys.items() if shared.get(key) != value}
    return ["[[override]]", *_lines({"series": patterns} | changed, comments)]


def _example_of_a_limit(plan: Plan) -> tuple[str, Treatment]:
    """A disk's share in use, if there is one."""

    def suits(series: str) -> tuple[bool, int]:
        telling = {"disk", "used", "percent", "pct"}.intersection(words_of(series))
        return not plan.treatments[series].counter, len(telling) - ("inodes" in series)

    series = max(plan.treatments, key=suits)
    taken = {"*", *(pattern for patterns in plan.others.values() for pattern in patterns)}
    pattern = plan.metrics[series].by_both
    return series if pattern in taken else pattern, plan.treatments[series]
