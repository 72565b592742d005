"""From the options of `fit`, a spec and the data to series, and a document yet to be estimated."""

import re
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from offline.commands.common import report_failures
from offline.data.tables import Fleet, LoadedTable, load_table, split_by_series
from offline.estimation.selection.seasons import spans_two_cycles
from streamfilter.errors import InputError
from streamfilter.kernels.layout import Array
from streamfilter.model.clock import Clock, infer_clock
from streamfilter.model.clock.shifts import clock_shifts, lacks_zone
from streamfilter.model.clock.within import lie_on_grid, on_round_times
from streamfilter.model.document import Columns, Document, read_documents
from streamfilter.model.document.alerts import ALERT_KEYS
from streamfilter.model.document.patterns import covers
from streamfilter.model.families.structural import linear_trend
from streamfilter.model.model import Model
from streamfilter.tables import ReadOptions, Table, Wanted, open_table
from streamfilter.tables.formats import display_name, local_copy
from streamfilter.tables.header import find_column, folded, listing
from streamfilter.tables.layout import EXTRAS, free_time_name, times_across
from streamfilter.terminal import note
from streamfilter.text import suggestion
from streamfilter.text.durations import DAY, season_of

_TRENDS = {"local_level": "level", "linear_trend": "linear", "structural": "linear"}
# In days, business days and months.
_USUAL_SEASONS: dict[str, tuple[float, ...]] = {"d": (7, 365.25), "b": (5,), "mo": (12,)}


@dataclass(frozen=True)
class Structure:
    """The options that say which model to fit."""

    kind: str | None
    seasons: tuple[float | str, ...]
    harmonics: tuple[int, ...]
    spec: Path | None

    @property
    def takes_usual_season(self) -> bool:
        return self.kind == "structural" and not self.seasons

    def seasons_on(self, clock: Clock) -> tuple[float, ...]:
        """In that clock's periods."""
        return tuple(season_of(each, clock.step) for each in self.seasons)


@dataclass(frozen=True)
class Request(Structure):
    """The options of `streamfilter fit`."""

    out: str
    report: Path | None
    name: str | None
    time: str | None
    values: tuple[str, ...]
    exog: tuple[str, ...]
    control: tuple[str, ...]
    by: tuple[str, ...]
    pooled: bool
    log: bool
    log1p: bool
    no_log: bool
    adaptive: bool | None
    period: str | None
    combine: str | None
    counter: bool
    timezone: str | None
    epoch_unit: str | None
    lateness: int | str | None
    outlier_threshold: float | None
    max_gap: float | str | None
    alert_threshold: float | None
    alert_hold: float | str | None
    alert_above: float | None
    alert_below: float | None
    alert_ahead: float | str | None
    silent_after: float | str | None
    skip_bad_rows: bool
    starts: int | None
    seed: int
    workers: int | None
    verbose: str


def read_spec(request: Structure) -> Document | None:
    if (request.kind is None) == (request.spec is None):
        raise InputError("give either --model (auto chooses one for you) or --spec FILE")
    if request.harmonics and (request.kind == "auto" or len(request.harmonics) != len(request.seasons)):
        raise InputError("give --harmonics once for each --season, and with a --model other than auto")
    if request.spec is None:
        return None
    if request.seasons:
        raise InputError(f"--season goes with --model; with --spec, set `season` in {request.spec}")
    documents = read_documents(request.spec)
    if len(documents) != 1:
        raise InputError(
            f"{request.spec} holds {len(documents)} models; --spec takes a file with one, and no [[override]]"
        )
    return documents[0]


