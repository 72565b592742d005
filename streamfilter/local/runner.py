"""The embedded host: rows from a file or pipe through the engine, with the state in SQLite."""

import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace

from streamfilter.engine import Catalog, Engine, Options, Rejection
from streamfilter.engine.columns import Coded, Columns
from streamfilter.engine.form import Outline, form_of
from streamfilter.engine.packed import Packed
from streamfilter.errors import InputError
from streamfilter.local.alerts import Alerter, AlertLayout
from streamfilter.local.files import Files
from streamfilter.local.inputs import Input
from streamfilter.local.layouts import DeadLetterLayout, ResultLayout, dead_letter
from streamfilter.local.outputs import Output, check_output, open_output
from streamfilter.local.rejections import Rejections
from streamfilter.local.store import Store, open_store
from streamfilter.model.document import Document, default_series
from streamfilter.tables import Batch, ReadOptions, Wanted
from streamfilter.tables.options import Note
from streamfilter.tables.plain import ColumnBatch

COMMIT_SECONDS = 0.5
COMMIT_BYTES = 16 * 1024 * 1024
BATCH_ROWS = 4096
_BATCH_NUMBERS = 400_000

Fetch = Callable[[Iterator[Batch]], Batch | None]


@dataclass
class Summary:
    """What one run has done, without the work of earlier runs.

    Attributes:
        results: How many results it wrote.
        rejections: How many rows it rejected, by dead-letter code.
        live: Whether the rows came from a pipe, and were answered as they arrived.
        open_periods: How many series have a period that `combine` holds open for the next run.
        alerts: How many alerts fired.
    """

    results: int = 0
    rejections: Counter[str] = field(default_factory=Counter)
    live: bool = False
    open_periods: int = field(default=0, repr=False)
    alerts: int = field(default=0, repr=False)


def run(
    documents: Sequence[Document],
    files: Files,
    options: Options | None = None,
    reading: ReadOptions | None = None,
    note: Note = lambda message: None,
    fetch: Fetch = lambda batches: next(batches, None),
) -> Summary:
    r"""Filter a file or a pipe to its end, as `streamfilter run` does.

    Args:
        documents: The models, with every parameter known.
        files: Where the rows come from, and where the results and the state go.
        options: The recursion, and what a result holds. Its `encoding` is not used.
        reading: How to read the data. By default that is found from the file.
        note: Is told of each guess that is made, and of rejected rows that go to no file.
        fetch: Takes the next batch from the iterator that it is given. None ends the run, with all saved.

    Returns:
        The counts of this run's results and rejections.

    Raises:
        InputError: A model or file cannot be used, or another run holds the state file.
        FormatTooNewError: A later release wrote the state file.

    Example:
        >>> from pathlib import Path
        >>> import streamfilter as sf
        >>> from streamfilter import local
        >>> from streamfilter.model.document import Document
        >>> _ = Path("in.csv").write_text("t,y\n0,1.5\n1,1.7\n2,oops\n")
        >>> model = Document(sf.local_level().with_params([1.0, 0.5]))
        >>> local.run([model], local.Files(Path("in.csv"), output=Path("out.jsonl")))
        Summary(results=2, rejections=Counter({'invalid_value': 1}), live=False)
    """
    options = replace(options or Options(), encoding="json")
    engine = Engine(Catalog(documents), options, default_series(documents))
    for path in (files.output, files.dead_letters, files.alerts):  # before opening either, which may empty it
        check_output(path)
    with ExitStack() as stack:
        store = stack.enter_context(open_store(files.state))
        for keys, records in store.states():
            engine.restore(keys, records)
        source = Input(files.data, reading or ReadOptions(), Wanted.of(documents), store, note)
        stack.enter_context(source.table)
        if not len(engine) and _may_repeat_fitted_rows(documents, source):
            note(f"{source.table.name} has no times, so its rows count as coming after the fitted history")
        results = open_output(files.output, ResultLayout(documents, options), store, source.live, note, stack)
        letters = None
        if files.dead_letters is not None:
            letters = open_output(files.dead_letters, DeadLetterLayout(), store, source.live, note, stack)
        alerts = None
        if files.alerts is not None:
            alerts = open_output(files.alerts, AlertLayout(), store, source.live, note, stack)
        if alerts and not engine.catalog.has_alerts:
            note("the model has no alerts: set alert_threshold, alert_above, alert_below or silent_after")
        rejections = Rejections(source.table, documents, note, one_by_one=letters is None)
        runner = _Runner(engine, store, source, results, letters, alerts, rejections, note)
        return runner.run(source.batches(_batch_rows(documents, options)), fetch)


def _may_repeat_fitted_rows(documents: Sequence[Document], source: Input) -> bool:
    """Without times, the very file that a model was fitted to looks like new data."""
    if source.live or not source.table.columns:
        return False
    times = {document.columns.time for document in documents if document.end and not document.clock.period}
    return bool(times) and not any(map(source.table.has, times))


