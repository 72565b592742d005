"""From series ids to their slots in the table, and to the groups of models that serve them."""

from collections.abc import Iterator

import numpy as np

from streamfilter.engine.catalog import GROUP_SHIFT, NO_ROUTE, Catalog
from streamfilter.engine.columns import taken
from streamfilter.engine.decode.values import invalid
from streamfilter.engine.layout import Index, Ints
from streamfilter.engine.outcome import NO_MODEL, TOO_LARGE
from streamfilter.engine.packed import Packed
from streamfilter.engine.state.table import SeriesTable
from streamfilter.errors import Problem, Problems
from streamfilter.limits import MAX_KEY_BYTES
from streamfilter.text import quoted


def find_slots(table: SeriesTable, ids: Packed, problems: Problems) -> Index:
    """An overlong id is not even stored. It shares the slot of the empty id, which never has a route."""
    slots = table.slots(ids)
    for position in np.flatnonzero(slots < 0).tolist():
        reason = f"the series id has {ids.lengths[position]} bytes; the limit is {MAX_KEY_BYTES}"
        problems.setdefault(position, Problem(TOO_LARGE, reason))
        slots[position] = table.slots([b""])[0]
    return slots


def find_routes(
    catalog: Catalog, table: SeriesTable, keys: list[bytes] | Packed, slots: Index, problems: Problems
) -> Ints:
    """The route of each message, or NO_ROUTE. Only a series that is new to this catalog is looked up."""
    routes = table.routes[slots] - 1
    if routes.min() != NO_ROUTE:
        return routes
    unknown = np.flatnonzero(routes == NO_ROUTE)
    _, firsts, inverse = np.unique(slots[unknown], return_index=True, return_inverse=True)
    found = [_route(catalog, key) for key in taken(keys, unknown[firsts])]
    numbers = [NO_ROUTE if isinstance(route, Problem) else route for route in found]
    routes[unknown] = np.array(numbers)[inverse]
    table.routes[slots[unknown]] = routes[unknown] + 1
    lost = routes[unknown] == NO_ROUTE
    for position, which in zip(unknown[lost].tolist(), inverse[lost].tolist(), strict=True):
        problems.setdefault(position, found[which])
    return routes


def _route(catalog: Catalog, key: bytes) -> int | Problem:
    if not key or len(key) > MAX_KEY_BYTES:  # an overlong id has its problem already
        return invalid("the series id is empty")
    try:
        series = key.decode()
    except UnicodeDecodeError:
        return invalid(f"the series id {quoted(key)} is not UTF-8: send keys as text")
    route = catalog.route(series)
    if route == NO_ROUTE:
        return Problem(
            NO_MODEL, f"no model serves series {quoted(series)}: publish one whose `series` matches it"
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
