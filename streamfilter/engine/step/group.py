"""Models that can be stepped in one batch: the same structure and settings, each with its own numbers."""

import hashlib
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import msgspec
import numpy as np

from streamfilter.engine.decode.readings import Decoder, Schema
from streamfilter.engine.state.growth import grow
from streamfilter.engine.state.window import largest_record
from streamfilter.engine.step.layout import NO_TICK, PERIOD, TICK, Models
from streamfilter.engine.step.packing import system_of
from streamfilter.errors import InputError
from streamfilter.kernels.layout import STATE, SYSTEM, Dims
from streamfilter.limits import MAX_OBS_DIM, MAX_RECORD_BYTES, MAX_STATE_DIM
from streamfilter.model.document import Document
from streamfilter.model.family import Family
from streamfilter.model.system import System

ENDLESS = 2**63 - 1


class Shape(NamedTuple):
    """What a stored state means. A series keeps its state under any model of the same shape."""

    state_dim: int
    layout: bytes  # a digest of the states' names
    transform: str | None
    period: str | None


@lru_cache(maxsize=256)
def _layout(family: Family) -> bytes:
    return hashlib.sha256(msgspec.msgpack.encode(list(family.state_names))).digest()[:6]


def shape_of(document: Document) -> Shape:
    model = document.model
    return Shape(model.state_dim, _layout(model.family), document.transform, document.clock.period)


@dataclass(frozen=True)
class Settings:
    """All that the models of a bank have in common."""

    shape: Shape
    schema: Schema
    series_column: str
    dims: Dims
    starts: bytes
    periods: int
    gap_limit: int
    lateness: int
    outlier_threshold: float

    @classmethod
    def of(cls, document: Document, system: System) -> "Settings":
        return cls(
            shape_of(document),
            Schema.of(document),
            document.columns.series,
            system.dims,
            system.starts.astype(np.int64).tobytes(),
            ENDLESS if system.periods is None else system.periods,
            document.gap_limit,
            document.lateness,
            document.outlier_threshold or 0.0,
        )


def streamable_system(document: Document) -> System:
    """The model as the kernels take it, or an InputError that says why no stream can run it."""
    model = document.model
    for what, size, limit in (
        ("states", model.state_dim, MAX_STATE_DIM),
        ("observed values", model.obs_dim, MAX_OBS_DIM),
    ):
        if size > limit:
            raise InputError(
                f"model {document.name!r} has {size} {what} and a stream takes up to {limit}; "
                "make it smaller, for a long season with fewer harmonics"
            )
    if largest_record(model.family.dims, document.lateness, 0) > MAX_RECORD_BYTES:
        raise InputError(
            f"with lateness = {document.lateness}, a state record of model {document.name!r} could pass "
            f"{MAX_RECORD_BYTES} bytes; lower lateness or make the model smaller"
        )
    system = system_of(model)
    if model.continuous and len(system.rows) > 1:
        raise InputError(f"model {document.name!r} is continuous; give it matrices that do not vary")
    return system


class Bank:
    """One row per model in each array. A document is kept as its JSON, a fraction of the object's size."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.decoder = Decoder(settings.schema)
        starts, width = np.frombuffer(settings.starts, np.int64).copy(), STATE.size(settings.dims)
        self.models = Models(
            np.zeros((0, len(starts), SYSTEM.size(settings.dims))),
            starts,
            np.zeros((0, width)),
            np.zeros((0, width)),
            np.zeros((0, 2), np.int64),
        )
        self.names = np.empty(0, object)
        self.versions = np.empty(0, object)
        self.name_counts: dict[str, int] = {}
        self._documents: list[bytes] = []
        self._free: list[int] = []

    def __len__(self) -> int:
        return len(self._documents) - len(self._free)

    def add(self, document: Document, system: System, text: bytes) -> int:
        models, end = self.models, document.end
        if self._free:
            place = self._free.pop()
        else:
            place = len(self._documents)
            self._documents.append(b"")
            if place == len(self.names):
                for array in (
                    models.rows,
                    models.initial,
                    models.end,
                    models.end_at,
                    self.names,
                    self.versions,
                ):
                    grow(array, place + 1)
        self._documents[place] = text
        models.rows[place], models.initial[place] = system.rows, system.initial
        models.end_at[place, TICK] = NO_TICK if end is None else end.tick
        if end is not None:
            models.end[place] = end.state.vector("standard" if end.state.factor is None else "square_root")
            models.end_at[place, PERIOD] = end.state.period
        self.names[place], self.versions[place] = document.name, document.version
        self.name_counts[document.name] = self.name_counts.get(document.name, 0) + 1
        return place

    def remove(self, place: int) -> None:
        name = self.names[place]
        self.name_counts[name] -= 1
        if not self.name_counts[name]:
            del self.name_counts[name]
        self._documents[place] = b""
        self._free.append(place)

    def document(self, place: int) -> Document:
        return Document.from_json(self._documents[place])
