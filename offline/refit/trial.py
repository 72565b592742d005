"""One series' trial: a new model is fitted without the latest readings, and must predict them better."""

import hashlib
from collections.abc import Generator
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal, NamedTuple, TypeVar

import msgspec
import numpy as np

from offline.commands.fitting import subject_of
from offline.commands.template import carried_seasons
from offline.data.messages import StoredSeries, read_messages
from offline.data.noise import learned_from
from offline.data.series import History
from offline.estimation.residuals import diagnostics
from offline.estimation.result import Fit
from offline.estimation.selection.choice import choose_model
from offline.estimation.series import Sample, Series
from offline.refit.noise import (
    DRIFT_LEVEL,
    FEWEST_HELD_OUT,
    Segment,
    find_outliers,
    find_segment,
    is_misjudged,
    with_bursts,
    without,
)
from offline.refit.recipe import Recipe, with_fixed
from offline.refit.scoring import Comparison, Replay, Score, compare, replay
from offline.refit.spool import Backlog
from streamfilter.engine.state.rows import shape_of
from streamfilter.errors import InputError
from streamfilter.kafka.models import prepare
from streamfilter.model.document import Document, End
from streamfilter.model.model import Model

FEWEST_READINGS = 40
_READINGS_PER_UNKNOWN = 5

Decision = Literal["published", "would publish", "kept", "skipped", "failed"]


@dataclass(eq=False)
class Verdict:
    """Whatever the refit did not get to is None."""

    series: str
    decision: Decision = "failed"
    reason: str = ""
    readings: int | None = None  # since the last change of noise
    noise_changed_at: int | float | str | None = None
    nis: float | None = None  # of the model in use, over those readings
    current: Score | None = None
    new: Score | None = None
    current_version: str | None = None
    version: str | None = None
    structure: str | None = None  # if it is a new one
    params: dict[str, tuple[float | None, float]] = field(default_factory=dict)  # in use, and new
    document: bytes | None = None  # to be published
    subject: Any = None  # for the report

    def close(self, decision: Decision, reason: str) -> None:
        self.decision, self.reason = decision, reason


class FitRequest(NamedTuple):
    """A fit that a trial waits for. Trials take turns, so that the fits of many are searched in lockstep."""

    model: Model
    series: Series
    presample: int
    start: dict[str, float]


Result = TypeVar("Result")
Fitting = Generator[FitRequest, Fit, Result]


class _Closed(Exception):
    """A trial ends early, with this decision and this reason."""


def _require(count: int, needed: int) -> None:
    if count < needed:
        raise _Closed("skipped", f"too few readings: {count} of {needed}")


def run_trial(
    verdict: Verdict, backlog: Backlog, current: Document | None, recipe: Recipe, reported: bool
) -> Fitting[None]:
    """Fills in the verdict, or raises for a series that fails."""
    try:
        if current is None:
            raise _Closed("skipped", "no model serves it")
        if backlog.first_seen_on is not None:
            raise InputError(
                f"partition {backlog.first_seen_on} has it too, so workers hold it as two series; "
                "give its messages the series id as their key"
            )
        if current.series == backlog.series and current.is_pattern:
            raise InputError("its id is that of a pattern, whose model others share; rename the series")
        verdict.current_version = current.version
        yield from _Trial(verdict, backlog, current, recipe, reported).run()
    except _Closed as closed:
        verdict.close(*closed.args)


