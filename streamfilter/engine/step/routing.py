"""Which series a message belongs to, and which model serves it."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from streamfilter.engine.catalog import GROUP_SHIFT, NO_ROUTE, Catalog
from streamfilter.engine.decode.messages import ABSENT, Parser, Value
from streamfilter.engine.decode.values import show
from streamfilter.engine.layout import Index, Ints
from streamfilter.engine.outcome import INVALID_VALUE, NO_MODEL, TOO_LARGE
from streamfilter.engine.state.table import SeriesTable
from streamfilter.errors import Problem, Problems
from streamfilter.limits import MAX_KEY_BYTES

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
    parser = _parser(columns)
    rows = parser.parse([values[position] for position in keyless], unreadable)
    names: list[Any] = [default] * len(rows)
    for column in reversed(columns):
        cells = parser.column(rows, column)
        names = [
            old if new is ABSENT or new is None or new == "" else new
            for old, new in zip(names, cells, strict=True)
        ]
    for i, (position, name) in enumerate(zip(keyless, names, strict=True)):
        if i in unreadable or type(name) is not str:
            problem = unreadable.get(i) or _unusable(name, columns)
            if problem:
                problems[position] = problem
            name = "" if problem else str(name)
        # A lone surrogate gives bytes that are not UTF-8, and are refused as such.
        ids[position] = name.encode(errors="surrogatepass")
    return ids


def _unusable(name: Any, columns: tuple[str, ...]) -> Problem | None:
    if name is None:
        wanted = " or ".join(map(repr, columns))
        return Problem(INVALID_VALUE, f"the message names no series: give it a key, or the field {wanted}")
    if isinstance(name, str) or (
        isinstance(name, int | np.integer) and type(name) is not bool and abs(int(name)) < 2**64
    ):
        return None
    return Problem(INVALID_VALUE, f"the series id is {show(name)}: send text or a whole number")


def find_slots(table: SeriesTable, ids: list[bytes], problems: Problems) -> Index:
    """An overlong id is not even stored. It shares the slot of the empty id, which never has a route."""
    slots = table.slots(ids)
    for position in np.flatnonzero(slots < 0).tolist():
        reason = f"the series id has {len(ids[position])} bytes; the limit is {MAX_KEY_BYTES}"
        problems.setdefault(position, Problem(TOO_LARGE, reason))
        ids[position], slots[position] = b"", table.slots([b""])[0]
    return slots


def find_routes(
    catalog: Catalog, table: SeriesTable, keys: list[bytes], slots: Index, problems: Problems
) -> Ints:
    """The route of each message, or NO_ROUTE. Only a series that is new to this catalog is looked up."""
    routes = table.routes[slots] - 1
    if routes.min() != NO_ROUTE:
        return routes
    unknown = np.flatnonzero(routes == NO_ROUTE)
    _, firsts, inverse = np.unique(slots[unknown], return_index=True, return_inverse=True)
    found = [_route(catalog, keys[position]) for position in unknown[firsts].tolist()]
    routes[unknown] = np.array([NO_ROUTE if isinstance(route, Problem) else route for route in found])[
        inverse
    ]
    table.routes[slots[unknown]] = routes[unknown] + 1
    lost = routes[unknown] == NO_ROUTE
    for position, which in zip(unknown[lost].tolist(), inverse[lost].tolist(), strict=True):
        problems.setdefault(position, found[which])
    return routes


def _route(catalog: Catalog, key: bytes) -> int | Problem:
    if not key:
        return Problem(INVALID_VALUE, "the series id is empty")
    try:
        series = key.decode()
    except UnicodeDecodeError:
        return Problem(INVALID_VALUE, f"the series id {show(key)} is not UTF-8: send keys as text")
    route = catalog.route(series)
    if route == NO_ROUTE:
        return Problem(
            NO_MODEL, f"no model serves series {show(series)}: publish one whose `series` matches it"
        )
    return route


def by_group(routes: Ints) -> Iterator[tuple[int, Index]]:
    """Each group's number, with the positions of its messages in order."""
    groups = routes >> GROUP_SHIFT
    if groups.min() == groups.max():
        members = [np.arange(len(groups))]
    else:
        order = np.argsort(groups, kind="stable")
        members = np.split(order, np.flatnonzero(np.diff(groups[order])) + 1)
    for positions in members:
        if (number := int(groups[positions[0]])) >= 0:
            yield number, positions
