"""The model document, which is a model with everything a host needs to run it on a stream."""

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any, Self

from streamfilter.errors import FormatTooNewError, InputError
from streamfilter.limits import MAX_EMPTY_PERIODS, MAX_KEY_BYTES, MAX_LATENESS
from streamfilter.model.clock.clock import Clock
from streamfilter.model.clock.shifts import ClockShifts, clock_shifts
from streamfilter.model.columns import Columns, is_real, require_text
from streamfilter.model.document.alerts import ALERT_KEYS, TRIGGERS, checked_alerts
from streamfilter.model.document.counts import with_counts
from streamfilter.model.document.end import End
from streamfilter.model.document.gathering import Gathering
from streamfilter.model.document.patterns import is_pattern
from streamfilter.model.document.read_as import checked_read_as
from streamfilter.model.document.spec import KINDS, SPEC_KEYS, model_from_spec
from streamfilter.model.document.syntax import parse_json
from streamfilter.model.families.local_seasons import daily_seasons
from streamfilter.model.model import Model
from streamfilter.model.saving import (
    CLOCK_KEYS,
    DEFAULT_NAME,
    EVERY_SERIES,
    FORMAT,
    NEWEST_FORMAT,
    document_keys,
    encode,
    version_of,
)
from streamfilter.model.transforms import TRANSFORMS
from streamfilter.text import quoted, suggestion
from streamfilter.text.durations import SECOND

_BUILT_IN = ("local_level", "linear_trend", "structural")
SETTINGS: tuple[str, ...] = (
    "transform",
    "max_gap",
    "lateness",
    "outlier_threshold",
    "local_seasons",
    "adaptive",
    "combine",
    "counter",
)
SETTINGS += ALERT_KEYS
_OWN_KEYS = {"format", "version", "name", "series", "columns", *CLOCK_KEYS, *SETTINGS, "fit", "end"}
_ALL_KEYS = SPEC_KEYS.union(_OWN_KEYS)
_as_text = json.JSONEncoder(default=str).encode


