"""Finding the rows inside a JSON document: a list of objects, or a list for each column."""

from collections.abc import Iterator
from typing import Any

from streamfilter.errors import InputError
from streamfilter.tables.header import TIME_NAMES, count_names, listing
from streamfilter.tables.options import Wanted
from streamfilter.text.dates import is_date
from streamfilter.text.numbers import is_number

Records = list[dict[str, Any]]
_DEPTH = 6
_LEAST_EPOCH = 3e8  # 1979, in seconds


def _heads(names: tuple[str, ...]) -> list[str]:
    """The names, and the first step of those that are paths."""
    return [*names, *(name.partition(".")[0] for name in names)]


def _is_timed(record: dict[str, Any], wanted: Wanted) -> bool:
    return bool(count_names(list(record), (*wanted.times, *TIME_NAMES))) or any(map(is_date, record.values()))


def _from_columns(node: dict[str, Any], wanted: Wanted) -> Records:
    """Lists of one length are columns if one holds times. Otherwise they may be the vectors of a message."""
    lists = {name: cells for name, cells in node.items() if isinstance(cells, list) and cells}
    names = lists.pop("columns", [])
    for rows in lists.values() if names and all(isinstance(name, str) for name in names) else ():
        if all(isinstance(row, list) and len(row) == len(names) for row in rows):
            index = node.get("index")  # as pandas writes it
            records = [dict(zip(names, row, strict=True)) for row in rows]
            if isinstance(index, list) and len(index) == len(rows):
                return [{"index": label} | record for label, record in zip(index, records, strict=True)]
            return records
    lists = {name: cells for name, cells in lists.items() if not isinstance(cells[0], dict)}
    times = [cells for name, cells in lists.items() if _is_timed({name: cells[0]}, wanted)]
    lists = {name: cells for name, cells in lists.items() if times and len(cells) == len(times[0])}
    across = zip(*lists.values(), strict=True) if len(lists) > 1 else ()
    return [dict(zip(lists, row, strict=True)) for row in across]


def _from_pairs(node: Any, wanted: Wanted) -> Records:
    """Rows with no names: a list of [time, value], or a map from dates to values or objects."""
    pairs = list(node.items()) if isinstance(node, dict) else node if isinstance(node, list) else []
    if not pairs or not all(isinstance(p, list | tuple) and len(p) == 2 and _is_stamp(p[0]) for p in pairs):
        return []
    time, value = wanted.time or "t", wanted.values[0] if len(wanted.values) == 1 else "y"
    return [{time: stamp} | (cell if isinstance(cell, dict) else {value: cell}) for stamp, cell in pairs]


def _is_stamp(cell: Any) -> bool:
    return is_date(cell) or (isinstance(cell, int | float) and cell > _LEAST_EPOCH)


def _tables(node: Any, wanted: Wanted, path: tuple[str, ...] = ()) -> Iterator[tuple[str, Records]]:
    """Each table with the dotted path to it."""
    if len(path) > _DEPTH:
        return
    if records := _from_pairs(node, wanted):
        yield ".".join(path), records
    elif isinstance(node, dict):
        if records := _from_columns(node, wanted):
            yield ".".join(path), records
            if "columns" in node:  # its lists have names, and are no bare pairs
                return
        series = wanted.series or ""
        shared = {series: node[series]} if isinstance(node.get(series), str) else {}
        for key, inner in node.items():
            for where, records in _tables(inner, wanted, (*path, key)) if key != "future" else ():
                yield where, [shared | record for record in records] if shared else records
    elif isinstance(node, list) and node and all(isinstance(item, dict) for item in node):
        inside = list(_tables(node[0], wanted, (*path, "0"))) if len(node) == 1 else []
        yield from inside or [(".".join(path), node)]
    elif isinstance(node, list) and not path:  # such as [{"page": 1}, [rows]]
        for place, inner in enumerate(node):
            if isinstance(inner, list):
                yield from _tables(inner, wanted, (str(place),))


def wraps_rows(document: Any, wanted: Wanted) -> bool:
    """Whether an object is no message itself, but holds rows with the wanted values."""
    values = _heads(wanted.values or ("y",))
    if count_names(list(document), values) and not _from_columns(document, wanted):
        return False
    tables = _tables(document, wanted)
    return any(count_names(list(rows[0]), values) or not wanted.values for _, rows in tables)


def find_rows(name: str, document: Any, wanted: Wanted, asked: str | None) -> tuple[str, Records]:
    """The path to the rows, and the rows. `asked` is the path that the user gave."""
    if isinstance(document, list) and all(isinstance(item, dict) for item in document):
        if len(document) != 1 or not wraps_rows(document[0], wanted):
            return "", document
    elif isinstance(document, dict) and count_names(list(document), _heads(wanted.values)):
        return "", _from_columns(document, wanted) or [document]
    tables = dict(_tables(document, wanted))
    if not tables:
        raise InputError(f'{name} must hold only objects such as {{"t": 1, "y": 2.5}}, or a list of them')

    def merit(records: Records) -> tuple[int, bool, bool]:
        first = records[0]
        numeric = any(is_number(cell) for record in records[:20] for cell in record.values())
        return count_names(list(first), _heads(wanted.values)), _is_timed(first, wanted), numeric

    merits = {path: merit(records) for path, records in tables.items()}
    best = [
        path for path in tables if (merits[path] == max(merits.values()) if asked is None else path == asked)
    ]
    if len(best) != 1:
        raise InputError(f"{name} has rows under the keys {listing(best or tables)}; choose one with --sheet")
    return best[0], tables[best[0]]
