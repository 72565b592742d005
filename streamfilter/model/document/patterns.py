"""Which document serves a series. A document's `series` is an id, or a pattern as in a shell."""

import fnmatch
import re
from collections.abc import Callable
from typing import Generic, TypeVar

Item = TypeVar("Item")

_WILDCARDS = frozenset("*?[")


def is_pattern(name: str, fitted_to: str | None = None) -> bool:
    """A model fitted to the series "cpu[0]" is for that id alone, though the id reads like a pattern."""
    return name != fitted_to and not _WILDCARDS.isdisjoint(name)


def covers(name: str, series: str) -> bool:
    """Whether `name` is this series' id, or a pattern that matches it."""
    return series == name or fnmatch.fnmatchcase(series, name)


class Router(Generic[Item]):
    """Items by id or pattern. An exact id wins, then the longest pattern, then the first in sort order."""

    def __init__(self) -> None:
        self.by_name: dict[str, Item] = {}
        self._patterns: dict[str, Callable[[str], object]] = {}
        self._ranked = True

    def put(self, name: str, item: Item, pattern: bool) -> None:
        self.pop(name)
        self.by_name[name] = item
        if pattern:
            self._patterns[name], self._ranked = re.compile(fnmatch.translate(name)).match, False

    def copy(self) -> "Router[Item]":
        other = Router[Item]()
        other.by_name, other._patterns, other._ranked = (
            self.by_name.copy(),
            self._patterns.copy(),
            self._ranked,
        )
        return other

    def pop(self, name: str) -> Item | None:
        self._patterns.pop(name, None)
        return self.by_name.pop(name, None)

    def find(self, series: str) -> Item | None:
        return self.by_name.get(self.name_for(series))

    def name_for(self, series: str) -> str:
        """The id or pattern that serves the series; its own id if there is none."""
        if series in self.by_name:
            return series
        if not self._ranked:
            ranking = sorted(self._patterns.items(), key=lambda pair: (-len(pair[0]), pair[0]))
            self._patterns, self._ranked = dict(ranking), True
        for name, matches in self._patterns.items():
            if matches(series):
                return name
        return series