@dataclass(frozen=True, eq=False)
class Document:
    """A model with all that a host needs to run it on a stream. With unknown parameters, it is a spec.

    Args:
        model: The model. Under a continuous `clock`, a built-in one is made continuous.
        name: Shown in results and metrics.
        series: The id, or the glob pattern, of the series that it serves.
        columns: Where a message has its time, values and regressors.
        clock: The grid of the times.
        transform: "log" to filter the logarithms of the values, or "log1p" those of 1 + each value.
        max_gap: The longest gap that is believed, in periods, or in seconds under continuous time.
            None leaves it to the clock.
        lateness: How many past periods a late or corrected reading may change.
        outlier_threshold: A reading with a smaller p-value does not move the state.
        fit: The statistics of the fit.
        end: Where the fitted history ended.
        local_seasons: Whether daily and weekly seasons follow the local clock when it changes. None is no,
            but leaves the choice to `fit`.
        read_as: How the history's file was written, by which later files are read where they leave a doubt.
        adaptive: Whether each series learns the scale and the tails of its own noise.
        combine: How the readings that fall within a period make its value: "mean", "sum", "min", "max",
            "last" or "count".
        counter: Whether the readings are a running total, whose increase per period is the value.
        alert_threshold: A reading with a smaller `rarity`, or without `adaptive` p-value, opens an alert.
        alert_hold: After so many periods, an anomaly's new level counts as normal. None is 60.
        alert_above: An estimate above this opens an alert.
        alert_below: Likewise, one below this.
        alert_ahead: So does a forecast that passes either within so many periods.
        silent_after: A series without a reading for so many periods opens an alert.

    Raises:
        InputError: A setting is out of range, or the columns, clock or end do not suit the model.

    Example:
        >>> from streamfilter.model.document import Document
        >>> Document.from_dict({"kind": "local_level", "params": {"obs_var": 4}}).model.param_names
        ['level_var']
    """

    model: Model
    name: str = DEFAULT_NAME
    series: str = EVERY_SERIES
    columns: Columns = field(default_factory=Columns)
    clock: Clock = field(default_factory=Clock)
    transform: str | None = None
    max_gap: int | float | None = None
    lateness: int = 0
    outlier_threshold: float | None = None
    fit: dict[str, Any] | None = None
    end: End | None = None
    local_seasons: bool | None = None
    read_as: Mapping[str, Any] = field(default_factory=dict)
    adaptive: bool = False
    combine: str | None = None
    counter: bool = False
    alert_threshold: float | None = None
    alert_hold: int | None = None
    alert_above: float | None = None
    alert_below: float | None = None
    alert_ahead: int | float | None = None
    silent_after: int | float | None = None

    def __post_init__(self) -> None:
        require_text("name", self.name, MAX_KEY_BYTES)
        require_text("series", self.series, MAX_KEY_BYTES)
        self._check_settings()
        self._set("read_as", checked_read_as(self.read_as))
        self._agree_on_time()
        if any(getattr(self, key) is not None for key in ALERT_KEYS):
            for key, value in checked_alerts(vars(self), self.clock.continuous).items():
                self._set(key, value)
        self._agree_on_columns()
        self.gathering.check(self.clock, self.transform, self.lateness)
        if self.end is not None and len(self.end.totals) not in (0, self.model.obs_dim * self.counter):
            self._set("end", replace(self.end, totals=()))
        if self.end is not None and self.end.learned and not self.adaptive:
            self._set("end", replace(self.end, learned=()))
        if self.end is not None and self.end.state.dim != self.model.state_dim:
            raise InputError(
                f"the end state has {self.end.state.dim} values but the model has "
                f"{self.model.state_dim} states; fit the model again, or remove the key 'end'"
            )

    @cached_property
    def version(self) -> str:
        """A hash of what decides the numbers in a result: not name, series or the fit's statistics."""
        end = self.end and [self.end.series, self.end.tick, self.end.state.to_dict(), *self.end.learned]
        if self.end and end:
            end += self.end.totals
        return version_of(self.model.to_spec(), self.columns, self.clock, end=end, **self._settings())

    @property
    def gathering(self) -> Gathering:
        """`combine` and `counter` together; false if neither is set."""
        return Gathering(self.combine, self.counter)

    @property
    def most_results(self) -> int:
        """How many results one message can give."""
        return 1 + max(self.lateness, MAX_EMPTY_PERIODS * self.gathering.adds_up)

    @property
    def gap_limit(self) -> int:
        """The longest gap that is believed, in ticks."""
        if self.max_gap is None:
            return self.clock.default_gap_limit
        return min(round(self.max_gap * (SECOND if self.clock.continuous else 1)), 2**62)

    @property
    def has_alerts(self) -> bool:
        """Whether any kind of alert is on."""
        return any(getattr(self, key) is not None for key in TRIGGERS)

    @property
    def season_shifts(self) -> ClockShifts | None:
        """The changes of the clocks that the model's seasons follow, or None."""
        shifts = clock_shifts(self.clock) if self.local_seasons else None
        return shifts if shifts and daily_seasons(self.model.family, shifts.day) else None

    @property
    def is_pattern(self) -> bool:
        """Whether `series` stands for many series, and is not the id that the model was fitted to."""
        return is_pattern(self.series, self.end.series if self.end else None)

    def replace(self, **changes: Any) -> Self:
        """A copy with `changes` to its arguments, checked again."""
        return replace(self, **changes)

    def to_dict(self) -> dict[str, Any]:
        """The document's keys, as plain data."""
        spec, settings = self.model.to_spec(), self._settings()
        keys = document_keys(self.version, spec, self.columns, self.clock, self.name, self.series, **settings)
        if self.read_as:  # every release takes any key under `fit`, and a worker has no use for this one
            keys["fit"] = (self.fit or {}) | {"read_as": self.read_as}
        elif self.fit is not None:
            keys["fit"] = self.fit
        if self.end is not None:
            keys["end"] = self.end.to_dict(self.clock)
        return keys

    def to_json(self) -> bytes:
        """One line of JSON."""
        return encode(self.to_dict())

    @classmethod
    def from_json(cls, data: bytes | str) -> Self:
        """As `from_dict`, from the JSON text `data`."""
        return cls.from_dict(parse_json(data))

    @classmethod
    def from_dict(cls, keys: object) -> Self:
        """The document with these `keys`. Its `version` is computed again, so an edit gives a new one.

        Raises:
            FormatTooNewError: A later release wrote it.
            InputError: A key is unknown or its value is wrong.
        """
        if not isinstance(keys, Mapping):
            raise InputError(
                f'a model document is a map such as {{"kind": "local_level"}}, not {quoted(keys)}'
            )
        _check_format(keys)
        _check_keys(keys)
        columns = _read_columns(keys.get("columns"))
        clock = _read_clock(keys)
        keys = with_counts(keys, clock.step)
        settings = {
            key: keys[key] for key in ("name", "series", "fit", *SETTINGS) if keys.get(key) is not None
        }
        if isinstance(fit := settings.get("fit"), dict) and "read_as" in fit:
            settings["fit"] = {key: value for key, value in fit.items() if key != "read_as"} or None
            settings["read_as"] = fit["read_as"]
        if type(settings.get("series")) is int:
            settings["series"] = str(settings["series"])
        model = _read_model({key: keys[key] for key in keys if key not in _OWN_KEYS}, columns, clock)
        end = None if keys.get("end") is None else End.from_dict(keys["end"])
        return cls(model, columns=columns, clock=clock, end=end, **settings)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Document) and self.to_json() == other.to_json()

    def __hash__(self) -> int:
        return hash((self.name, self.series, self.version))

    def _settings(self) -> dict[str, Any]:
        """Only those that are set, so that a setting added later leaves old versions as they are."""
        own, default = vars(self), vars(Document)
        return {key: own[key] for key in SETTINGS if own[key] != default[key]}

    def _set(self, key: str, value: object) -> None:
        object.__setattr__(self, key, value)

    def _check_settings(self) -> None:
        if self.transform not in TRANSFORMS:
            raise InputError(
                f'unknown transform {quoted(self.transform)}; use "log" or "log1p", or leave it out'
            )
        if not (is_real(self.lateness) and 0 <= self.lateness <= MAX_LATENESS and self.lateness % 1 == 0):
            raise InputError(
                f"lateness is {quoted(self.lateness)}; give a count of periods from 0 to {MAX_LATENESS}"
            )
        self._set("lateness", int(self.lateness))
        if (gap := self.max_gap) is not None:
            if not (is_real(gap) and 0 <= gap < 2**63 and (self.clock.continuous or gap % 1 == 0)):
                unit = "seconds" if self.clock.continuous else "whole periods"
                raise InputError(f"max_gap is {quoted(gap)}; give a number of {unit}, such as 1000")
            self._set("max_gap", float(gap) if gap % 1 else int(gap))
        if (threshold := self.outlier_threshold) is not None:
            if not (is_real(threshold) and 0 <= threshold < 1):
                raise InputError(
                    f"outlier_threshold is {quoted(threshold)}; give a probability, such as 0.001"
                )
            self._set("outlier_threshold", float(threshold) or None)
        for key, kinds in (("local_seasons", bool | None), ("adaptive", bool)):
            if not isinstance(getattr(self, key), kinds):
                raise InputError(f"{key} is {quoted(getattr(self, key))}; give true or false")
        if self.fit is not None and not isinstance(self.fit, dict):
            raise InputError("'fit' holds the statistics that fit writes, as a map; remove it")

    def _agree_on_time(self) -> None:
        if self.clock.continuous and not self.model.continuous:
            self._set("model", model_from_spec(self.model.to_spec() | {"continuous": True}))
        elif self.model.continuous and not self.clock.continuous:
            if self.clock.period is not None:
                raise InputError(
                    f'a continuous model has no period of {self.clock.period}; set period = "continuous"'
                )
            self._set("clock", replace(self.clock, period="continuous"))

    def _agree_on_columns(self) -> None:
        model = self.model
        columns = self.columns.with_regressors(model.exog_dim).with_inputs(model.control_dim)
        self._set("columns", columns)
        if len(columns.values) not in (1, model.obs_dim):
            raise InputError(
                f"the model observes {model.obs_dim} value(s) but {len(columns.values)} value columns are "
                "named; name one for each, or a single column that holds a list"
            )
        if len(columns.exog) != model.exog_dim:
            raise InputError(
                f"the model has {model.exog_dim} regressor(s) but {len(columns.exog)} exog columns are "
                "named; name one for each"
            )
        if len(columns.control) != model.control_dim:
            raise InputError(
                f"the model's `control` takes {model.control_dim} input(s) but columns.control names "
                f"{len(columns.control)}; name one for each"
            )


