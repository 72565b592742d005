"""Pairing each series of a file with its model, and writing a table for all of them."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from offline.commands.common import check_targets, report_failures
from offline.data.series import History, as_series, periods
from offline.data.tables import load_table, split_by_series
from offline.estimation.series import Sample
from streamfilter.cli.options import fields_given
from streamfilter.cli.status import showing_progress
from streamfilter.errors import InputError, NumericalError
from streamfilter.kernels.layout import Array
from streamfilter.model.columns import id_parts
from streamfilter.model.document import Document, End, read_documents
from streamfilter.model.document.patterns import Router
from streamfilter.model.document.ratios import with_usual_ratios
from streamfilter.model.model import Model
from streamfilter.model.state import State
from streamfilter.model.transforms import in_data_units
from streamfilter.progress import stage
from streamfilter.tables import ReadOptions, TableWriter, Wanted
from streamfilter.tables.formats import display_name, local_copy
from streamfilter.tables.header import listing
from streamfilter.terminal import note

Table = dict[str, Sequence[Any]]  # by column
_ROWS_AT_ONCE = 10_000


@dataclass(frozen=True)
class Job:
    model: Path
    data: str | None
    output: str | None
    output_format: str | None
    series: tuple[str, ...]
    skip_bad_rows: bool
    reading: ReadOptions

    def wants(self, series: str) -> bool:
        return not self.series or series in self.series


@dataclass(frozen=True)
class Case:
    """One series. `start` is the document's end state where the history comes after it."""

    series: str
    document: Document
    history: History
    start: End | None = None

    def seen_by(self, history: History, start: End | None) -> tuple[Model, State | None]:
        """The model in discrete time over these rows, and the state to go into them with."""
        model = self.document.model
        sample = Sample(model, as_series(history, self.document, start))
        return sample.view(model), sample.state

    def in_data_units(self, values: Array) -> Array:
        return in_data_units(values, self.document.transform)

    def table(self, ticks: Any) -> Table:
        """The columns that say which series and time a row is about."""
        label = cache(self.document.clock.label)
        columns = self.document.columns
        parts = zip(columns.series_names, id_parts(self.series, len(columns.series_names)), strict=True)
        table: Table = {name: [part] * len(ticks) for name, part in parts}
        return table | {columns.time: list(map(label, ticks.tolist()))}

    def add(self, table: Table, name: str, values: Array) -> None:
        """A column for each of the (n, p) values; with several, the value's name goes before `name`."""
        names = value_names(self.document)
        for value, column in zip(names, values.T, strict=True):
            add_column(table, name if len(names) == 1 else f"{value}_{name}", column)


def value_names(document: Document) -> tuple[str, ...]:
    """One name for each observed value; those of a list are numbered from 1."""
    names, count = document.columns.values, document.model.obs_dim
    return names if len(names) == count else tuple(f"{names[0]}_{place + 1}" for place in range(count))


def add_column(table: Table, name: str, values: Array) -> None:
    while name in table:  # the user's own columns come first and keep their names
        name += "_"
    table[name] = values.tolist()


def write_tables(table_of: Callable[..., Table], given: dict[str, Any]) -> None:
    """`table_of` takes a case and the options that are not a job's. A series that fails is reported."""
    job = Job(**fields_given(Job, given))
    check_targets([job.output], [job.model, job.data])
    documents = list(map(with_usual_ratios, read_documents(job.model)))
    if not documents:
        raise InputError(f"{job.model} holds no model; write one with `streamfilter fit`")
    failures: dict[str, str] = {}
    done = set()
    shown = showing_progress(prints=job.output in (None, "-"))
    with shown, TableWriter(job.output, job.output_format) as writer:
        cases = list(
            _ends(documents, job) if job.data is None else _cases(documents, job, job.data, failures)
        )
        with stage("working", len(cases) if cases[1:] else None, "series") as counting:
            for table, case in _aligned(cases, partial(table_of, **given), failures):
                _write(writer, table)
                done.add(case.series)
                counting.done += 1
        for series in job.series:
            if series not in done:
                failures.setdefault(
                    series, f"{job.data or job.model} has no series '{series}'; check --series"
                )
        if not done and not failures:
            raise InputError(f"{job.data} has no rows that can be used; check that it is the right file")
        report_failures(failures, len(done))


def _aligned(
    cases: list[Case], table_of: Callable[[Case], Table], failures: dict[str, str]
) -> Iterator[tuple[Table, Case]]:
    """Every table with the same columns. One model of each structure goes first, to show what they are."""

    def attempt(case: Case) -> Table | None:
        try:
            return table_of(case)
        except (InputError, NumericalError) as error:
            failures[case.series] = str(error)
            return None

    examples: dict[object, Table] = {}
    ready: dict[str, Table | None] = {}
    for case in cases:
        model = case.document.model
        structure = (case.document.columns, model.state_names, model.obs_dim)
        if structure not in examples and (table := ready.setdefault(case.series, attempt(case))):
            examples[structure] = table
    names = dict.fromkeys(name for table in examples.values() for name in table)
    for case in cases:
        if table := ready.pop(case.series) if case.series in ready else attempt(case):
            empty = [None] * len(next(iter(table.values())))
            yield {name: table.get(name, empty) for name in names}, case


def _write(writer: TableWriter, table: Table) -> None:
    for first in range(0, len(next(iter(table.values()))), _ROWS_AT_ONCE):
        rows = zip(*(column[first : first + _ROWS_AT_ONCE] for column in table.values()), strict=True)
        writer.write_cells(list(table), list(rows))


def _ends(documents: list[Document], job: Job) -> Iterator[Case]:
    if not any(document.end for document in documents):
        raise InputError(f"{job.model} holds no end state to go on from; give the history as DATA")
    for document in documents:
        if document.end and job.wants(document.end.series):
            model = document.model
            empty = History(periods(0, 0), np.empty((0, model.obs_dim)), np.empty((0, model.family.dims[2])))
            yield Case(document.end.series, document, empty, document.end)


def _layout(document: Document) -> object:
    return document.columns, document.transform, document.model.obs_dim


def _cases(documents: list[Document], job: Job, data: str, failures: dict[str, str]) -> Iterator[Case]:
    """The file is read once for each group of documents that read its rows alike."""
    router: Router[Document] = Router()
    groups: dict[object, list[Document]] = {}
    for document in documents:
        router.put(document.series, document, document.is_pattern)
        groups.setdefault(_layout(document), []).append(document)

    def document_of(layout: object, series: str) -> Document | None:
        document = router.find(series)
        return document if document and _layout(document) == layout and job.wants(series) else None

    with ExitStack() as stack:
        path = local_copy(data, stack, job.reading)
        for layout, (first, *others) in groups.items():
            unnamed = first.name
            if len(documents) == 1 and not router.find(unnamed):  # a file with no series column is for it
                unnamed = first.end.series if first.end else first.series
            wanted = Wanted.of([first, *others])
            table = load_table(path, display_name(data), job.reading, wanted, first.columns, note)
            fleet = split_by_series(table, partial(document_of, layout), unnamed, job.skip_bad_rows, note)
            failures |= fleet.failures
            for series in dict.fromkeys(series or unnamed for series in table.series):
                if (own := router.find(series)) and (history := fleet.histories.get(series)):
                    end = own.end
                    follows = end and end.series == series and history.ticks[0] > end.tick and table.timed
                    yield Case(series, own, history, end if follows else None)
                elif own is None and job.wants(series):
                    covered = listing(router.by_name, 3)
                    failures[series] = f"{job.model} has no model for '{series}', only for {covered}; fit one"
