"""InfluxDB's line protocol, as the messages that Telegraf's JSON would hold."""

import math
import re
from typing import Any

from streamfilter.sources.formats.errors import Unreadable
from streamfilter.sources.formats.plain import text_of
from streamfilter.text import quoted

# A backslash escapes a delimiter, and is itself before anything else. No text matches in two ways.
_NAME = r"(?:[^ ,\n\\]+(?![^ ,\n\\])|\\[ ,]|\\(?![ ,]))+"
_WORD = r"(?:[^ ,=\n\\]+(?![^ ,=\n\\])|\\[ ,=]|\\(?![ ,=]))+"
_MEASUREMENT = re.compile(_NAME)
_TAG = re.compile(rf",({_WORD})=({_WORD})")
_FIELD = re.compile(
    rf"(?:,| +(?! ))({_WORD})=(?:"
    r"(-?[0-9]{1,20}i|[0-9]{1,20}u)"
    r"|(-?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(true|True|TRUE|t|T|false|False|FALSE|f|F)"
    r'|"([^"\\]*(?:\\.[^"\\]*)*)"'
    r")(?![^ ,\r\n])",
    re.DOTALL,
)
_END = re.compile(r"(?: +(-?[0-9]{1,19}))?[ \r]*(?:\n|\Z)")
_BETWEEN = re.compile(r"[ \t\r\n]*(?:#[^\n]*(?![^\n])[ \t\r\n]*)*")
# Most lines have no escape, and only numbers that cannot overflow. Splitting those is much faster.
_BARE = r"[^\s,=\\]+"
_SMALL = rf"{_BARE}=-?[0-9]{{1,18}}(?:i|\.[0-9]+)?"
_SIMPLE = re.compile(
    rf"(?!#)({_BARE})((?:,{_BARE}={_BARE})*) ({_SMALL}(?:,{_SMALL})*)(?: ([0-9]{{1,19}}))?(?:\n|\Z)"
)
_ESCAPE_IN_NAME = re.compile(r"\\([ ,])")
_ESCAPE_IN_WORD = re.compile(r"\\([ ,=])")
_ESCAPE_IN_TEXT = re.compile(r'\\(["\\])')


def read_lines(data: bytes) -> list[dict[str, Any]]:
    """A message for each line. One bad line spoils the record, so that its dead letter can be sent again."""
    text = text_of(data)
    messages = []
    at = 0
    while at < len(text):
        if simple := _SIMPLE.match(text, at):
            messages.append(_split_line(*simple.groups()))
            at = simple.end()
        elif (at := _next_line(text, at)) < len(text):
            message, at = _read_line(text, at)
            messages.append(message)
    return messages


def is_untimed_line(message: Any) -> bool:
    """Whether it is what `read_lines` makes of a line without a time."""
    return type(message) is dict and message.keys() == {"name", "tags", "fields"}


def _split_line(name: str, tag_text: str, field_text: str, time: str | None) -> dict[str, Any]:
    tags: dict[str, str] = {}
    fields: dict[str, float] = {}
    for pair in tag_text.split(",")[1:]:
        key, _, tags[key] = pair.partition("=")
    for pair in field_text.split(","):
        key, _, number = pair.partition("=")
        fields[key] = int(number[:-1]) if number[-1] == "i" else float(number)
    return _message(name, tags, fields, time)


def _message(name: str, tags: dict[str, str], fields: dict[str, Any], time: str | None) -> dict[str, Any]:
    message: dict[str, Any] = {"name": name, "tags": tags, "fields": fields}
    if time:
        message["timestamp"] = _seconds(int(time))
    return message


def _next_line(text: str, at: int) -> int:
    between = _BETWEEN.match(text, at)
    return between.end() if between else at


def _read_line(text: str, start: int) -> tuple[dict[str, Any], int]:
    if not (name := _MEASUREMENT.match(text, start)):
        raise _bad(text, start, "a measurement")
    at, tags = name.end(), {}
    while tag := _TAG.match(text, at):
        tags[_unescaped(tag[1])], at = _unescaped(tag[2]), tag.end()
    if text.startswith(",", at):
        raise _bad(text, at, "a tag, as NAME=VALUE,")
    fields: dict[str, Any] = {}
    while text.startswith("," if fields else " ", at) and (field := _FIELD.match(text, at)):
        key, whole, real, flag, string = field.groups()
        value: Any
        if real:
            value = float(real)
            fits = not math.isinf(value)
        elif whole:
            value = int(whole[:-1])
            fits = -(2**63) <= value < (2**63 if whole[-1] == "i" else 2**64)
        else:
            value, fits = flag[0] in "tT" if flag else _unescaped(string, _ESCAPE_IN_TEXT), True
        if not fits:
            raise _bad(text, at, "a number that fits in 64 bits")
        fields[_unescaped(key)], at = value, field.end()
    if not fields or not (end := _END.match(text, at)):
        is_time = fields and text.startswith(" ", at)
        raise _bad(text, at, "a timestamp, as a whole number," if is_time else "a field, as NAME=VALUE,")
    return _message(_unescaped(name[0], _ESCAPE_IN_NAME), tags, fields, end[1]), end.end()


def _seconds(count: int) -> int | float:
    """A line does not say its precision. Its size does, for any time from March 1973 on."""
    for per_second in (10**9, 10**6, 10**3):
        if abs(count) >= per_second * 10**8:
            return count / per_second if count % per_second else count // per_second
    return count


def _unescaped(text: str, escape: re.Pattern[str] = _ESCAPE_IN_WORD) -> str:
    return escape.sub(r"\1", text) if "\\" in text else text


def _bad(text: str, at: int, wanted: str) -> Unreadable:
    line, rest = text.count("\n", 0, at) + 1, text[at : at + 60].partition("\n")[0]
    where = f"at {quoted(rest)}" if rest else "at its end"
    return Unreadable(f"line {line} is not Influx line protocol: {wanted} is expected {where}")