def _check_format(keys: Mapping[str, Any]) -> None:
    number = keys.get("format", FORMAT)
    if not is_real(number) or not number >= 1:
        raise InputError(f"format is {quoted(number)}, which no release writes; set format = {FORMAT}")
    if number > NEWEST_FORMAT:
        raise FormatTooNewError(
            f"the model document has format {quoted(number)} and this release reads up to {NEWEST_FORMAT}; "
            "upgrade streamfilter"
        )
    # No person writes the newer format, so what is unknown in it is a later release's and no typo.
    if number > FORMAT and (keys.get("kind") not in KINDS or keys.keys() - _ALL_KEYS):
        raise FormatTooNewError(
            f"the model document has format {quoted(number)}, with a key or kind that this release does not "
            "know; upgrade streamfilter"
        )


def _check_keys(keys: Mapping[str, Any]) -> None:
    for key in keys:
        if key in ("time", "values", "value"):
            raise InputError(f"{key!r} names a column; put it in the table [columns]")
        if key not in _ALL_KEYS:
            raise InputError(f"unknown key {quoted(key)}; {suggestion(str(key), sorted(_ALL_KEYS))}")
    # In TOML, a setting added at the end of the file lands in the last table.
    for table in ("columns", "params"):
        for key in keys[table] if isinstance(keys.get(table), dict) else ():
            if key in (*CLOCK_KEYS, *SETTINGS, "name", "kind", "season"):
                raise InputError(f"{key!r} is inside [{table}]; move it above the first table")


