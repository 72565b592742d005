"""Which series a message belongs to."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from streamfilter.engine.decode.messages import ABSENT, Parser, Value
from streamfilter.engine.decode.values import invalid
from streamfilter.errors import Problem, Problems
from streamfilter.text import quoted

_parser = lru_cache(maxsize=16)(Parser)


def series_ids(
    keys: Sequence[bytes | None],
    values: Sequence[Value],
    columns: tuple[str, ...],
    default: str | None,
    problems: Problems,
) -> list[bytes]:
    """Each message's key, else the first of its `columns` that it has, else `default`. Empty if refused."""
    ids: list[Any] = list(keys)
    if all(ids):
        return ids
    keyless = [position for position, key in enumerate(ids) if not key]
    unreadable: Problems = {}
    fields = _parser(columns).parse([values[position] for position in keyless], unreadable)
    names: list[Any] = [default] * len(keyless)
    for column in reversed(columns):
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


def _unusable(name: Any, columns: tuple[str, ...]) -> Problem | None:
    if name is None:
        wanted = " or ".join(map(repr, columns))
        return invalid(f"the message names no series: give it a key, or the field {wanted}")
    whole = isinstance(name, int | np.integer) and type(name) is not bool and abs(int(name)) < 2**64
    if whole or isinstance(name, str):
        return None
    return invalid(f"the series id is {quoted(name)}: send text or a whole number")
