"""The work of `streamfilter fit`: from a file to model documents, a summary and a report."""

import sys
from collections import Counter
from collections.abc import Callable, Mapping
from statistics import median
from typing import Any, NamedTuple

import click

import offline
from offline.commands.cases import value_names
from offline.commands.common import check_targets, report_failures
from offline.commands.template import Request, observed_series, read_data, read_spec, usual_seasons
from offline.data.series import History, as_series
from offline.data.tables import Fleet
from offline.estimation.result import Estimates
from offline.estimation.series import Sample
from streamfilter.errors import InputError
from streamfilter.model.document import Document, End, write_documents
from streamfilter.tables import ReadOptions
from streamfilter.tables.header import listing
from streamfilter.terminal import note, text_table


def fit_file(data: str, reading: ReadOptions, request: Request) -> None:
    spec = read_spec(request)
    check_targets([request.out, request.report], [data, request.spec])
    records, document = read_data(data, reading, request, spec)
    fleet = observed_series(records, document, request)
    count = len(fleet.histories) + len(fleet.failures)
    if count > 1 and not (request.by or request.pooled or reading.wide):
        column = listing(document.columns.series_names)
        note(f"Column {column} names {count} series, so each gets a model (see --pooled).")
    fitter = _Fitter(fleet, document, request)
    each = count > 1 or request.by or reading.wide
    outcome = fitter.pooled() if request.pooled else fitter.each() if each else fitter.one()
    failures = fleet.failures | outcome.failures
    report_failures(failures, len(outcome.fits))
    _write(outcome, request.out)
    if request.report is not None:
        subjects = (
            subject_of(series, document.replace(model=found.model), fleet.histories[series], found)
            for series, found in outcome.fits.items()
        )
        offline.write_report(request.report, subjects, title=document.name, failures=failures)
        note(f"Wrote {request.report}.")


class _Outcome(NamedTuple):
    """A pooled fit stands under every series, but gives one document."""

    fits: Mapping[str, Estimates]
    documents: list[Document]
    summary: str
    failures: dict[str, str]


class _Fitter:
    """The three ways to fit: one series, a model for each series, and one model for all."""

    def __init__(self, fleet: Fleet, document: Document, request: Request) -> None:
        self._histories, self._document, self._request = fleet.histories, document, request
        self._data = {series: as_series(history, document) for series, history in fleet.histories.items()}
        # The candidates of `--model auto`: those asked for, else the calendar's that the data show twice.
        longest = max(len(history.y) for history in fleet.histories.values())
        usual = [season for season in usual_seasons(document.clock) if 2 * season <= longest]
        self._seasons = list(request.seasons) or usual or None

    def one(self) -> _Outcome:
        document, [(series, history)] = self._document, self._histories.items()
        found, summary = self._estimate(offline.fit, self._data[series])
        first, last = (document.clock.label(tick) for tick in history.ticks[[0, -1]])
        values = ("log of " if document.transform else "") + ", ".join(document.columns.values)
        summary = f"{document.name}: {values}, {first} to {last}\n\n{summary}"
        return _Outcome({series: found}, [self._fitted(document.series, series, found)], summary, {})

    def each(self) -> _Outcome:
        auto, options = self._request.kind == "auto", self._search(workers=self._request.workers)
        if auto:
            fits = offline.fit_many("auto", self._data, season=self._seasons, **options)
        else:
            fits = offline.fit_many(self._document.model, self._data, **options)
        documents, fitted = [], {}
        failures = {str(series): reason for series, reason in fits.failures.items()}
        for series in (series for series in self._data if series in fits):
            try:
                documents.append(self._fitted(series, series, fits[series]))
                fitted[series] = fits[series]
            except InputError as error:
                failures[series] = str(error)
        summary = _fleet_summary(fitted)
        if auto:
            chosen = Counter(fits.choices[series] for series in fitted).most_common()
            summary += "\n\nChosen: " + "; ".join(f"{name} for {n} series" for name, n in chosen) + "."
        return _Outcome(fitted, documents, summary, failures)

    def pooled(self) -> _Outcome:
        found, summary = self._estimate(offline.fit_pooled, self._data)
        failures = {str(series): reason for series, reason in found.failures.items()}
        fitted = self._document.replace(model=found.model, fit=found.statistics())
        return _Outcome(
            {name: found for name in self._data if name not in failures}, [fitted], summary, failures
        )

    def _search(self, **more: Any) -> dict[str, Any]:
        return {"seed": self._request.seed, "starts": self._request.starts, **more}

    def _estimate(self, estimator: Callable[..., Any], data: Any) -> tuple[Any, str]:
        """One fit and its summary, which under `--model auto` begins with the ranking."""
        options = self._search(verbose=self._request.verbose)
        if self._request.kind != "auto":
            found = estimator(self._document.model, data, **options)
            return found, found.summary()
        choice = offline.choose_model(data, self._seasons, **options)
        return choice.fit, f"{choice.summary()}\n\n{choice.fit.summary()}"

    def _fitted(self, pattern: str, series: str, found: offline.Fit) -> Document:
        end = End(series, int(self._histories[series].ticks[-1]), found.state)
        return self._document.replace(model=found.model, series=pattern, fit=found.statistics(), end=end)


def _fleet_summary(fits: Mapping[str, offline.Fit]) -> str:
    estimates: dict[str, list[float]] = {}
    for found in fits.values():
        for name, value in found.params.items():
            estimates.setdefault(name, []).append(value)
    rows = [["parameter", "series", "lowest", "median", "highest"]]
    for name, values in estimates.items():
        rows.append([name, str(len(values)), *(f"{pick(values):.6g}" for pick in (min, median, max))])
    widths = max(len(row[0]) for row in rows), 6, 12, 12, 12
    parts = [f"Fitted {len(fits)} series.", text_table(rows, widths=widths)]
    if stalled := [series for series, found in fits.items() if not found.converged]:
        parts.append(f"The search did not converge for {len(stalled)} series: {listing(stalled)}.")
    if held := [series for series, found in fits.items() if found.at_boundary]:
        parts.append(f"A parameter is on its boundary for {len(held)} series: {listing(held)}.")
    return "\n\n".join(parts)


def _write(outcome: _Outcome, out: str) -> None:
    if out == "-":
        sys.stdout.buffer.writelines(document.to_json() + b"\n" for document in outcome.documents)
        note(outcome.summary)
        return
    write_documents(out, outcome.documents)
    click.echo(outcome.summary.encode(sys.stdout.encoding or "utf-8", "backslashreplace"))
    count = len(outcome.documents)
    content = f"version {outcome.documents[0].version}" if count == 1 else f"{count} models"
    note(f"Wrote {out} ({content}).")


def subject_of(series: str, document: Document, history: History, fit: Estimates | None) -> "offline.Subject":
    """A series under its fitted document, as the report takes it."""
    clock, first = document.clock, int(history.ticks[0])
    model = Sample(document.model, as_series(history, document)).view(document.model)
    times: Any = (
        list(map(clock.label, history.ticks)) if clock.continuous else lambda row: clock.label(first + row)
    )
    return offline.Subject(
        series,
        model,
        history.y,
        exog=history.exog if document.columns.known else None,
        fit=fit,
        times=times,
        value_names=value_names(document),
        exog_names=document.columns.exog,
        log=document.transform == "log",
    )
