"""The messages that every contender gets, and the results that it must give for them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from functools import cached_property
from typing import Any

import msgspec

from benchmarks import data
from benchmarks.measuring import DisagreementError, require_same
from streamfilter.engine import Catalog, Engine
from streamfilter.model.clock import Clock
from streamfilter.model.document import Document

START = datetime(2026, 1, 1)
MINUTE = timedelta(minutes=1)


@dataclass(frozen=True)
class Workload:
    """Each period has one reading of every series. `periods` is the most that will be asked for."""

    series: int
    periods: int
    documents: Sequence[Document] = field(default_factory=lambda: [Document(data.trend_model())])
    encoding: str = "msgpack"
    optional: tuple[str, ...] = ()  # fields that a result may lack

    @cached_property
    def keys(self) -> list[bytes]:
        return data.series_keys(self.series)

    @cached_property
    def y(self) -> data.Floats:
        return data.readings(self.periods, self.series)

    def messages(self, periods: range) -> Iterator[tuple[bytes, bytes]]:
        encode = getattr(msgspec, self.encoding).Encoder().encode
        for t in periods:
            yield from zip(self.keys, [encode({"t": t, "y": y}) for y in self.y[t].tolist()], strict=True)

    def decode(self, value: bytes) -> Any:
        return getattr(msgspec, self.encoding).decode(value)

    def check(self, who: str, results: Sequence[dict[str, Any]]) -> None:
        """Hold every field to what the engine makes of that series' whole history, in this process."""
        if not results:
            raise DisagreementError(f"{who} gave no results")
        for result in results:
            expected = self.result(result["series"], result["t"])
            for name in set(self.optional) - result.keys():
                del expected[name]
            if result.keys() != expected.keys():
                raise DisagreementError(f"{who} differs in the fields {result.keys() ^ expected.keys()}")
            for name, value in expected.items():
                if isinstance(value, list | float):
                    require_same(f"{name} from {who}", value, result[name], 1e-8)
                elif value != result[name]:
                    raise DisagreementError(f"{name} from {who} is {result[name]!r}, not {value!r}")

    @cached_property
    def _catalog(self) -> Catalog:
        return Catalog(self.documents)

    def result(self, series: str, last: int) -> Any:
        key = series.encode()
        history = self.y[: last + 1, self.keys.index(key)].tolist()
        rows = [{"t": t, "y": y} for t, y in enumerate(history)]
        return msgspec.msgpack.decode(Engine(self._catalog).process([key] * len(rows), rows).values[-1])


@dataclass(frozen=True)
class Dated(Workload):
    """Messages as people write them: JSON with spaces, ISO times and fields that no model reads."""

    documents: Sequence[Document] = field(
        default_factory=lambda: [Document(data.trend_model(), clock=Clock("1min"))]
    )
    encoding: str = "json"

    def messages(self, periods: range) -> Iterator[tuple[bytes, bytes]]:
        for t in periods:
            form = f'{{"site": "north", "y": %r, "unit": "kW", "t": "{START + t * MINUTE:%FT%TZ}"}}'.encode()
            yield from zip(self.keys, [form % y for y in self.y[t].tolist()], strict=True)

    def result(self, series: str, last: Any) -> Any:
        period = (datetime.fromisoformat(last.removesuffix("Z")) - START) // MINUTE
        history = self.y[: period + 1, self.keys.index(series.encode())].tolist()
        rows = [{"t": f"{START + t * MINUTE:%FT%TZ}", "y": y} for t, y in enumerate(history)]
        return msgspec.msgpack.decode(
            Engine(self._catalog).process([series.encode()] * len(rows), rows).values[-1]
        )