def _batch_rows(documents: Sequence[Document], options: Options) -> int:
    """Fewer rows at a time where results are large, so that memory stays bounded."""
    forms = [form_of(outline, options) for outline in set(map(Outline.of, documents))]
    numbers = max(form.width + 8 * sum(form.chosen.get("forecast_t", ())) for form in forms)
    replays = 1 + (max(document.most_results for document in documents) - 1) // 8
    return min(max(_BATCH_NUMBERS // (numbers * replays), 1), BATCH_ROWS)


def _as_columns(batch: ColumnBatch) -> tuple[Packed | list[None], Columns]:
    """The engine's keys and values."""
    keys = [None] * len(batch) if batch.ids is None else Packed.between(batch.ids.data, batch.ids.offsets)
    return keys, Columns({batch.names[1]: Coded(list(batch.times), batch.codes), **batch.numbers}, len(batch))


class _Runner:
    def __init__(
        self,
        engine: Engine,
        store: Store,
        source: Input,
        results: Output,
        letters: Output | None,
        alerts: Output | None,
        rejections: Rejections,
        note: Note,
    ) -> None:
        self._engine, self._store, self._source, self._note = engine, store, source, note
        self._results, self._letters = results, letters
        self._outputs = [output for output in (results, letters, alerts) if output]
        self._alerter = Alerter(engine, alerts)
        self._unfinished = False
        self._rejections, self._continued = rejections, store.path if len(engine) else None
        self._summary = Summary(rejections=rejections.counts, live=source.live)
        self._rows = 0
        self._one_id_column = len(engine.catalog.series_columns()) == 1  # so that a row's id is its key
        self._next_commit, self._at_the_end = 0.0, False
        self._undo_is_stale = store.path is not None

    def run(self, batches: Iterator[Batch], fetch: Fetch) -> Summary:
        self._commit()
        batches = self._noting_the_end(batches)
        while True:
            try:
                batch = fetch(batches)
            except InputError:
                self._commit()
                raise
            if batch is None:
                break
            self._take(batch)
        if self._at_the_end and self._store.path is None:
            self._flush()
        self._summary.open_periods = self._engine.open_periods()
        if self._at_the_end:
            self._alerter.end_of_data()
        self._summary.alerts = self._alerter.fired
        self._commit(undoable=self._unfinished)  # a line that is taken back takes along what followed from it
        for output in self._outputs:
            if self._at_the_end:
                output.end_of_data()
            output.finish()
        self._commit()  # Nothing is owed any more.
        any_used = self._summary.results > 0 or self._rows > self._summary.rejections.total()
        self._rejections.conclude(any_used, self._continued)
        return self._summary

    def _noting_the_end(self, batches: Iterator[Batch]) -> Iterator[Batch]:
        yield from batches
        self._at_the_end = True

    def _flush(self) -> None:
        """Without a state file no later run can go on with an open period, so it ends with the data."""
        if results := self._engine.flush_results():
            self._results.add(results)
            self._summary.results += len(results)
        for _, code, message in results.rejections:
            self._summary.rejections[code] += 1
            self._note(f"{self._source.table.name}, at its end: {code}: {message}")

    def _take(self, batch: Batch) -> None:
        if self._undo_is_stale and len(batch):
            self._resolve_unfinished_line()
        unfinished = batch.position is None and not self._source.live and self._store.path is not None
        if unfinished:
            self._commit()
            lengths = {output.name: output.length() for output in self._outputs}
            self._store.set_mark("undo", self._source.name, lengths)
        self._unfinished |= unfinished
        self._filter(batch)
        self._alerter.after_batch(self._source.live)
        self._source.advance(batch)
        held = sum(output.held for output in self._outputs)
        if unfinished or self._source.live or held > COMMIT_BYTES or time.monotonic() > self._next_commit:
            self._commit(undoable=unfinished)

    def _resolve_unfinished_line(self) -> None:
        """Before any new row: take back the last run's unfinished line if it has grown, else let it stand."""
        self._undo_is_stale = False
        lengths = self._store.mark("undo", self._source.earlier_name)
        keys, records = self._store.take_undo()
        if lengths is None or not self._source.tail_has_grown:
            return
        self._note(f"the last line of {self._source.table.name} was half written last time; it is read again")
        self._engine.restore(keys, records)
        self._store.save_states(keys, records)
        for output in self._outputs:
            if output.name in lengths:
                output.retract(lengths[output.name])
        self._source.forget_tail()
        self._commit()

    def _filter(self, batch: Batch) -> None:
        self._rows += len(batch)
        places = None
        if isinstance(batch, ColumnBatch) and self._one_id_column:
            results = self._engine.filter(*_as_columns(batch))
        else:
            messages = batch.messages
            if batch.problems:
                places = [place for place in range(len(batch)) if place not in batch.problems]
                messages = [messages[place] for place in places]
            # As on Kafka, a live message without a time is dated by its arrival.
            arrivals = [time.time_ns() // 1_000_000] * len(messages) if self._source.live else None
            results = self._engine.filter([None] * len(messages), messages, arrivals)
        if results:
            self._results.add(results)
            self._summary.results += len(results)
        rejections = results.rejections
        if places is not None:
            rejections = [rejection._replace(index=places[rejection.index]) for rejection in rejections]
            rejections = sorted(
                rejections + [Rejection(place, *why) for place, why in batch.problems.items()]
            )
        if rejections:
            self._reject(batch, rejections)

    def _reject(self, batch: Batch, rejections: list[Rejection]) -> None:
        self._rejections.add(batch, rejections)
        if self._letters is not None:
            name = self._source.table.name
            self._letters.add(
                [
                    dead_letter(code, why, name, batch.lines[at], batch.messages[at])
                    for at, code, why in rejections
                ]
            )

    def _commit(self, undoable: bool = False) -> None:
        started = time.monotonic()
        if self._store.path is not None:
            keys, records = self._engine.changes()
            if undoable:
                self._store.keep_for_undo(keys)
            self._store.save_states(keys, records)
            self._source.prepare()
            for output in self._outputs:
                output.prepare()
            self._store.commit()
        for output in self._outputs:
            output.deliver()
        # With very many series a commit is slow, and should still take only a fifth of the time.
        ended = time.monotonic()
        self._next_commit = ended + max(COMMIT_SECONDS, 4 * (ended - started))
