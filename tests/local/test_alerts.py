"""`run --alerts`, and the options of `fit` that turn alerts on."""

import csv
import json
import subprocess

from streamfilter import local
from streamfilter.model.document import read_documents
from tests.kafka.processes import command
from tests.local.support import TREND, as_csv, parsed, readings, wait_until

WATCHED = TREND.replace(alert_threshold=1e-12, outlier_threshold=1e-9, silent_after=10)


def troubled():
    """Series a has two spikes, and b stops."""
    rows = [row for row in readings(400) if row[0] == "a" or row[1] < 150]
    return [(series, t, y + 900 * ((series, t) in (("a", 50), ("a", 120)))) for series, t, y in rows]


def run(folder, content, alerts="alerts.jsonl", state="state.db"):
    (folder / "in.csv").write_text(content)
    files = local.Files(
        folder / "in.csv", state and folder / state, folder / "out.jsonl", alerts=folder / alerts
    )
    return local.run([WATCHED], files), (folder / alerts).read_text()


def story(records):
    return [(one["series"], one["kind"], one["state"], int(one["t"])) for one in records]


STORY = [
    *(
        ("a", "anomaly", state, t + 3 * (state == "resolved"))
        for t in (50, 120)
        for state in ("firing", "resolved")
    ),
    ("b", "silent", "firing", 159),
]


def test_a_file_that_grows_in_any_steps_gives_each_alert_once(folder):
    content = as_csv(troubled())
    in_a_spike = content.index("a,50,") + len("a,50,1")  # half a line, which is taken back
    for size in (in_a_spike, in_a_spike + 60, len(content) - 3, len(content), len(content)):
        _, text = run(folder, content[:size])
    assert story(parsed(text)) == STORY


def test_a_table_has_the_columns_of_every_kind(folder):
    summary, text = run(folder, as_csv(sorted(troubled())), "alerts.csv", state=None)
    rows = list(csv.DictReader(text.splitlines()))
    assert (story(rows), summary.alerts) == (STORY, 3)
    assert (float(rows[0]["value"]) > 900, rows[0]["limit"]) == (True, "")


def test_a_run_that_is_stopped_early_takes_no_series_for_silent(folder):
    rows = readings(100, series="a") + readings(20_000, series="b")
    (folder / "in.csv").write_text(as_csv(rows + readings(20_000, series="a")[100:]))
    steps = iter(range(2))
    files = local.Files(folder / "in.csv", folder / "state.db", folder / "out.jsonl")
    summary = local.run(
        [WATCHED], files, fetch=lambda batches: None if next(steps, None) is None else next(batches)
    )
    assert 200 < summary.results < len(rows)
    assert summary.alerts == 0


def test_in_a_pipe_a_silence_shows_while_other_series_go_on(folder):
    document = TREND.from_dict(TREND.to_dict() | {"period": "100ms", "silent_after": "500ms"})
    with folder.start("--alerts", "alerts.jsonl", documents=[document], stdout=subprocess.DEVNULL) as process:

        def is_told(series="live"):
            process.stdin.write(json.dumps({"series": series, "y": 1}) + "\n")
            process.stdin.flush()
            return (folder / "alerts.jsonl").exists() and "dead" in (folder / "alerts.jsonl").read_text()

        is_told("dead")
        wait_until(is_told)
    assert ("dead", "silent", "firing") in [
        tuple(one.values())[:3] for one in parsed((folder / "alerts.jsonl").read_text())
    ]


def test_fit_takes_the_keys_with_durations(folder):
    rows = [("a", f"2026-01-{1 + t // 24:02}T{t % 24:02}:00", y) for _, t, y in readings(60, series="a")]
    (folder / "in.csv").write_text(as_csv(rows))
    flags = "--alert-threshold 1e-4 --alert-hold 12 --alert-above 200 --alert-below -5"
    flags += " --alert-ahead 1d --silent-after 90min"
    command("fit", folder / "in.csv", "--model", "local_level", "--out", folder / "m.json", *flags.split())
    (document,) = read_documents(folder / "m.json")
    assert (document.alert_threshold, document.alert_above, document.alert_below) == (1e-4, 200, -5)
    assert (document.alert_hold, document.alert_ahead, document.silent_after) == (12, 24, 2)