def read_data(
    data: str, reading: ReadOptions, request: Request, spec: Document | None
) -> tuple[LoadedTable, Document]:
    name, clock = display_name(data), given_clock(request, spec)
    named = named_columns(request, spec)
    with ExitStack() as stack:
        path = local_copy(data, stack, reading)
        with open_table(path, replace(reading, wide=False), named, name=name) as table:
            columns, read_as = choose_columns(table, named, request, reading.wide)
        if inputs := input_columns(request, spec):
            columns = replace(columns, exog=columns.exog[: -len(inputs)], control=inputs)
        if request.epoch_unit and not reading.date_format:  # the numbers are epoch times, and no packed dates
            read_as = {**read_as, "date_format": "number"}
        periods = (clock.period,) if clock.period else ()
        wanted = replace(named, time=columns.time, values=columns.values, periods=periods, read_as=read_as)
        wanted = replace(wanted, totals=request.counter or bool(spec and spec.counter))
        records = load_table(path, name, reading, wanted, columns, note)
    if not records.lines:
        line, _, reason = records.bad_rows[0]
        raise InputError(f"{name} has no row that can be used; line {line}: {reason}")
    combines = bool(request.combine or (spec and spec.combine))
    if combines and not records.timed:
        raise InputError(f"--combine needs times, but {name} has none; name their column with --time")
    clock = find_clock(records, clock, request, combines)
    return records, build_template(request, spec, columns, clock, records)


def observed_series(records: LoadedTable, document: Document, request: Request) -> Fleet:
    """Histories up to their last value, so that the stream may bring the periods after it."""
    in_file = any(records.series)

    def document_of(series: str) -> Document | None:
        return document if covers(document.series, series) or not in_file else None

    if request.pooled and not in_file:
        raise InputError("--pooled is for several series; name their column with --by, or add --wide")
    fleet = split_by_series(records, document_of, document.name, request.skip_bad_rows, note)
    for series, history in list(fleet.histories.items()):
        fleet.histories[series] = history.take(slice(history.observed_until))
        if not history.observed_until:
            del fleet.histories[series]
            fleet.failures[series] = f"{records.name}: every value is missing; check --value"
    if not fleet.histories:
        report_failures(fleet.failures, 0)
        raise InputError(
            f"{records.name} has no usable rows of the series '{document.series}'; check the spec"
        )
    return fleet


def input_columns(request: Request, spec: Document | None) -> tuple[str, ...]:
    return request.control or (spec.columns.control if spec else ())


def named_columns(request: Request, spec: Document | None) -> Wanted:
    """The columns that the user has named. A spec's defaults leave the choice open."""
    given = spec.columns if spec else Columns()
    by = tuple(dict.fromkeys(request.by)) or given.series_names
    return Wanted(
        time=request.time or (given.time if given.time != "t" else None),
        values=request.values or (given.values if given.values != ("y",) else ()),
        exog=(*(request.exog or given.exog), *input_columns(request, spec)),
        series="/".join(by),
        series_parts=by if by[1:] else (),
        required=(),
        read_as=spec.read_as if spec else {},
    )


