"""The same rows give the same result, whichever way they come in."""

import csv
import json
import math
import tempfile
from datetime import date, timedelta
from pathlib import Path
from typing import NamedTuple

import msgpack
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from hypothesis import example, given, settings
from hypothesis import strategies as st

import streamfilter as sf
from offline.data.messages import read_messages
from offline.data.tables import load_table, split_by_series
from streamfilter.engine import Catalog, Engine, Options, decode_history, message_series
from streamfilter.kafka.tools.feed import messages_of
from streamfilter.local.runner import Files, run
from streamfilter.model.clock import Clock
from streamfilter.model.document import Columns, Document
from streamfilter.tables import ReadOptions, Wanted, open_table

AS_WRITTEN = ReadOptions(order="file")
FIRST_DAY = date(2026, 3, 28)
BAD = "bad"
# What each spelling means.
VALUES = {2.5: 2.5, 7: 7, 0: 0, "4.25": 4.25, " 1e1 ": 10, "(3)": -3, "$12": 12, "1,234.5": 1234.5}
VALUES |= dict.fromkeys([None, "", "None", "NA", "#N/A", "-"]) | dict.fromkeys(["high", "inf"], BAD)
REGRESSORS = {1.5: 1.5, -2: -2, "0.5": 0.5, "(1)": -1, "true": 1, "no": 0, None: None, "x": BAD}
DATES = ["%Y-%m-%d", "%d %b %Y", "%B %d, %Y", "%d.%b.%Y"]


class Row(NamedTuple):
    series: str
    step: int
    y: object
    x: object = 1.5


class Case(NamedTuple):
    rows: list
    lateness: int = 0
    dates: str | None = None
    regressor: bool = False
    log: bool = False

    def document(self):
        model = sf.local_level(exog=int(self.regressor)).with_params({"obs_var": 1.0, "level_var": 0.1})
        return Document(
            model,
            columns=Columns(exog=("x",) if self.regressor else ()),
            clock=Clock("1d", origin="2026-01-01") if self.dates else Clock(),
            transform="log" if self.log else None,
            lateness=self.lateness,
        )

    def message(self, row):
        time = (FIRST_DAY + timedelta(row.step)).strftime(self.dates) if self.dates else row.step
        return {"series": row.series, "t": time, "y": row.y} | ({"x": row.x} if self.regressor else {})


rows = st.builds(
    Row,
    st.sampled_from(["north", "süd 2"]),
    st.integers(0, 7),
    st.sampled_from(list(VALUES)),
    st.sampled_from(list(REGRESSORS)),
)
cases = st.builds(
    Case,
    st.lists(rows, min_size=3, max_size=16),
    st.sampled_from([0, 1, 4]),
    st.sampled_from([None, *DATES]),
    st.booleans(),
    st.booleans(),
)


def by_the_manual(case):
    """The (y, x) of each series and step, and the code of each row that is a dead letter."""
    periods, codes = {}, {}
    for position, row in enumerate(case.rows):
        new = (VALUES[row.y], REGRESSORS[row.x] if case.regressor else 0)
        last = max((step for series, step in periods if series == row.series), default=-1)
        old = periods.get((row.series, row.step))
        merged = tuple(b if a is None else a for a, b in zip(new, old or new, strict=True))
        if BAD in new or (new[0] is not None and (new[1] is None or (case.log and new[0] <= 0))):
            codes[position] = "invalid_value"
        elif row.step <= last - case.lateness:
            codes[position] = "duplicate" if row.step == last else "late"
        elif merged == old:
            codes[position] = "duplicate"
        else:
            periods[row.series, row.step] = merged
    return periods, codes


def write(path, messages):
    if path.suffix == ".jsonl":
        path.write_text("".join(json.dumps(message) + "\n" for message in messages))
    elif path.suffix == ".csv":
        with path.open("w", newline="", encoding="utf-8") as file:
            writer = csv.DictWriter(file, messages[0])
            writer.writeheader()
            writer.writerows(messages)
    else:
        columns = {name: [message[name] for message in messages] for name in messages[0]}
        for name in columns.keys() & {"y", "x"}:  # a column has one type
            columns[name] = pa.array(
                [None if cell is None else str(cell) for cell in columns[name]], "string"
            )
        pq.write_table(pa.table(columns), path)
    return path


def on_a_worker(document, keys, values):
    outcome = Engine(Catalog([document]), Options(encoding="json")).process(keys, values)
    return list(map(json.loads, outcome.values)), [rejection.code for rejection in outcome.rejections]


