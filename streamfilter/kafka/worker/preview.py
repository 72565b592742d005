"""What a publication that is still loading holds for a new series, so that it need not wait for the rest."""

from streamfilter.engine import Catalog
from streamfilter.errors import InputError
from streamfilter.kafka.models import ModelStore
from streamfilter.model.document import Document
from streamfilter.model.document.patterns import covers, is_pattern

_MOST_PATTERNS = 100  # each is tried on every new series


class Preview:
    """Of the records that a store has read but not loaded. `warm` names the optional kernels at hand."""

    def __init__(self, store: ModelStore, warm: set[str]) -> None:
        self.end = store.reader.position
        self._texts, self._versions, self._warm = store.unloaded(), store.versions, warm
        self._patterns = list(filter(is_pattern, self._texts))
        self._trial = Catalog()
        self._served: set[str] = set()

    def leaves_alone(self, series: str) -> bool:
        """Whether the series is sure to have the same model, or none, after the load."""
        if series in self._texts:
            return series in self._served
        return len(self._patterns) <= _MOST_PATTERNS and not any(covers(p, series) for p in self._patterns)

    def serve(self, series: str, catalog: Catalog) -> Document | None:
        """Put the series' own new document in the catalog, if it has one that can be used at once.

        A pattern would also change the series that are under way.
        """
        offset, text = self._texts.get(series, (-1, None))
        newest = next(reversed(self._versions.get(series, {}).values()), None)
        if not (text and newest and newest.offset == offset):  # it has none, or that was withdrawn
            return None
        try:
            self._trial.put(document := Document.from_json(text), text)
        except InputError:  # the load reports it, and finds the version to fall back on
            return None
        needs = self._trial.extras
        self._trial.remove(document.series)
        if document.series != series or document.is_pattern or needs - self._warm:
            return None
        catalog.put(document, text)
        self._served.add(series)
        return document
