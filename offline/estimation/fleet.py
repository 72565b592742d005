"""A model for each of many series."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from offline.estimation.fitting import fit_alike
from offline.estimation.options import FitOptions, with_fixed
from offline.estimation.parallel import progress_bar, run_all, worker_count
from offline.estimation.result import Fit
from offline.estimation.selection.choice import Choice, choose
from offline.estimation.series import Sample, Series, named_series, reason
from offline.estimation.surface import is_linear
from offline.estimation.sweep import compile_sweep
from streamfilter.errors import InputError
from streamfilter.kalman.inputs import require_model
from streamfilter.model.families.structural import StructuralFamily
from streamfilter.model.model import Model
from streamfilter.progress import stage

#: Series searched in lockstep: enough to share the interpreter's work, few enough to keep the bar moving.
LARGEST_BATCH = 100
SMALLEST_BATCH_PERIODS = 10_000


class Fits(dict[Hashable, Fit]):
    """A dict from series id to its `Fit`, in the order of the data.

    Attributes:
        failures: Each other id, with the reason why it has no fit.
        choices: Under "auto", each id with the name of the structure that it got.
        transforms: Under "auto" with `log`, each id whose fit is of logarithms, with "log" or "log1p".
    """

    def __init__(self) -> None:
        super().__init__()
        self.failures: dict[Hashable, str] = {}
        self.choices: dict[Hashable, str] = {}
        self.transforms: dict[Hashable, str] = {}


class _Job(NamedTuple):
    position: int
    series: Series
    start: Any


#: By position in the data: a series' fit, the choice that holds it, or why it has none.
_Outcomes = dict[int, Fit | Choice | str]


def _fit_together(model: Model, options: FitOptions, jobs: Sequence[_Job]) -> _Outcomes:
    try:
        samples = [Sample(model, job.series, options.presample) for job in jobs]
        outcomes = fit_alike(model, samples, [job.start for job in jobs], options)
    except Exception as error:
        if len(jobs) == 1:
            return {jobs[0].position: reason(error)}
        half = len(jobs) // 2
        return _fit_together(model, options, jobs[:half]) | _fit_together(model, options, jobs[half:])
    return {
        job.position: outcome if isinstance(outcome, Fit) else reason(outcome)
        for job, outcome in zip(jobs, outcomes, strict=True)
    }


def _fit_batch(model: Model, options: FitOptions, jobs: Sequence[_Job]) -> _Outcomes:
    together, done = [], {}
    for job in jobs:
        if job.series.is_plain and is_linear(model) and model.obs_dim == 1:
            together.append(job)
        else:
            done.update(_fit_together(model, options, [job]))
    return done | (_fit_together(model, options, together) if together else {})


def _choose_batch(
    season: Any, holdout: float, log: bool, options: FitOptions, jobs: Sequence[_Job]
) -> _Outcomes:
    done: _Outcomes = {}
    for job in jobs:
        try:
            done[job.position] = choose(job.series, season, holdout, options, log=log)
        except Exception as error:
            done[job.position] = reason(error)
    return done


def _batches(jobs: list[_Job], workers: int, quick: bool) -> list[list[_Job]]:
    """Several for each worker, so that all finish at about the same time."""
    size = min(math.ceil(len(jobs) / (6 * workers)), LARGEST_BATCH if quick else 4) or 1
    if quick:
        longest = max((job.series.rough_length for job in jobs[:100]), default=1)
        size = max(size, min(SMALLEST_BATCH_PERIODS // max(longest, 1), LARGEST_BATCH))
    return [jobs[first : first + size] for first in range(0, len(jobs), size)]


def fit_many(
    model: Model | str,
    data: Mapping[Any, Any],
    *,
    workers: int | None = None,
    progress: bool | None = None,
    starts_from: Mapping[Any, Any] | None = None,
    season: Any = None,
    holdout: float = 0.25,
    log: bool = False,
    **options: Any,
) -> Fits:
    """Fit a model to each series on its own. A series that fails does not stop the others.

    Args:
        model: A model, or "auto" for the one that `choose_model` picks with `season`, `holdout` and `log`.
        data: A map from id to y (n, p) or to a `Series`, or a pandas table with a column per series.
        workers: How many threads or processes; by default one per core. Results do not depend on it.
        progress: Whether to show a bar on stderr; by default only on a terminal.
        starts_from: A map from id to that series' `start`.
        **options: Those of `fit`, but for what a `Series` holds.

    Returns:
        The fits, and the reason for each failure.

    Raises:
        InputError: An argument that all series share is wrong.
    """
    settings = FitOptions.of(options)
    shown = True if progress is None and settings.verbose != "quiet" else progress
    settings, series, count = replace(settings, verbose="quiet"), named_series(data), worker_count(workers)
    work: Callable[[Sequence[_Job]], _Outcomes]
    if isinstance(model, str) and model == "auto":
        work, quick = partial(_choose_batch, season, holdout, log, settings), False
        compile_sweep()
    else:
        if season is not None:
            raise InputError('season goes with model="auto"; a model has its seasons built in')
        fixed, settings = with_fixed(require_model(model), settings)
        work = partial(_fit_batch, fixed, settings)
        # A user's filter or optimiser need not be safe on threads.
        quick = is_linear(fixed) and isinstance(settings.method, str) and settings.optimizer is None
        compile_sweep(fixed.transition if isinstance(fixed.family, StructuralFamily) else None)
    starts = starts_from or {}
    jobs = [_Job(position, each, starts.get(name)) for position, (name, each) in enumerate(series.items())]
    finished: _Outcomes = {}
    with progress_bar(len(jobs), "series", shown) as bar, stage("fitting", len(jobs), "series") as fitted:
        for batch in run_all([partial(work, batch) for batch in _batches(jobs, count, quick)], count, quick):
            finished |= batch
            bar.update(len(batch))
            fitted.done = len(finished)
    fits = Fits()
    for position, name in enumerate(series):
        if isinstance(outcome := finished[position], str):
            fits.failures[name] = outcome
        elif isinstance(outcome, Choice):
            fits[name], fits.choices[name] = outcome.fit, outcome.name
            if outcome.transform:
                fits.transforms[name] = outcome.transform
        else:
            fits[name] = outcome
    return fits
