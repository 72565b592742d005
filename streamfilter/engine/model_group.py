"""Models that can be stepped in one batch: the same structure and settings, each with its own numbers."""

import copy
from collections import Counter
from dataclasses import dataclass
from functools import lru_cache
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from streamfilter.engine.decode.decoder import Decoder
from streamfilter.engine.decode.readings import Schema
from streamfilter.engine.form import Outline
from streamfilter.engine.layout import ENDLESS, NO_TICK, PERIOD, TICK, Index, Models, grow
from streamfilter.engine.state.alerts import ALERTS, NO_RULES, check_ahead, rules_of
from streamfilter.engine.state.gathered import Total, end_totals, largest_gathered
from streamfilter.engine.state.learned import is_sound, learned_size, unit_of
from streamfilter.engine.state.rows import Shape, shape_of
from streamfilter.engine.state.window import largest_record
from streamfilter.engine.time_rules import TimeRules
from streamfilter.errors import InputError
from streamfilter.kernels.layout import STATE, SYSTEM, Dims
from streamfilter.limits import MAX_OBS_DIM, MAX_RECORD_BYTES, MAX_STATE_DIM
from streamfilter.model.clock.shifts import clock_shifts
from streamfilter.model.columns import SeriesColumns
from streamfilter.model.document import Document
from streamfilter.model.document.document import SETTINGS
from streamfilter.model.document.gathering import Gathering
from streamfilter.model.families.local_seasons import shifted_design
from streamfilter.model.families.structural import StructuralFamily, Structure
from streamfilter.model.model import Model
from streamfilter.model.system import System

_LARGEST_VARIANCE = 1e300  # above this, packing itself must decide whether the matrices overflow


@dataclass(frozen=True)
class Settings:
    """All that the models of a group have in common."""

    shape: Shape
    outline: Outline
    schema: Schema
    series_column: SeriesColumns
    dims: Dims
    starts: bytes
    periods: int
    time_rules: TimeRules
    outlier_threshold: float
    controls: int
    local_seasons: bool
    adaptive: bool

    @property
    def lateness(self) -> int:
        return self.time_rules.lateness

    @classmethod
    def of(cls, document: Document, system: System) -> "Settings":
        """The documents of a fleet share theirs."""
        model = document.model
        if not isinstance(model.family, StructuralFamily):
            return cls._of(document, system)
        key: tuple[object, ...] = model.family, document.columns, document.clock, _all_settings(document)
        key += (type(document.clock.origin),)  # 0 equals 0.0, but times are spelled as the origin is
        if (known := _known_settings.get(key)) is None:
            if len(_known_settings) >= _MOST_KNOWN:
                _known_settings.clear()
            known = _known_settings[key] = cls._of(document, system)
        return known

    @classmethod
    def _of(cls, document: Document, system: System) -> "Settings":
        rules = TimeRules.of(document)
        return cls(
            shape_of(document),
            Outline.of(document),
            Schema.of(document),
            document.columns.series,
            system.dims,
            system.starts.astype(np.int64).tobytes(),
            ENDLESS if system.periods is None else system.periods,
            # A fresh start would put matrices that vary over time back to their first period.
            rules if len(system.starts) == 1 else rules._replace(bridge=ENDLESS),
            document.outlier_threshold or 0.0,
            document.model.control_dim,
            document.season_shifts is not None,
            document.adaptive,
        )


_known_settings: dict[object, Settings] = {}
_MOST_KNOWN = 256
_all_settings = attrgetter(*SETTINGS)


class _Stencil(NamedTuple):
    """Entry `entries[i]` of the system's row is parameter `parameters[i]`, and the rest never changes."""

    system: System
    entries: Index
    parameters: Index


@lru_cache(maxsize=64)
def _stencil(structure: Structure) -> _Stencil | None:
    """Found by packing two sets of distinct variances. None where they do more than fill in entries."""
    family = StructuralFamily(structure)
    if any(parameter.kind != "variance" for parameter in family.parameters):
        return None
    probes = [np.pi * scale * np.arange(1, len(family.parameters) + 1) ** 0.5 for scale in (1.0, 0.1)]
    first, second = (Model.of(family, probe).system for probe in probes)
    entries, parameters = np.nonzero(first.rows[0, :, None] == probes[0])
    stencil = _Stencil(first, entries, parameters)
    exact = np.array_equal(_fill(stencil, probes[1]).rows, second.rows)
    return stencil if exact and np.array_equal(first.initial, second.initial) else None


def _fill(stencil: _Stencil, values: np.ndarray) -> System:
    rows = stencil.system.rows.copy()
    rows[0, stencil.entries] = values[stencil.parameters]
    first = stencil.system
    return System(first.dims, rows, first.starts, first.periods, first.initial)


def system_of(model: Model) -> System:
    """`model.system` to the last bit, in a tenth of the time for most built-in models."""
    family = model.family
    stencil = _stencil(family.structure) if isinstance(family, StructuralFamily) else None
    if stencil and all(0 <= value < _LARGEST_VARIANCE for value in model.values.tolist()):
        return _fill(stencil, model.values)
    return model.system