def choose_columns(
    table: Table, named: Wanted, request: Request, wide: bool
) -> tuple[Columns, Mapping[str, Any]]:
    """The time and value columns, also those not named if the file leaves no doubt, and how to read them."""
    if set(table.kinds().values()) <= {"empty"}:
        raise InputError(f"{table.name} has no rows of data; check that it is the right file")

    def column(name: str | None) -> str | None:
        return find_column(table.name, table.columns, name) if name else None

    for name in [*named.exog, *named.series_parts] + (
        [] if wide else [named.time, *request.by, *named.values]
    ):
        # A path may lead into a list, and a long table has its variables' names among its cells.
        stacked = name in (*named.values, *named.exog) and "text" in table.kinds().values()
        if name and not column(name) and not column(re.sub(r"\.\d+(\..*)?$", "", name)) and not stacked:
            raise InputError(f"{table.name} has no column '{name}'; {suggestion(name, table.columns[:30])}")
    taken = {column(name) for name in (*named.names, *EXTRAS)}
    kinds = {name: kind for name, kind in table.kinds().items() if name not in taken}
    if named.time:
        found, parts = (
            column(named.time),
            table.time_parts(column(named.time) or "") if column(named.time) else {},
        )
    else:
        found, parts = table.guess_time(kinds, needs_values=not named.values)
    time = named.time or ("t" if found and found == column("t") else found)
    if "year" in parts:  # a message's year or month alone must not pass for its time
        time = free_time_name((*table.columns, *named.values))
    rest = {name: kind for name, kind in kinds.items() if name != found and name not in parts.values()}
    dates = [name for name, kind in rest.items() if kind == "date"]
    if time is None and dates:
        raise InputError(f"{table.name} has dates in the columns {listing(dates)}; choose one with --time")
    spread = wide or table.has_months_across(found)
    values = named.values or (("y",) if spread or column("y") else (_only_numbers(table.name, rest),))
    if time is None and not (wide and len(times_across(list(rest), rest, request.by)) > 1):
        note(f"{table.name} has no time column that is known, so each row is the next step (see --time)")
    guessed = [f"time from '{time}'"] if found and not named.time and time != "t" else []
    guessed += [f"values from '{values[0]}'"] if values not in (named.values, ("y",)) else []
    if guessed:
        note(f"{table.name}: taking {' and '.join(guessed)}")
    unused = next(name for name in ("t", "time", "step", "t_") if name not in (*values, *named.exog))
    columns = Columns(time or unused, values, named.exog, named.series_parts or named.series or "series")
    if time is None and column(unused) in kinds:  # a column T that is no time
        return columns, {**named.read_as, "time_columns": {}}
    return columns, named.read_as


def _only_numbers(name: str, kinds: dict[str, str]) -> str:
    numbers = [column for column, kind in kinds.items() if kind == "number"]
    # Unnamed row numbers, as pandas and R write them, are not data.
    named = [column for column in numbers if folded(column) not in ("column1", "rownames", "index")]
    if len(named or numbers) == 1:
        return (named or numbers)[0]
    if numbers:
        raise InputError(
            f"{name} has numbers in the columns {listing(numbers)}; choose with --value, "
            "or add --wide if each is a series"
        )
    raise InputError(
        f"{name} has no column of numbers to fit, only {listing(kinds) or 'times'}; name it with --value"
    )


def given_clock(request: Request, spec: Document | None) -> Clock:
    """What is known of the clock before the data are read."""
    clock = spec.clock if spec else Clock()
    if request.period and Clock(request.period).period != clock.period:
        clock = replace(clock, period=request.period, origin=None)
    return replace(
        clock, timezone=request.timezone or clock.timezone, epoch_unit=request.epoch_unit or clock.epoch_unit
    )


def find_clock(records: LoadedTable, given: Clock, request: Request, combines: bool) -> Clock:
    if not records.timed:
        if given.period is not None:
            raise InputError(
                f"a period needs times, but {records.name} has none; name their column with --time"
            )
        return given
    if given.origin is not None:
        return given
    unit = request.epoch_unit or (given.epoch_unit if given.epoch_unit != "s" else None)
    cells = records.times
    rows = [row for row, time in enumerate(cells) if time is not None]
    times, series = [cells[row] for row in rows], [records.series[row] for row in rows]
    try:
        clock = infer_clock(times, given.period, given.timezone, unit, series if any(series) else None)
    except InputError as error:
        raise InputError(f"{records.name}: {error}") from None
    if combines and clock.period is not None and not clock.continuous:
        clock = on_round_times(clock, times) if given.period or not lie_on_grid(clock, times) else clock
    if clock.period is not None:
        note(clock.describe())
    if (
        not request.timezone
        and request.kind not in ("local_level", "linear_trend")
        and lacks_zone(clock, times)
    ):
        note("The times have offsets. If their clocks change, give --timezone, so that daily seasons follow.")
    return clock


