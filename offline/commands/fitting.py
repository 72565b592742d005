"""`streamfilter fit`: from a file to model documents, a summary and a report."""

import sys
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from statistics import median
from typing import Any

import click

import offline
from offline.commands import template
from offline.commands.common import check_targets, report_failures, subject_of
from offline.commands.template import Request
from offline.data.records import Records, read_records
from offline.data.series import Fleet, History, as_series, histories
from offline.estimation.result import Estimates, Fit
from streamfilter.cli.reading import note
from streamfilter.errors import InputError
from streamfilter.model.document import Document, End, write_documents
from streamfilter.tables import ReadOptions, open_table
from streamfilter.tables.formats import display_name, local_copy
from streamfilter.tables.header import listing


@dataclass
class Outcome:
    """A pooled fit stands under every series, but gives one document."""

    fits: Mapping[str, Estimates]
    documents: list[Document]
    summary: str
    failures: dict[str, str] = field(default_factory=dict)


def fit_file(data: str, reading: ReadOptions, request: Request) -> None:
    spec = template.read_spec(request)
    check_targets([request.out, request.report], [data, request.spec])
    records, document = _read(data, reading, request, spec)
    fleet = _observed(records, document, request)
    count = len(fleet.histories) + len(fleet.failures)
    if count > 1 and not (request.by or request.pooled or reading.wide):
        note(f"Column '{document.columns.series}' names {count} series, so each gets a model (see --pooled).")
    if request.pooled:
        outcome = _fit_pooled(fleet, document, request)
    elif count > 1 or request.by or reading.wide:
        outcome = _fit_each(fleet, document, request)
    else:
        outcome = _fit_one(fleet, document, request)
    outcome.failures = fleet.failures | outcome.failures
    report_failures(outcome.failures, len(outcome.fits))
    _write(outcome, request)
    if request.report is not None:
        from offline.report import write_report

        subjects = _subjects(outcome, fleet, document)
        write_report(request.report, subjects, title=document.name, failures=outcome.failures)
        note(f"Wrote {request.report}.")


def _read(
    data: str, reading: ReadOptions, request: Request, spec: Document | None
) -> tuple[Records, Document]:
    name, clock = display_name(data), template.given_clock(request, spec)
    named = template.named_columns(request, spec)
    with ExitStack() as stack:
        path = local_copy(data, stack)
        with open_table(path, replace(reading, wide=False), named, name=name) as table:
            columns = template.choose_columns(table, named, request, reading.wide, note)
        periods = (clock.period,) if clock.period else ()
        wanted = replace(named, time=columns.time, values=columns.values, periods=periods)
        records = read_records(path, name, reading, wanted, columns, note)
    if not records.lines:
        line, _, reason = records.faults[0]
        raise InputError(f"{name} has no row that can be used; line {line}: {reason}")
    clock = template.find_clock(records, clock, request, note)
    return records, template.build_template(request, spec, columns, clock, records, note)


def _observed(records: Records, document: Document, request: Request) -> Fleet:
    """Histories up to their last value, so that the stream may bring the periods after it."""
    in_file = any(records.series)

    def document_of(series: str) -> Document | None:
        covered = series == document.series or fnmatchcase(series, document.series)
        return document if covered or not in_file else None

    if request.pooled and not in_file:
        raise InputError("--pooled is for several series; name their column with --by, or add --wide")
    fleet = histories(records, document_of, document, request.skip_bad_rows, note)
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


def _search(request: Request, **more: Any) -> dict[str, Any]:
    return {"seed": request.seed, "starts": request.starts, **more}


def _seasons(fleet: Fleet, document: Document, request: Request) -> list[float] | None:
    """The candidates of `--model auto`: those asked for, else the calendar's that the data show twice."""
    longest = max(len(history.y) for history in fleet.histories.values())
    usual = [season for season in template.usual_seasons(document.clock) if 2 * season <= longest]
    return list(request.seasons) or usual or None


def _fitted(document: Document, pattern: str, series: str, history: History, fit: Fit) -> Document:
    end = End(series, int(history.ticks[-1]), fit.state)
    return document.replace(model=fit.model, series=pattern, fit=fit.statistics(), end=end)


