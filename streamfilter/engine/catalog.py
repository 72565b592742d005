"""The models in use, and which of them serves a series."""

import itertools
from collections.abc import Iterable, Iterator

from streamfilter.engine.decode.series_ids import by_precedence
from streamfilter.engine.form import Outline
from streamfilter.engine.model_group import ModelGroup, Settings, streamable_system
from streamfilter.model.columns import SeriesColumns
from streamfilter.model.document import Document
from streamfilter.model.document.patterns import Router
from streamfilter.model.document.ratios import with_usual_ratios

# A route names a series' model in one int64: the group's number, the model's place in the group, and in the
# lowest bit whether the model's end state is this series' own.
GROUP_SHIFT = 32
MODEL_MASK = (1 << GROUP_SHIFT) - 1
NO_ROUTE = -1


class Catalog:
    """Model documents by their `series`, which is an id or a pattern such as `pump-*`.

    An exact id wins, then the longest pattern, then the first in sort order. Engines that share a catalog
    see a change from their next batch on.

    Args:
        documents: The documents to `put`.

    Example:
        >>> from streamfilter.model.document import Document
        >>> level = sf.local_level().with_params({"obs_var": 1.0, "level_var": 0.1})
        >>> catalog = Catalog([Document(level, name="any"), Document(level, name="pump", series="pump-*")])
        >>> catalog.match("pump-7").name, catalog.match("fan").name
        ('pump', 'any')
    """

    def __init__(self, documents: Iterable[Document] = ()) -> None:
        self.generation = 0
        self._routes: Router[int] = Router()
        self._fitted_to: dict[str, str] = {}  # by pattern, the one series that its end state is for
        self._groups: dict[int, ModelGroup] = {}
        self._numbers: dict[Settings, int] = {}
        self._shared: set[int] = set()  # the groups that another catalog holds too
        self._next_number = itertools.count()
        for document in documents:
            self.put(document)

    def __len__(self) -> int:
        return len(self._routes.by_name)

    @property
    def has_alerts(self) -> bool:
        """Whether any model has."""
        return any(group.has_alerts for group in self._groups.values())

    @property
    def extras(self) -> set[str]:
        """What the models need kernels of its own for: "alerts", "lateness", "counter" (or `combine`)."""
        needs = {
            "alerts": self.has_alerts,
            "lateness": any(settings.lateness for settings in self._numbers),
            "counter": any(settings.schema.gathering for settings in self._numbers),
        }
        return {name for name, needed in needs.items() if needed}

    @property
    def most_results(self) -> int:
        """How many results one message can give, under any of the models."""
        return max((group.most_results for group in self._groups.values()), default=1)

    def draft(self) -> "Catalog":
        """A copy, in which to make many changes that `adopt` then puts in force at once."""
        self._shared = set(self._groups)
        draft = Catalog()
        draft._routes, draft._fitted_to = self._routes.copy(), self._fitted_to.copy()
        draft._groups, draft._numbers = self._groups.copy(), self._numbers.copy()
        draft._shared, draft._next_number = self._shared.copy(), self._next_number
        return draft

    def adopt(self, draft: "Catalog") -> None:
        """Take the documents of `draft` in place of one's own. That leaves it empty."""
        generation = self.generation + 1
        vars(self).update(vars(draft), generation=generation)
        vars(draft).update(vars(Catalog()), generation=draft.generation + 1)

    def put(self, document: Document, text: bytes | None = None) -> None:
        """Add a document, or replace the one with the same `series`.

        Args:
            document: A model with all its parameters. Under `adaptive`, variances have usual ratios.
            text: The JSON that the document was read from, which saves writing it again.

        Raises:
            InputError: No stream can run the model. Nothing has changed then.
        """
        if (complete := with_usual_ratios(document)) is not document:
            document, text = complete, None
        system = streamable_system(document)
        settings, text = Settings.of(document, system), text or document.to_json()
        number = self._numbers.get(settings)
        if number is None:
            number = self._numbers[settings] = next(self._next_number)
            self._groups[number] = ModelGroup(settings)
        route = number << GROUP_SHIFT | self._own(number).add(document, system, text) << 1
        name, end = document.series, document.end
        self.remove(name)
        self._routes.put(name, route | (end is not None and end.series == name), document.is_pattern)
        if end and document.is_pattern:
            self._fitted_to[name] = end.series
        self.generation += 1

    def remove(self, pattern: str) -> None:
        """Withdraw the document whose `series` is `pattern`, if any. Its series keep their states."""
        route = self._routes.pop(pattern)
        if route is None:
            return
        self._fitted_to.pop(pattern, None)
        number = route >> GROUP_SHIFT
        self._own(number).remove(_place(route))
        if not self._groups[number]:
            del self._numbers[self._groups.pop(number).settings]
        self.generation += 1

    def match(self, series: str | bytes) -> Document | None:
        """The document that serves the id `series`, or None."""
        route = self.route(series if isinstance(series, str) else series.decode(errors="replace"))
        return None if route == NO_ROUTE else self._document(route)

    def documents(self) -> list[Document]:
        """Every document, each parsed again. `versions` is the quick way to list a large fleet."""
        return [self._document(route) for route in self._routes.by_name.values()]

    def versions(self) -> Iterator[tuple[str, str, str]]:
        """The series pattern, name and version of every document."""
        for pattern, route in self._routes.by_name.items():
            group, place = self.group(route >> GROUP_SHIFT), _place(route)
            yield pattern, group.names[place], group.versions[place]

    def series_columns(self) -> tuple[SeriesColumns, ...]:
        """Where a message without a key may name its series."""
        return by_precedence(settings.series_column for settings in self._numbers) or ("series",)

    def outlines(self) -> set[Outline]:
        """The kinds of result that the models give."""
        return {settings.outline for settings in self._numbers}

    def route(self, series: str) -> int:
        """Where an engine finds the model of `series`; -1 if it has none."""
        name = self._routes.name_for(series)
        return self._routes.by_name.get(name, NO_ROUTE) | (self._fitted_to.get(name) == series)

    def group(self, number: int) -> ModelGroup:
        """The models that are stepped together, by the `number` in a route."""
        return self._groups[number]

    bank = group  # the name that the first release made public

    def _own(self, number: int) -> ModelGroup:
        if number in self._shared:
            self._shared.remove(number)
            self._groups[number] = self._groups[number].copy()
        return self._groups[number]

    def _document(self, route: int) -> Document:
        return self.group(route >> GROUP_SHIFT).document(_place(route))


def _place(route: int) -> int:
    return (route & MODEL_MASK) >> 1