def usual_seasons(clock: Clock) -> tuple[float, ...]:
    """The cycles of the calendar that data on this clock may follow, the likeliest first."""
    step = clock.step
    if step.days:
        return (12 * len(step.days),)
    if step.unit == "us":
        return tuple(days * DAY / step.size for days in (1, 7) if days * DAY >= 2 * step.size)
    cycles = _USUAL_SEASONS.get(step.unit, ())
    return tuple(round(each / step.size, 2) for each in cycles if each >= 2 * step.size)


def carried_seasons(clock: Clock, y: Array) -> tuple[float, ...]:
    """The usual seasons that the history y (n, p) is long enough for."""
    return tuple(each for each in usual_seasons(clock) if spans_two_cycles(~np.isnan(y).all(axis=1), each))


def without_season(document: Document) -> Model:
    """What `--model structural` comes to for a history that cannot carry the calendar's season."""
    model = document.model
    return linear_trend(model.obs_dim, exog=model.exog_dim, control=len(document.columns.control))


def build_template(
    request: Request, spec: Document | None, columns: Columns, clock: Clock, records: LoadedTable
) -> Document:
    """Under `--model auto`, the model is a stand-in of the right size."""
    if request.log and request.log1p:
        raise InputError("give --log or --log1p, not both")
    if request.no_log and (request.log or request.log1p):
        raise InputError("--no-log goes with neither --log nor --log1p")
    keys = spec.to_dict() if spec else structure_keys(request, clock)
    if spec is not None and not spec.model.param_names:
        note(f"{request.spec} gives every parameter, so none is estimated; remove those to be fitted from it")
    for key in ("version", "fit", "end", "period", "timezone", "epoch_unit", "origin"):
        keys.pop(key, None)
    if keys["kind"] in _TRENDS:
        keys["dim"] = len(columns.values) if len(columns.values) > 1 else records.width(columns.values[0])
        if "fixed_exog" not in keys:
            keys["exog"] = len(columns.exog)
        keys["control"] = len(columns.control)
    settings = {
        "name": request.name,
        "transform": "log" if request.log else "log1p" if request.log1p else None,
        "adaptive": True if request.adaptive is None and request.kind == "auto" else request.adaptive,
        "combine": request.combine,
        "counter": request.counter or None,
        "lateness": request.lateness,
        "outlier_threshold": request.outlier_threshold,
        "max_gap": request.max_gap,
        **{key: getattr(request, key) for key in ALERT_KEYS},
        **{key: getattr(clock, key) for key in ("period", "timezone", "epoch_unit", "origin")},
    }
    keys |= {key: value for key, value in settings.items() if value is not None}
    if "local_seasons" not in keys and _clocks_will_change(clock):
        keys["local_seasons"] = True
    document = Document.from_dict(keys | {"columns": columns.to_dict(), "fit": {"read_as": records.read_as}})
    return document if request.kind == "auto" else with_model(document, document.model)


def _clocks_will_change(clock: Clock) -> bool:
    shifts = clock_shifts(clock)
    return bool(shifts and clock.origin is not None and shifts.starts[-1] > clock.ticks([clock.origin])[0][0])


def with_model(template: Document, model: Model, **changes: Any) -> Document:
    """`local_seasons` stays only where it does something, since it takes a newer format."""
    document = template.replace(model=model, **changes)
    return document if document.season_shifts else document.replace(local_seasons=None)


def structure_keys(request: Structure, clock: Clock) -> dict[str, Any]:
    if request.kind == "auto":
        return {"kind": "local_level"}
    seasons = request.seasons_on(clock)
    if request.takes_usual_season:
        seasons = usual_seasons(clock)[:1]
        if not seasons:
            raise InputError(
                "--model structural needs --season N, the number of periods after which it repeats"
            )
    if not seasons:
        return {"kind": request.kind}
    harmonics = request.harmonics or [None] * len(seasons)
    ordered = sorted(zip(seasons, harmonics, strict=True), key=lambda pair: pair[0])
    return {
        "kind": "structural",
        "trend": _TRENDS[request.kind or "structural"],
        "season": [season for season, _ in ordered],
        "harmonics": [count for _, count in ordered],
    }
