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
from offline.commands.first_fit import compiling_quickly
from offline.commands.template import (
    Request,
    carried_seasons,
    observed_series,
    read_data,
    read_spec,
    usual_seasons,
    with_model,
    without_season,
)
from offline.data.noise import with_learned
from offline.data.series import History, as_series
from offline.data.tables import Fleet
from offline.estimation.result import Estimates
from offline.estimation.series import Sample, Series
from streamfilter.errors import InputError
from streamfilter.model.document import Document, End, write_documents
from streamfilter.model.model import Model
from streamfilter.model.transforms import transformed
from streamfilter.progress import stage
from streamfilter.tables import ReadOptions
from streamfilter.tables.header import listing
from streamfilter.terminal import note, status_erased, text_table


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
    with stage("fitting"):
        outcome = fitter.pooled() if request.pooled else fitter.each() if each else fitter.one()
    failures = fleet.failures | outcome.failures
    report_failures(failures, len(outcome.fits))
    if document.outlier_threshold is None:
        _note_dominated(outcome.fits, request.pooled)
    if request.adaptive is None and not document.adaptive:
        _note_exact(outcome.fits, request.pooled)
    if not document.transform:
        _note_logarithms(outcome.documents)
    with status_erased():
        _write(outcome, request.out)
    if request.report is not None:
        subjects = (fitter.subject(series, found) for series, found in outcome.fits.items())
        with stage(f"writing {request.report}"):
            offline.write_report(request.report, subjects, title=document.name, failures=failures)
        note(f"Wrote {request.report}.")


class _Outcome(NamedTuple):
    """A pooled fit stands under every series, but gives one document."""

    fits: Mapping[str, Estimates]
    documents: list[Document]
    summary: str
    failures: dict[str, str]


class _Structure(NamedTuple):
    """What a series is fitted with: a model, or under `--model auto` None and the seasons to try."""

    model: Model | None
    seasons: tuple[float, ...] = ()


class _Chosen(NamedTuple):
    name: str
    transform: str | None


class _Fitter:
    """The three ways to fit: one series, a model for each series, and one model for all."""

    def __init__(self, fleet: Fleet, document: Document, request: Request) -> None:
        self._histories, self._document, self._request = fleet.histories, document, request
        self._totals = fleet.totals
        self._data = {series: as_series(history, document) for series, history in fleet.histories.items()}
        self._structures = _structures(fleet.histories, document, request)
        # A logarithm that suits the periods' values may refuse single readings, or an empty period.
        self._may_log = not (document.transform or request.no_log or document.gathering)
        #: Under `--model auto`, what each series got. A pool's stands under each of its series.
        self._chosen: dict[str, _Chosen] = {}

    def one(self) -> _Outcome:
        document, [(series, history)] = self._document, self._histories.items()
        periods = len(self._data[series].y)
        with compiling_quickly(self._structures[series].model, periods, self._request.workers):
            data = self._cleaned(lambda data: {series: self._estimate(data, pilot=True)[0].model})
            found, summary = self._estimate(data)
        first, last = (document.clock.label(tick) for tick in history.ticks[[0, -1]])
        fitted = self._fitted(document.series, series, found)
        values = (f"{fitted.transform} of " if fitted.transform else "") + ", ".join(document.columns.values)
        if document.gathering:
            values += " (increase per period)" if document.counter else f" ({document.combine} per period)"
        summary = f"{document.name}: {values}, {first} to {last}\n\n{summary}"
        return _Outcome({series: found}, [fitted], summary, {})

    def each(self) -> _Outcome:
        def pilot(data: dict[str, Series]) -> dict[str, Model]:
            return {str(series): found.model for series, found in self._fit_each(data, pilot=True).items()}

        fits = self._fit_each(self._cleaned(pilot))
        documents, fitted = [], {}
        failures = {series: fits.failures[series] for series in self._data if series in fits.failures}
        for series in (series for series in self._data if series in fits):
            try:
                documents.append(self._fitted(series, series, fits[series]))
                fitted[series] = fits[series]
            except InputError as error:
                failures[series] = str(error)
        summary = _fleet_summary(fitted)
        if self._request.kind == "auto":
            chosen = Counter(self._chosen[series].name for series in fitted).most_common()
            summary += "\n\nChosen: " + "; ".join(f"{name} for {n} series" for name, n in chosen) + "."
        return _Outcome(fitted, documents, summary, failures)

    def pooled(self) -> _Outcome:
        def pilot(data: dict[str, Series]) -> dict[str, Model]:
            found = self._estimate(data, pilot=True)[0]
            return {series: found.model for series in data if series not in found.failures}

        found, summary = self._estimate(self._cleaned(pilot))
        failures = {str(series): reason for series, reason in found.failures.items()}
        fitted = self._with_fit(next(iter(self._data)), found)
        return _Outcome(
            {name: found for name in self._data if name not in failures}, [fitted], summary, failures
        )

    def _cleaned(self, pilot: Callable[[dict[str, Series]], Mapping[str, Model]]) -> dict[str, Series]:
        """The data; under an outlier threshold, without their outliers."""
        if self._document.outlier_threshold is None:
            return self._data
        # These load the engine, which other fits do without.
        from offline.refit.noise import without
        from offline.refit.outliers import outliers_of

        outliers = outliers_of(self._data, self._document, pilot, self._request.pooled)
        places = [
            f"{series} at " * (len(outliers) > 1) + str(self._document.clock.label(int(tick)))
            for series, rows in outliers.items()
            for tick in self._histories[series].ticks[rows]
        ]
        if places:
            note(f"Leaving out {len(places)} outlier(s): {listing(places)}.")
        return {series: without(each, outliers[series]) for series, each in self._data.items()}

    def _search(self, **more: Any) -> dict[str, Any]:
        return {"seed": self._request.seed, "starts": self._request.starts, **more}

    def _fit_each(self, data: dict[str, Series], pilot: bool = False) -> offline.Fits:
        """A `pilot` stays on the scale of the data, where the outliers are looked for."""
        groups: dict[_Structure, dict[str, Series]] = {}
        for series, each in data.items():
            groups.setdefault(self._structures[series], {})[series] = each
        bar = False if self._request.verbose == "quiet" else None  # the command shows its own
        fits, options = offline.Fits(), self._search(workers=self._request.workers, progress=bar)
        for (model, seasons), group in groups.items():
            log = self._may_log and not pilot
            found = offline.fit_many(model or "auto", group, season=list(seasons) or None, log=log, **options)
            for name, chosen in found.choices.items():
                self._chosen[str(name)] = _Chosen(chosen, found.transforms.get(name))
            fits.update(found)
            fits.failures |= found.failures
        return fits

    def _estimate(self, data: dict[str, Series], pilot: bool = False) -> tuple[Any, str]:
        """One fit and its summary, which under `--model auto` begins with the ranking."""
        pooled = self._request.pooled
        options = self._search(verbose="quiet" if pilot else self._request.verbose)
        model, seasons = self._structures[first := next(iter(data))]
        given: Any = data if pooled else data[first]
        if model is not None:
            found = (offline.fit_pooled if pooled else offline.fit)(model, given, **options)
            return found, found.summary()
        choice = offline.choose_model(
            given, list(seasons) or None, log=self._may_log and not pilot, **options
        )
        self._chosen = dict.fromkeys(data, _Chosen(choice.name, choice.transform))
        return choice.fit, f"{choice.summary()}\n\n{choice.fit.summary()}"

    def _fitted(self, pattern: str, series: str, found: offline.Fit) -> Document:
        end = End(
            series, int(self._histories[series].ticks[-1]), found.state, totals=self._totals.get(series, ())
        )
        document = self._with_fit(series, found, series=pattern, end=end)
        return with_learned(document, self._history_of(series))

    def _history_of(self, series: str) -> History:
        """On the scale that the series was fitted on."""
        history, chosen = self._histories[series], self._chosen.get(series)
        return history._replace(y=transformed(history.y, chosen.transform)) if chosen else history

    def _with_fit(self, name: str, found: Estimates, **changes: Any) -> Document:
        statistics = found.statistics()
        if chosen := self._chosen.get(name):
            statistics["chosen"] = chosen.name
            changes["transform"] = chosen.transform or self._document.transform
        if found.exact and self._request.adaptive is None:
            changes["adaptive"] = True  # the noise is only assumed, so the stream must find its size
        return with_model(self._document, found.model, fit=statistics, **changes)

    def subject(self, series: str, found: Estimates) -> "offline.Subject":
        return subject_of(series, self._with_fit(series, found), self._history_of(series), found)