def _estimate(
    estimator: Callable[..., Any], data: Any, fleet: Fleet, document: Document, request: Request
) -> tuple[Any, str]:
    """One fit, and under `--model auto` the ranking that led to it."""
    options = _search(request, verbose=request.verbose)
    if request.kind != "auto":
        return estimator(document.model, data, **options), ""
    choice = offline.choose_model(data, _seasons(fleet, document, request), **options)
    return choice.fit, choice.summary() + "\n\n"


def _fit_one(fleet: Fleet, document: Document, request: Request) -> Outcome:
    ((series, history),) = fleet.histories.items()
    fit, ranking = _estimate(offline.fit, as_series(history, document), fleet, document, request)
    fitted = _fitted(document, document.series, series, history, fit)
    first, last = (document.clock.label(tick) for tick in history.ticks[[0, -1]])
    values = ", ".join(document.columns.values)
    heading = (
        f"{document.name}: {f'log of {values}' if document.transform else values}, {first} to {last}\n\n"
    )
    return Outcome({series: fit}, [fitted], heading + ranking + fit.summary())


def _fit_each(fleet: Fleet, document: Document, request: Request) -> Outcome:
    data = {series: as_series(history, document) for series, history in fleet.histories.items()}
    options = _search(request, workers=request.workers)
    if request.kind == "auto":
        fits = offline.fit_many("auto", data, season=_seasons(fleet, document, request), **options)
    else:
        fits = offline.fit_many(document.model, data, **options)
    documents, fitted = [], {}
    failures = {str(series): reason for series, reason in fits.failures.items()}
    for series, history in fleet.histories.items():
        try:
            if series in fits:
                documents.append(_fitted(document, series, series, history, fits[series]))
                fitted[series] = fits[series]
        except InputError as error:
            failures[series] = str(error)
    summary = _fleet_summary(fitted)
    if request.kind == "auto":
        chosen = Counter(fits.choices[series] for series in fitted).most_common()
        summary += "\n\nChosen: " + "; ".join(f"{name} for {count} series" for name, count in chosen) + "."
    return Outcome(fitted, documents, summary, failures)


def _fit_pooled(fleet: Fleet, document: Document, request: Request) -> Outcome:
    data = {series: as_series(history, document) for series, history in fleet.histories.items()}
    fit, ranking = _estimate(offline.fit_pooled, data, fleet, document, request)
    failures = {str(series): reason for series, reason in fit.failures.items()}
    fits = {series: fit for series in data if series not in failures}
    fitted = document.replace(model=fit.model, fit=fit.statistics())
    return Outcome(fits, [fitted], ranking + fit.summary(), failures)


def _fleet_summary(fits: Mapping[str, Fit]) -> str:
    estimates: dict[str, list[float]] = {}
    for fit in fits.values():
        for name, value in fit.params.items():
            estimates.setdefault(name, []).append(value)
    width = max(map(len, ["parameter", *estimates]))
    lines = [f"Fitted {len(fits)} series.", ""]
    lines.append(f"{'parameter':<{width}}  {'series':>6}  {'lowest':>12}  {'median':>12}  {'highest':>12}")
    lines += [
        f"{name:<{width}}  {len(found):>6}  {min(found):>12.6g}  {median(found):>12.6g}  {max(found):>12.6g}"
        for name, found in estimates.items()
    ]
    if stalled := [series for series, fit in fits.items() if not fit.converged]:
        lines += ["", f"The search did not converge for {len(stalled)} series: {listing(stalled)}."]
    if held := [series for series, fit in fits.items() if fit.at_boundary]:
        lines += ["", f"A parameter is on its boundary for {len(held)} series: {listing(held)}."]
    return "\n".join(lines)


def _write(outcome: Outcome, request: Request) -> None:
    if request.out == "-":
        sys.stdout.buffer.writelines(document.to_json() + b"\n" for document in outcome.documents)
        note(outcome.summary)
        return
    write_documents(request.out, outcome.documents)
    click.echo(outcome.summary.encode(sys.stdout.encoding or "utf-8", "backslashreplace"))
    count = len(outcome.documents)
    content = f"version {outcome.documents[0].version}" if count == 1 else f"{count} models"
    note(f"Wrote {request.out} ({content}).")


def _subjects(outcome: Outcome, fleet: Fleet, document: Document) -> Iterator[Any]:
    for series, fit in outcome.fits.items():
        yield subject_of(series, document.replace(model=fit.model), fleet.histories[series], fit)