def _read_columns(table: object) -> Columns:
    if type(table) is dict:
        with suppress(TypeError, InputError):  # the error must quote the table as it was given
            return _shared_columns(*[(k, tuple(v) if type(v) is list else v) for k, v in table.items()])
    return Columns.from_dict(table)


@lru_cache(maxsize=256)
def _shared_columns(*items: tuple[str, object]) -> Columns:
    return Columns.from_dict(dict(items))


def _read_clock(keys: Mapping[str, Any]) -> Clock:
    given = {key: keys[key] for key in CLOCK_KEYS if keys.get(key) is not None}
    hashable = not any(isinstance(value, list | dict) for value in given.values())
    return _shared_clock(**given) if hashable else Clock(**given)


#: The documents of a fleet share one clock.
_shared_clock = lru_cache(maxsize=4096, typed=True)(Clock)


def _read_model(spec: dict[str, Any], columns: Columns, clock: Clock) -> Model:
    if clock.continuous:
        spec.setdefault("continuous", True)
    if spec.get("kind") in _BUILT_IN:
        if len(columns.values) > 1:
            spec.setdefault("dim", len(columns.values))
        if columns.exog and "fixed_exog" not in spec:
            spec.setdefault("exog", len(columns.exog))
        if columns.control:
            spec.setdefault("control", len(columns.control))
    if spec.get("kind") not in _BUILT_IN or not isinstance(params := spec.get("params"), dict):
        return model_from_spec(spec)
    return _unfitted(_as_text(spec | {"params": {}})).with_params(params)


@lru_cache(maxsize=256)
def _unfitted(structure: str) -> Model:
    """The documents of a fleet differ only in their parameters."""
    return model_from_spec(json.loads(structure))


def default_series(documents: Sequence[Document]) -> str | None:
    """The series of a row that names none: the one id that `documents` serve, their one name, or None."""
    first = documents[0]
    if len(documents) == 1 and not first.is_pattern:
        return first.series
    return first.name if all(document.name == first.name for document in documents) else None