def through_run(document, path):
    out, dead = (path.with_name(f"{path.suffix[1:]}-{name}.jsonl") for name in ("out", "dead"))
    run([document], Files(path, output=out, dead_letters=dead), reading=AS_WRITTEN)
    results, letters = (list(map(json.loads, each.read_bytes().splitlines())) for each in (out, dead))
    return results, [letter["exception"] for letter in letters]


def as_sent(document, path):
    with open_table(path, AS_WRITTEN, Wanted.of([document])) as table:
        records = [record for batch in messages_of(table, "series", None, 10**6) for record in batch]
    return [key for key, _ in records], [value for _, value in records]


def as_fit_reads(document, path):
    table = load_table(path, path.name, ReadOptions(), Wanted.of([document]), document.columns, print)
    fleet = split_by_series(table, lambda series: document, "model", True, print)
    assert fleet.failures == {}
    return fleet.histories


def as_refit_reads(document, keys, values):
    stored = {}
    for offset, (series, value) in enumerate(zip(message_series(keys, values), values, strict=True)):
        stored.setdefault(series.decode(), []).append((offset, 0, value))
    return {series: read_messages(series, own, None, 0, document).history for series, own in stored.items()}


def observed(case, histories):
    first = case.document().clock.ticks([FIRST_DAY])[0][0] if case.dates else 0
    return {
        (series, int(tick - first)): (y[0], exog.sum())
        for series, history in histories.items()
        for tick, y, exog in zip(history.ticks, history.y, history.exog, strict=True)
        if not math.isnan(y[0])
    }


def without(results, *names):
    return [{name: value for name, value in result.items() if name not in names} for result in results]


@settings(max_examples=60)
@given(cases)
@example(Case([Row("north", 2, 2.5), Row("north", 3, "None"), Row("north", 4, "(3)")], dates="%d %b %Y"))
@example(Case([Row("north", step, y) for step, y in [(1, 7), (4, 0), (2, "(3)"), (4, "$12"), (0, 7)]], 4))
def test_every_stream_gives_the_results_of_the_manual(case):
    document, messages = case.document(), list(map(case.message, case.rows))
    periods, codes = by_the_manual(case)
    keys = [row.series.encode() for row in case.rows]
    results, letters = expected = on_a_worker(
        document, keys, [json.dumps(each).encode() for each in messages]
    )
    assert letters == list(codes.values())

    tidy = [case.message(Row(*where, *numbers)) for where, numbers in sorted(periods.items())]
    in_order, _ = on_a_worker(document, [None] * len(tidy), tidy)
    latest = {(result["series"], result["t"]): result for result in results}
    revised = [latest.pop((result["series"], result["t"])) for result in in_order]
    assert (without(revised, "revision"), latest) == (without(in_order, "revision"), {})

    assert on_a_worker(document, [None] * len(keys), list(map(msgpack.packb, messages))) == expected
    with tempfile.TemporaryDirectory() as folder:
        for name in ("rows.csv", "rows.jsonl", "rows.parquet"):
            path = write(Path(folder, name), messages)
            assert through_run(document, path) == expected, name
            sent, refused = on_a_worker(document, *as_sent(document, path))
            # A row that cannot be read is sent as it was written, which in a CSV file is no message.
            assert (sent, len(refused)) == (results, len(letters)), name


@settings(max_examples=60)
@given(cases)
def test_fit_and_refit_read_the_periods_that_a_stream_keeps(case):
    document, messages = case.document(), list(map(case.message, case.rows))
    periods, codes = by_the_manual(case)
    expected = {
        where: (np.log(y) if case.log else y, x) for where, (y, x) in periods.items() if y is not None
    }
    # A file may have any order, so for `fit` no row is too late; nor for `refit`, if most of them are.
    timely = [each for i, each in enumerate(messages) if codes.get(i) not in ("late", "duplicate")]
    stored = list(map(msgpack.packb, timely))
    assert observed(case, as_refit_reads(document, [None] * len(stored), stored)) == expected
    for series in {row.series for row in case.rows}:
        arrived = decode_history(document, messages).in_order([row.series == series for row in case.rows])
        assert observed(case, {series: arrived}) == {at: y for at, y in expected.items() if at[0] == series}
    with tempfile.TemporaryDirectory() as folder:
        for name in ("rows.csv", "rows.jsonl", "rows.parquet"):
            path = write(Path(folder, name), timely)
            assert observed(case, as_fit_reads(document, path)) == expected, name
