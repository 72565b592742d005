"""The source file: which topics to read, and how their messages become readings."""

import pathlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Self

from streamfilter.errors import InputError
from streamfilter.model.columns import require_table, require_text
from streamfilter.model.document.syntax import parse_file
from streamfilter.sources.formats import FORMATS, KEY_FORMATS
from streamfilter.sources.paths import FIELD, STAR, Path, Template
from streamfilter.text import quoted, suggestion
from streamfilter.text.durations import parse_seconds

KEYS = ("topics", "series", "start", "where", "each", "format", "key_format", "partitioned", "fields")
TIME, VALUE = "t", "y"
_LONGEST_NAME = 249  # of a topic
_LARGEST_FILE = 1 << 20


@dataclass(frozen=True)
class Source:
    """A source file's settings, checked. docs/reference/sources.md gives their meaning."""

    topics: tuple[str, ...]
    series: Template
    fields: Mapping[str, Path]
    where: Mapping[Path, frozenset[Any]]
    each: Path | None
    start: str | float  # "earliest", "latest", or seconds before now
    format: str
    key_format: str
    partitioned: bool

    @classmethod
    def from_dict(cls, table: object) -> Self:
        """From the keys of a source file. Raises InputError with the cause and the cure."""
        keys = require_table("the source", table, KEYS)
        if "series" not in keys:
            raise InputError('there is no series; add a template for the ids, such as series = "{tags.host}"')
        if not isinstance(partitioned := keys.get("partitioned", False), bool):
            raise InputError(f"partitioned is {quoted(partitioned)}; write true or false, without quotes")
        source = cls(
            _topics(keys.get("topics", [])),
            Template.parse(keys["series"]),
            _fields(keys.get("fields", {})),
            dict(_conditions(keys.get("where", {}))),
            Path.parse(keys["each"], "each") if "each" in keys else None,
            _start(keys.get("start", "earliest")),
            _choice("format", keys, FORMATS),
            _choice("key_format", keys, KEY_FORMATS),
            partitioned,
        )
        if source.starred and [path.text for path in source.series.paths].count(FIELD) != 1:
            raise InputError(
                f"fields.{source.starred} has a *, which makes a reading of each number; "
                "put {field} in series once, to tell them apart"
            )
        return source

    @property
    def starred(self) -> str | None:
        """The observation's field whose path has a star."""
        return next((name for name, path in self.fields.items() if STAR in path.steps), None)

    @property
    def paths(self) -> list[Path]:
        return [*self.series.paths, *self.fields.values(), *self.where, *filter(None, [self.each])]


def read_source(path: pathlib.Path) -> Source:
    """The source in a TOML or JSON file. Raises InputError, which names the file."""
    try:
        with path.open("rb") as file:
            data = file.read(_LARGEST_FILE + 1)
        tables = list(parse_file(data, "")) if data.strip() and len(data) <= _LARGEST_FILE else []
        if len(tables) != 1:
            raise InputError("this is no source file; write one with topics, series and [fields]")
        return Source.from_dict(tables[0][1])
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _topics(given: Any) -> tuple[str, ...]:
    names = given if isinstance(given, list) else [given]
    for name in names:
        require_text("a name in topics", name, _LONGEST_NAME)
    return tuple(dict.fromkeys(names))


def _fields(table: object) -> dict[str, Path]:
    if not isinstance(table, Mapping):
        raise InputError(f'fields is {quoted(table)}; write a table [fields], with lines such as y = "value"')
    for name in table:
        if name in KEYS:
            raise InputError(f"{name} stands in [fields]; move it above that line")
    fields = {name: Path.parse(text, f"fields.{name}", stars=name != TIME) for name, text in table.items()}
    if sum(STAR in path.steps for path in fields.values()) > 1:
        raise InputError("several paths in [fields] have a *; keep it in one")
    return fields if fields.keys() - {TIME} else fields | {VALUE: Path.parse("value", VALUE)}


def _conditions(table: object, prefix: str = "") -> Iterator[tuple[Path, frozenset[Any]]]:
    """TOML makes nested tables of a dotted key."""
    if not isinstance(table, Mapping):
        raise InputError(
            f'where is {quoted(table)}; write a table, such as where = {{ name = ["mem", "disk"] }}'
        )
    for name, wanted in table.items():
        if isinstance(wanted, Mapping) and wanted:
            yield from _conditions(wanted, f"{prefix}{name}.")
            continue
        values = wanted if isinstance(wanted, list) else [wanted]
        if not values or not all(isinstance(value, str | int | float) for value in values):
            raise InputError(
                f"where.{prefix}{name} is {quoted(wanted)}; give text, a number, true, false or a list"
            )
        yield Path.parse(f"{prefix}{name}", "a path in where"), frozenset(values)


def _start(given: Any) -> str | float:
    if given in ("earliest", "latest"):
        return str(given)
    try:
        return parse_seconds(given)
    except InputError:
        raise InputError(
            f'start is {quoted(given)}; write "earliest", "latest" or a duration such as "7d"'
        ) from None


def _choice(key: str, keys: Mapping[str, Any], choices: tuple[str, ...]) -> str:
    if (given := keys.get(key, "auto")) not in choices:
        raise InputError(f"{key} is {quoted(given)}; {suggestion(str(given), choices)}")
    return str(given)
