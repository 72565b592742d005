"""`streamfilter run`."""

from __future__ import annotations

import gc
import signal
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from streamfilter.cli.help import command
from streamfilter.cli.options import engine_options, option, table_options
from streamfilter.cli.status import showing_progress
from streamfilter.terminal import note

if TYPE_CHECKING:
    from collections.abc import Iterator

    from streamfilter.local import Summary
    from streamfilter.tables import Batch, ReadOptions

_FILE = click.Path(dir_okay=False, allow_dash=True, readable=False, path_type=Path)


@command(
    "streamfilter run model.json new.csv --fields t,value,estimate,forecast -o results.csv",
    "streamfilter run model.json growing.csv --state state.db -o results.jsonl",
)
@click.argument("model", type=_FILE)
@click.argument("data", type=_FILE, required=False)
@option("--state", type=_FILE, metavar="FILE.db", help="Keep the state here, so that the next run continues.")
@option("--output", "-o", type=_FILE, help="For the results: .jsonl, .csv, .tsv, .xlsx or .parquet.")
@option("--dead-letters", type=_FILE, help="For the rows that are rejected, with the reason.")
@option("--alerts", type=_FILE, help="For the alerts, if the model has any.")
@engine_options
@table_options
def run(
    model: Path,
    data: Path | None,
    state: Path | None,
    output: Path | None,
    dead_letters: Path | None,
    alerts: Path | None,
    reading: ReadOptions,
    **settings: Any,
) -> None:
    """Filter a file or a pipe, without Kafka.

    MODEL is a model document, or a JSON Lines file of many. DATA is a CSV, TSV, JSON Lines, Parquet
    or xlsx file. Without it, each line of standard input is answered at once.

    With --state, a run that was killed, or a run on a file that has grown, continues where the last
    one stopped, and --output has each result once.
    """
    _tune_memory()

    from streamfilter import local
    from streamfilter.compile.sparing import sparing_compiler
    from streamfilter.engine import Options
    from streamfilter.engine.step.batch import step_batch
    from streamfilter.local.files import is_stream
    from streamfilter.model.document import read_documents
    from streamfilter.model.document.advice import note_unmoved_seasons

    if "-" in (str(state), str(dead_letters), str(alerts)):
        raise click.UsageError("--state, --dead-letters and --alerts take the name of a file, not '-'.")
    data, output = (None if str(path) == "-" else path for path in (data, output))
    options = Options(**settings)
    files = local.Files(data, state, output, dead_letters, model, alerts)
    documents = read_documents(model)
    note_unmoved_seasons(documents)
    gc.freeze()
    stop = _Stop()
    with showing_progress(prints=is_stream(output), endless=is_stream(data)), sparing_compiler(step_batch):
        summary = local.run(documents, files, options, reading, note, stop.fetch)
    if summary.rejections or summary.alerts or summary.open_periods or output is not None:
        note(_account(summary, output, dead_letters, alerts))
    if stop.requested and not summary.live:
        raise click.Abort


def _tune_memory() -> None:
    # Imports and batches make thousands of objects in no cycle, so looking for cycles often is waste.
    gc.set_threshold(100_000)
    # Once it has freed a block this large, glibc keeps a batch's memory for the next: fewer page faults.
    bytes(16 * 1024 * 1024)


class _Stop:
    """Ctrl-C and SIGTERM end the input between two batches, so that all that was read is saved.

    Before the first batch is asked for, and on a second signal, they end the program at once.
    """

    def __init__(self) -> None:
        self.requested = False
        self._waiting = False
        self._installed = False

    def _handle(self, *_: object) -> None:
        urgent, self.requested = self._waiting or self.requested, True
        if urgent:
            raise KeyboardInterrupt

    def fetch(self, batches: Iterator[Batch]) -> Batch | None:
        if not self._installed:
            self._installed = True
            for number in (signal.SIGINT, signal.SIGTERM):
                signal.signal(number, self._handle)
        batch = None
        try:
            self._waiting = True
            if not self.requested:
                batch = next(batches, None)
            self._waiting = False
        except KeyboardInterrupt:
            self._waiting = False
        return batch


def _account(summary: Summary, output: Path | None, dead_letters: Path | None, alerts: Path | None) -> str:
    words = f"{summary.results} new result{'s' * (summary.results != 1)}"
    if output is not None:
        words += f" in {output}"
    if summary.open_periods:
        words += f"; the last period of {summary.open_periods} series is still open"
    if count := summary.alerts:
        place = f"see {alerts}" if alerts else "--alerts FILE keeps them"
        words += f"; {count} alert{'s' * (count != 1)} fired: {place}"
    if count := summary.rejections.total():
        codes = ", ".join(f"{number} {code}" for code, number in summary.rejections.most_common())
        place = f"see {dead_letters}" if dead_letters else "--dead-letters FILE keeps them"
        words += f"; {count} row{'s' * (count != 1)} rejected ({codes}): {place}"
    return words
