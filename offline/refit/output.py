"""What a refit tells its user: a line for each series, a summary and the report."""

import json
import sys
from collections import Counter
from collections.abc import Generator, Iterator
from contextlib import closing
from itertools import chain, islice
from pathlib import Path
from typing import Any

import click

from offline.refit.fleet import Job, refit
from offline.refit.trial import Verdict
from streamfilter.errors import InputError
from streamfilter.terminal import note, printable, text_table

_HEADINGS = ("READINGS", "NIS", "HELD-OUT LOGLIK", "95% COVERAGE", "DECISION")
_WIDEST_ID = 40  # a longer one pushes its own line out, and not all


def refit_and_tell(job: Job, as_json: bool, report: Path | None) -> None:
    listing = _Listing(as_json)
    with closing(listing.subjects(job)) as subjects:
        # Without a report, or with nothing to put in one, there is no subject and this runs the whole refit.
        first = list(islice(subjects, 1))
        if report is not None and (first or listing.failures):
            from offline.report import write_report

            write_report(report, chain(first, subjects), title=job.app.name, failures=listing.failures)
            note(f"Wrote {report}.")
        elif report is not None:
            note(f"No series got far enough for a report, so {report} is not written.")
    listing.summarise(job)


class _Listing:
    def __init__(self, as_json: bool) -> None:
        self._as_json = as_json
        self._width = 0
        self._counts: Counter[str] = Counter()
        self.failures: dict[str, str] = {}

    def subjects(self, job: Job) -> Generator[Any, None, None]:
        """Run the refit, print each batch as it ends, and hand on what the report shows."""
        for verdicts in refit(job):
            lines = map(_json_line, verdicts) if self._as_json else self._table(verdicts)
            click.echo("\n".join(lines).encode(sys.stdout.encoding or "utf-8", "backslashreplace"))
            self._counts.update(verdict.decision for verdict in verdicts)
            for verdict in verdicts:
                if verdict.decision == "failed":
                    note(f"series {verdict.series!r} failed: {verdict.reason}")
                    if job.reported or not self.failures:  # else only the first is ever told again
                        self.failures[verdict.series] = verdict.reason
                elif verdict.subject is not None:
                    yield verdict.subject

    def _table(self, verdicts: list[Verdict]) -> Iterator[str]:
        width = min(max(len("SERIES"), *(len(printable(each.series)) for each in verdicts)), _WIDEST_ID)
        if width > self._width:
            self._width = width
            yield self._line("SERIES", *_HEADINGS)
        for each in verdicts:
            loglik = coverage = "-"
            if each.current and each.new:
                loglik = f"{each.current.loglik:.4g} -> {each.new.loglik:.4g}"
                coverage = f"{each.current.coverage:.0%} -> {each.new.coverage:.0%}"
            nis = "-" if each.nis is None else f"{each.nis:.3g}"
            decision = printable(f"{each.decision}: {each.reason}")
            yield self._line(
                printable(each.series), str(each.readings or "-"), nis, loglik, coverage, decision
            )
            if each.version and (details := _details(each)):
                yield f"{'':<{self._width}}    {details}"

    def _line(self, *cells: str) -> str:
        return text_table([cells], "<>>>><", (self._width, 8, 7, 18, 12, 1))

    def summarise(self, job: Job) -> None:
        counts, total = self._counts, self._counts.total()
        if not total:
            note(f"Nothing to refit: {job.app.input} has no messages of the series and times asked for.")
            return
        if counts["failed"] == total:
            series, reason = next(iter(self.failures.items()))
            raise InputError(f"no series could be refit; series {series!r} failed: {reason}")
        decisions = ("would publish" if job.dry_run else "published", "kept", "skipped", "failed")
        tally = ", ".join(f"{decision} {counts[decision]:,}" for decision in decisions)
        note(f"{total:,} series: {tally}.")


def _details(verdict: Verdict) -> str:
    parts = [] if verdict.structure is None else [f"now {verdict.structure}"]
    if verdict.noise_changed_at is not None:
        parts.append(f"noise changed at {verdict.noise_changed_at}")
    changes = [
        f"{name} {new:.3g}" if old is None else f"{name} {old:.3g} -> {new:.3g}"
        for name, (old, new) in verdict.params.items()
    ]
    return "; ".join(filter(None, [*parts, ", ".join(changes)]))


def _json_line(verdict: Verdict) -> str:
    row = {name: value for name, value in vars(verdict).items() if name not in ("document", "subject")}
    row |= {name: row[name] and row[name]._asdict() for name in ("current", "new")}
    row["params"] = {name: new for name, (_, new) in verdict.params.items()}
    return json.dumps(row)
