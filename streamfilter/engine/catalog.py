"""The models in use, and which of them serves a series."""

import fnmatch
import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from streamfilter.engine.model_group import ModelGroup, Settings, streamable_system
from streamfilter.model.document import Document

# A route names a series' model in one int64: the group's number, the model's place in the group, and in the
# lowest bit whether the model's end state is this series' own.
GROUP_SHIFT = 32
MODEL_MASK = (1 << GROUP_SHIFT) - 1
NO_ROUTE = -1


class _Glob(NamedTuple):
    matches: Callable[[str], object]
    route: int
    end_series: str | None


class Catalog:
    """Documents by their `series`. An exact id wins, then the longest pattern, then the first in sort order.

    Engines that share a catalog see a change from their next batch on.
    """

    def __init__(self, documents: Iterable[Document] = ()) -> None:
        self.generation = 0
        self._routes: dict[str, int] = {}
        self._globs: dict[str, _Glob] = {}
        self._ranked: list[_Glob] | None = None
        self._groups: dict[int, ModelGroup] = {}
        self._numbers: dict[Settings, int] = {}
        self._series_columns: Counter[str] = Counter()
        self._next_number = itertools.count()
        for document in documents:
            self.put(document)

    def __len__(self) -> int:
        return len(self._routes)

    def put(self, document: Document, text: bytes | None = None) -> None:
        """Add a document, or replace the one for the same series. After an InputError nothing has changed.

        `text` is the JSON that the document was read from, which saves writing it again.
        """
        system = streamable_system(document)
        settings, text = Settings.of(document, system), text or document.to_json()
        number = self._numbers.get(settings)
        if number is None:
            number = self._numbers[settings] = next(self._next_number)
            self._groups[number] = ModelGroup(settings)
            self._series_columns[settings.series_column] += 1
        route = number << GROUP_SHIFT | self._groups[number].add(document, system, text) << 1
        pattern, end_series = document.series, document.end.series if document.end else None
        self.remove(pattern)
        self._routes[pattern] = route | (end_series == pattern)
        if document.is_pattern:
            self._globs[pattern] = _Glob(re.compile(fnmatch.translate(pattern)).match, route, end_series)
            self._ranked = None
        self.generation += 1

    def remove(self, pattern: str) -> None:
        """Withdraw the document with this `series`, if there is one. Its series keep their states."""
        route = self._routes.pop(pattern, None)
        if route is None:
            return
        if self._globs.pop(pattern, None):
            self._ranked = None
        number = route >> GROUP_SHIFT
        self._groups[number].remove(_place(route))
        if not self._groups[number]:
            settings = self._groups.pop(number).settings
            del self._numbers[settings]
            self._series_columns[settings.series_column] -= 1
        self.generation += 1

    def match(self, series: str | bytes) -> Document | None:
        route = self.route(series if isinstance(series, str) else series.decode(errors="replace"))
        return None if route == NO_ROUTE else self._document(route)

    def documents(self) -> list[Document]:
        """Every document, each parsed again. `versions` is the quick way to list a large fleet."""
        return [self._document(route) for route in self._routes.values()]

    def versions(self) -> Iterator[tuple[str, str, str]]:
        """The series pattern, name and version of every document."""
        for pattern, route in self._routes.items():
            group, place = self.group(route >> GROUP_SHIFT), _place(route)
            yield pattern, group.names[place], group.versions[place]

    def series_columns(self) -> tuple[str, ...]:
        """Where a message without a key may name its series."""
        return tuple(sorted(+self._series_columns)) or ("series",)

    def route(self, series: str) -> int:
        route = self._routes.get(series)
        if route is not None:
            return route
        if self._ranked is None:
            self._ranked = [self._globs[key] for key in sorted(self._globs, key=lambda key: (-len(key), key))]
        for glob in self._ranked:
            if glob.matches(series):
                return glob.route | (glob.end_series == series)
        return NO_ROUTE

    def group(self, number: int) -> ModelGroup:
        return self._groups[number]

    bank = group  # the name that the first release made public

    def _document(self, route: int) -> Document:
        return self.group(route >> GROUP_SHIFT).document(_place(route))


def _place(route: int) -> int:
    return (route & MODEL_MASK) >> 1