class _Trial:
    """`_seen` is the history as the document in use reads it, and `_own` as the `_next` one does."""

    _segment: Segment

    def __init__(
        self, verdict: Verdict, backlog: Backlog, current: Document, recipe: Recipe, reported: bool
    ) -> None:
        self._verdict, self._recipe, self._reported = verdict, recipe, reported
        self._current, self._next = current, recipe.template(current)
        self._chosen = (current.fit or {}).get("chosen") if recipe.structure is None else None
        messages = backlog.messages(recipe.messages)
        self._mark = hashlib.sha256(recipe.digest + msgspec.msgpack.encode(messages[-1])).hexdigest()[:16]
        read = partial(read_messages, backlog.series, messages, backlog.state, backlog.position)
        self._seen = self._own = read(current)
        if recipe.structure is not None:
            self._own = read(self._next)
            if self._next.model.without_params() == current.model.without_params():
                self._own = self._own._replace(start=self._seen.start)
        _require(min(len(self._seen.history.y), len(self._own.history.y)), FEWEST_READINGS)

    def run(self) -> Fitting[None]:
        current, recipe, verdict = self._current, self._recipe, self._verdict
        in_use = self._examine(current.model, self._seen, current)
        verdict.nis = float(self._segment.squares.mean())
        self._describe(current, self._seen, None)
        if (current.fit or {}).get("refit") == self._mark:
            raise _Closed("kept", "no new data since its last refit")
        if recipe.only_drifted and not self._has_drifted():
            raise _Closed("kept", "no drift")
        if not recipe.force and self._is_stuck():
            raise _Closed("kept", "its latest readings are all the same")
        model = yield from self._model_to_estimate()
        split = self._segment.split(recipe.holdout)
        trial, tried = yield from self._try(model, split)
        comparison = self._compare(self._on_own_rows(in_use), tried, split)
        verdict.current, verdict.new = comparison.current, comparison.new
        self._note_params(trial)
        if not (comparison.is_better or recipe.force):
            raise _Closed("kept", "not clearly better" if comparison.gains.sum() > 0 else "not better")
        final = yield from self._fit(model, None, trial.params)
        # Nothing else tests the last fit, and one spike among the held-out readings can spoil it.
        if not recipe.force and self._compare(tried, self._replay(final.model), split).is_mostly_worse:
            final = trial
        self._propose(final, "better" if comparison.is_better else "forced")

    def _examine(self, model: Model, stored: StoredSeries, like: Document) -> Replay:
        """Replay the model, and settle from its innovations which readings count."""
        series = stored.series(like)
        run = replay(model, series, like)
        needed = max(FEWEST_READINGS, _READINGS_PER_UNKNOWN * len(self._next.model.param_names))
        segment = find_segment(model, series, like, run, None if self._recipe.whole_window else needed)
        _require(len(segment.rows), needed)
        self._segment, self._verdict.readings = segment, len(segment.rows)
        changed_at = like.clock.label(int(stored.history.ticks[segment.first]))
        self._verdict.noise_changed_at = changed_at if segment.noise_changed else None
        return run

    def _has_drifted(self) -> bool:
        if is_misjudged(self._segment.squares):
            return True
        series = without(self._seen.series(self._current), self._segment.outliers)
        tests = diagnostics(self._current.model, series, presample=self._segment.first)
        p_values = np.atleast_1d(tests.ljung_box.pvalue)
        return bool((p_values < DRIFT_LEVEL / len(p_values)).any())

    def _is_stuck(self) -> bool:
        """A model of a frozen sensor would win any trial, and be useless once the sensor moves again."""
        held_out = self._seen.history.y[self._segment.split(self._recipe.holdout) :]
        return not (np.fmax.reduce(held_out) > np.fmin.reduce(held_out)).any()

    def _model_to_estimate(self) -> Fitting[Model]:
        if self._recipe.structure is not None:
            yield from self._change_structure()
        model, regime = self._next.model, self._segment.regime
        if not model.param_names and self._recipe.spec is None:
            raise _Closed("kept", "all its parameters are fixed")
        if regime is None or self._verdict.structure is not None:
            return model
        # The data say nothing about a regime to come, and one that is over no longer matters.
        others = [name for name in model.param_names if not name.startswith(f"regime{regime}.")]
        return model.with_params({name: self._current.model.params[name] for name in others})

    def _change_structure(self) -> Fitting[None]:
        """What a wrong structure takes for a change of noise may be none, so the new one looks again."""
        history, old = self._own.history, self._current.model
        outlying = np.isin(history.ticks, self._seen.history.ticks[self._segment.outliers])
        rows = np.flatnonzero(~np.isnan(history.y).all(axis=1) & ~outlying)
        _require(len(rows), FEWEST_READINGS)
        self._segment = Segment(0, rows, np.flatnonzero(outlying), np.empty(0))
        split = self._segment.split(self._recipe.holdout)
        unasked = self._recipe.structure is not None and self._recipe.structure.takes_usual_season
        if unasked and not carried_seasons(self._next.clock, history.y):
            raise _Closed("skipped", "too few readings for the calendar's season; give --season")
        if self._recipe.auto:
            self._own = self._own._replace(start=None)
            self._next = self._next.replace(model=with_fixed(self._choose(split), self._current, anew=True))
        model = self._next.model
        if model.without_params() != old.without_params() or self._next.transform != self._current.transform:
            self._verdict.structure = _structure_name(self._next)
        pilot = yield from self._fit(model, split, old.params)
        self._examine(pilot.model, self._own, self._next)

    def _choose(self, split: int) -> Model:
        asked = list(self._recipe.structure.seasons_on(self._next.clock)) if self._recipe.structure else []
        usual = list(carried_seasons(self._next.clock, self._own.history.y[:split]))
        series = without(self._own.series(self._next, stop=split), self._segment.outliers)
        choice = choose_model(series, asked or usual or None)
        self._chosen = choice.name
        return choice.model

    def _fit(self, model: Model, stop: int | None, start: dict[str, float]) -> Fitting[Fit]:
        presample = min(self._segment.first, max(64, 8 * model.state_dim))
        first = self._segment.first - presample
        series = without(self._own.series(self._next, first, stop), self._segment.outliers, first)
        known = {name: start[name] for name in model.param_names if name in start}
        return (yield FitRequest(model, series, presample, known))

    def _try(self, model: Model, split: int) -> Fitting[tuple[Fit, Replay]]:
        """The fit before `split` and its replay; fitted again if it finds other outliers than were known."""
        fit = yield from self._fit(model, split, self._current.model.params)
        run = self._replay(fit.model)
        series = self._own.series(self._next)
        outliers = with_bursts(find_outliers(run, self._next), fit.model, series, self._next)
        if not np.array_equal(outliers, self._segment.outliers):
            self._segment = self._segment._replace(outliers=outliers)
            fit = yield from self._fit(model, split, fit.params)
            run = self._replay(fit.model)
        return fit, run

    def _replay(self, model: Model) -> Replay:
        return replay(model, self._own.series(self._next), self._next)

    def _on_own_rows(self, in_use: Replay) -> Replay:
        """A new regressor or transform can make the next document refuse other messages."""
        moved = History(self._seen.history.ticks, *in_use).on_ticks(self._own.history.ticks)
        return Replay(*moved[1:3])

    def _compare(self, current: Replay, new: Replay, split: int) -> Comparison:
        rows = split + np.flatnonzero(~np.isnan(current.squares + new.squares)[split:])
        _require(len(rows), FEWEST_HELD_OUT)
        return compare(current, new, rows, self._next.outlier_threshold)

    def _note_params(self, fit: Fit) -> None:
        old = self._current.model.params
        self._verdict.params = {name: (old.get(name), value) for name, value in fit.params.items()}

    def _propose(self, fit: Fit, reason: str) -> None:
        verdict = self._verdict
        statistics = fit.statistics()
        statistics["refit"] = self._mark
        if self._chosen:
            statistics["chosen"] = self._chosen
        # The next refit reads here what it may estimate, which includes the other regimes.
        statistics["stderr"] = dict.fromkeys(self._next.model.param_names) | statistics["stderr"]
        document = self._next.replace(model=fit.model, series=verdict.series, fit=statistics)
        document = document.replace(end=self._end(document))
        verdict.version, verdict.document = prepare([document])[document.series]
        self._note_params(fit)
        self._describe(document, self._own, fit)
        verdict.close("would publish", reason)

    def _end(self, document: Document) -> End:
        """A worker takes over an end state only for later messages, so it must not be ahead of a slow one."""
        ticks, live = self._own.history.ticks, self._own.live
        stop = len(ticks)
        if live is not None and shape_of(document).core != shape_of(self._current).core:
            stop = int(np.searchsorted(ticks, live, side="right")) or stop
        series = without(self._own.series(document, stop=stop), self._segment.outliers)
        state = Sample(document.model, series).end_state(document.model, "standard")
        learned = learned_from(self._own.series(document, stop=stop), document)
        return End(document.series, int(ticks[stop - 1]), state, learned)

    def _describe(self, document: Document, stored: StoredSeries, fit: Fit | None) -> None:
        if self._reported:
            history = stored.history.take(slice(self._segment.first, None))
            self._verdict.subject = subject_of(self._verdict.series, document, history, fit)


def _structure_name(document: Document) -> str:
    keys = document.to_dict()
    shown = ("trend", "season", "cycle", "arma", "exog", "transform")
    return " ".join([keys["kind"], *(f"{key}={keys[key]}" for key in shown if key in keys)])
