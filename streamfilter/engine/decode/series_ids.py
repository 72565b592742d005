"""Which series a message belongs to."""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from streamfilter.engine.columns import Columns, taken
from streamfilter.engine.decode.decoder import Values
from streamfilter.engine.decode.messages import ABSENT, Parser
from streamfilter.engine.decode.values import invalid
from streamfilter.engine.keys import packed_keys
from streamfilter.engine.packed import Packed
from streamfilter.errors import Problem, Problems
from streamfilter.model.columns import SeriesColumns, joined_id
from streamfilter.text import quoted

_parser = lru_cache(maxsize=16)(Parser)


def by_precedence(columns: Iterable[SeriesColumns]) -> tuple[SeriesColumns, ...]:
    """More fields go before fewer, or the items of a store would all be the store's series."""
    return tuple(sorted(set(columns), key=lambda each: (-len(_fields(each)), _fields(each))))


def _fields(column: SeriesColumns) -> tuple[str, ...]:
    return (column,) if isinstance(column, str) else column


def packed_ids(
    keys: Sequence[bytes | None] | Packed,
    values: Values,
    columns: tuple[SeriesColumns, ...],
    default: str | None,
    problems: Problems,
) -> Packed:
    """`series_ids` in one buffer. Only a message without a key is looked at."""
    if not isinstance(keys, Packed):
        return packed_keys(series_ids(keys, values, columns, default, problems))
    (keyless,) = (keys.lengths <= 0).nonzero()
    if not len(keyless):
        return keys
    unnamed: Problems = {}
    ids = series_ids([None] * len(keyless), taken(values, keyless), columns, default, unnamed)
    problems.update((int(keyless[i]), problem) for i, problem in unnamed.items())
    return keys.replaced(keyless, ids)


def series_ids(
    keys: Sequence[bytes | None],
    values: Values,
    columns: tuple[SeriesColumns, ...],
    default: str | None,
    problems: Problems,
) -> list[bytes]:
    """Each message's key, else the first of its `columns` that it has, else `default`. Empty if refused."""
    ids: list[Any] = list(keys)
    if all(ids):
        return ids
    keyless = [position for position, key in enumerate(ids) if not key]
    unreadable: Problems = {}
    wanted = tuple(name for column in columns for name in _fields(column))
    own = taken(values, np.array(keyless))
    if isinstance(own, Columns):
        fields = {name: list(own.fields.get(name, [ABSENT] * len(own))) for name in wanted}
    else:
        fields = _parser(wanted).parse(list(own), unreadable)
    names: list[Any] = [default] * len(keyless)
    for column in reversed(columns):
        if isinstance(column, tuple):
            rows = zip(names, zip(*(fields[name] for name in column), strict=True), strict=True)
            names = [_joined(column, parts, old, default) for old, parts in rows]
            continue
        names = [
            old if new is ABSENT or new is None or new == "" else new
            for old, new in zip(names, fields[column], strict=True)
        ]
    for i, (position, name) in enumerate(zip(keyless, names, strict=True)):
        if i in unreadable or type(name) is not str:
            if problem := unreadable.get(i) or _unusable(name, columns):
                problems[position] = problem
            name = "" if problem else str(name)
        # A lone surrogate gives bytes that are not UTF-8, and are refused as such.
        ids[position] = name.encode(errors="surrogatepass")
    return ids


def _joined(columns: tuple[str, ...], parts: Sequence[Any], other: Any, default: str | None) -> Any:
    """The id that the parts make, else the `other` one. Some parts alone never fall to the default."""
    if all(type(part) is str and part for part in parts):
        return joined_id(parts)
    lacking = [name for name, part in zip(columns, parts, strict=True) if part in (ABSENT, None, "")]
    if not lacking:
        return next(filter(None, (_unusable(part, ()) for part in parts)), None) or joined_id(
            list(map(str, parts))
        )
    if len(lacking) == len(columns) or other is not default:
        return other
    return invalid(f"the series is named by {' and '.join(map(repr, columns))}: give {lacking[0]!r} too")


def _unusable(name: Any, columns: tuple[SeriesColumns, ...]) -> Problem | None:
    if isinstance(name, Problem):
        return name
    if name is None:
        wanted = " or ".join(" with ".join(map(repr, _fields(column))) for column in columns)
        return invalid(f"the message names no series: give it a key, or the field {wanted}")
    whole = isinstance(name, int | np.integer) and type(name) is not bool and abs(int(name)) < 2**64
    if whole or isinstance(name, str):
        return None
    return invalid(f"the series id is {quoted(name)}: send text or a whole number")