def _structures(
    histories: Mapping[str, History], document: Document, request: Request
) -> dict[str, _Structure]:
    """A season that was not asked for goes only to series that can carry it; in a pool, if any can."""
    auto = request.kind == "auto"
    asked = _Structure(None, request.seasons_on(document.clock)) if auto else _Structure(document.model)
    if not (request.takes_usual_season or (auto and not request.seasons)):
        return dict.fromkeys(histories, asked)
    carried = {series: carried_seasons(document.clock, history.y) for series, history in histories.items()}
    if request.pooled:
        carried = dict.fromkeys(carried, max(carried.values(), key=len))
    if auto:
        return {series: _Structure(None, seasons) for series, seasons in carried.items()}
    season, short = usual_seasons(document.clock)[0], [series for series in carried if not carried[series]]
    if len(short) < len(carried):
        note(f"Taking a season of {season:g} periods (see --season).")
    if short:
        which = f" for {len(short)} series ({listing(short)})" if len(short) < len(carried) else ""
        note(
            f"Taking no season{which}: one of {season:g} periods needs two cycles of history. "
            "Fitting a linear trend (see --season)."
        )
    trend = _Structure(without_season(document))
    return {series: asked if seasons else trend for series, seasons in carried.items()}


def _note_dominated(fits: Mapping[str, Estimates], pooled: bool) -> None:
    if names := [series for series, found in fits.items() if found.dominant_readings]:
        which = "" if pooled or len(fits) == 1 else f" of {len(names)} series ({listing(names)})"
        note(
            f"Warning: a few readings dominate the fit{which} and widen its intervals. "
            "If they are outliers, --outlier-threshold 0.001 leaves them out."
        )


def _note_exact(fits: Mapping[str, Estimates], pooled: bool) -> None:
    if names := [series for series, found in fits.items() if found.exact]:
        which = "" if pooled or len(fits) == 1 else f" of {len(names)} series ({listing(names)})"
        note(f"The history{which} has no noise, so the stream will learn its size (see --no-adaptive).")


def _note_logarithms(documents: list[Document]) -> None:
    for transform, refused in (("log", "of zero or less"), ("log1p", "below zero")):
        if names := [each.series for each in documents if each.transform == transform]:
            which = f" of {len(names)} series ({listing(names)})" * (len(documents) > 1)
            note(f"On the {transform}, a later value{which} {refused} is refused (see --no-log).")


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
        sys.stdout.buffer.flush()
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
        log=document.transform or False,
        adaptive=document.adaptive,
    )