def most_bytes(shape: Shape, dims: Dims, lateness: int, horizon: int, gathering: Gathering) -> int:
    """A bound on the size of a series' state record, while its time is not in doubt."""
    gathered = largest_gathered(dims, lateness, horizon) if gathering else 0
    return largest_record(shape, dims, lateness, horizon) + gathered


def check_learned(document: Document) -> None:
    """An InputError unless the kernels can take the `document`'s `end.learned`."""
    learned = document.end.learned if document.end else ()
    if learned and not (
        len(learned) == learned_size(document.model.obs_dim) and is_sound(np.array([learned]))
    ):
        raise InputError(
            f"end.learned of model {document.name!r} is damaged; fit it again, or remove that key"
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
    if document.lateness and (
        most_bytes(shape_of(document), model.family.dims, document.lateness, 0, document.gathering)
        > MAX_RECORD_BYTES
    ):
        raise InputError(
            f"with lateness = {document.lateness}, a state record of model {document.name!r} could pass "
            f"{MAX_RECORD_BYTES} bytes; lower lateness or make the model smaller"
        )
    check_learned(document)
    system = system_of(model)
    check_ahead(document, varies=len(system.starts) > 1)
    if model.continuous and len(system.rows) > 1:
        raise InputError(f"model {document.name!r} is continuous; give it matrices that do not vary")
    return system


class ModelGroup:
    """One row per model in each array. A document is kept as its JSON, a fraction of the object's size."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.decoder = Decoder(settings.schema)
        starts, width = np.frombuffer(settings.starts, np.int64).copy(), STATE.size(settings.dims)
        shifts = clock_shifts(settings.schema.clock) if settings.local_seasons else None
        shift_starts, each = (shifts.starts, shifts.shifts) if shifts else (starts[:0], starts[:0])
        distinct, shift_rows = np.unique(each, return_inverse=True)
        self._shifts = [(shifts.day, shift) for shift in distinct.tolist()] if shifts else []
        self.models = Models(
            np.zeros((0, len(self._shifts) or len(starts), SYSTEM.size(settings.dims))),
            starts,
            np.zeros((0, width)),
            np.zeros((0, width)),
            np.zeros((0, 2), np.int64),
            np.zeros(0),
            np.zeros((0, learned_size(settings.dims[1]) if settings.adaptive else 0)),
            shift_starts,
            shift_rows,
        )
        self.has_alerts = bool(settings.shape.place(ALERTS).stop)
        self.most_results = 1  # of one message
        self.alert_rules = np.zeros((0, len(NO_RULES)))
        self.names = np.empty(0, object)
        self.versions = np.empty(0, object)
        self.name_counts: Counter[str] = Counter()
        self.end_totals: dict[int, tuple[Total | None, ...]] = {}  # by place, under `counter`
        self._documents: list[bytes] = []
        self._free: list[int] = []

    def __len__(self) -> int:
        return len(self._documents) - len(self._free)

    def copy(self) -> "ModelGroup":
        other = copy.copy(self)
        other.models = Models(*(array.copy() for array in self.models))
        for name in ("alert_rules", "names", "versions", "name_counts", "end_totals", "_documents", "_free"):
            setattr(other, name, getattr(self, name).copy())
        return other

    def add(self, document: Document, system: System, text: bytes) -> int:
        """Returns the model's place, which it keeps until it is removed."""
        models, end = self.models, document.end
        place = self._free.pop() if self._free else len(self._documents)
        if place == len(self._documents):
            self._documents.append(b"")
        if place == len(self.names):
            for array in (models.rows, models.initial, models.end, models.end_at, self.names, self.versions):
                grow(array, place + 1)
            for array in (models.units, models.learned) if document.adaptive else ():
                grow(array, place + 1)
        self._documents[place], self.most_results = text, document.most_results
        models.rows[place], models.initial[place] = system.rows, system.initial
        for row, shift in zip(models.rows[place], self._shifts, strict=False):
            SYSTEM.view(row, "Z", system.dims)[:] = shifted_design(document.model.family, *shift)
        models.end_at[place, TICK] = NO_TICK if end is None else end.tick
        if end is not None:
            models.end[place] = end.state.vector()
            models.end_at[place, PERIOD] = end.state.period
        if end is not None and end.totals:
            self.end_totals[place] = end_totals(end)
        if document.adaptive:
            models.units[place], models.learned[place] = unit_of(system), (end and end.learned) or 0.0
        if self.has_alerts:
            grow(self.alert_rules, place + 1)
            self.alert_rules[place] = rules_of(document)
        self.names[place], self.versions[place] = document.name, document.version
        self.name_counts[document.name] += 1
        return place

    def remove(self, place: int) -> None:
        name = self.names[place]
        self.name_counts[name] -= 1
        if not self.name_counts[name]:
            del self.name_counts[name]
        self._documents[place] = b""
        self.end_totals.pop(place, None)
        self._free.append(place)

    def document(self, place: int) -> Document:
        return Document.from_json(self._documents[place])
