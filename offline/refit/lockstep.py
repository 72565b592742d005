"""The trials of many series in lockstep, on all cores."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, TypeVar

from offline.estimation.fleet import fit_many
from offline.estimation.parallel import run_all
from offline.estimation.result import Fit
from offline.estimation.series import reason
from offline.estimation.sweep import compile_sweep
from offline.refit.recipe import Recipe
from offline.refit.spool import Backlog
from offline.refit.trial import FitRequest, Verdict, run_trial
from streamfilter.engine import warm_up
from streamfilter.model.document import Document
from streamfilter.model.model import Model

#: The published parameters, a start that aims at variances of zero, and one drawn at random.
STARTS = 3
SERIES_PER_TASK = 64
BYTES_PER_TASK = 4 << 20

Entrant = tuple[Backlog, Document | None]
Item = TypeVar("Item")


def hold_trials(entrants: Sequence[Entrant], recipe: Recipe, reported: bool = False) -> list[Verdict]:
    """Run each trial up to the next fit that it needs, make all those fits, and go round again."""
    verdicts = [Verdict(backlog.series) for backlog, _ in entrants]
    trials = {
        verdict: run_trial(verdict, *entrant, recipe, reported)
        for verdict, entrant in zip(verdicts, entrants, strict=True)
    }
    fits: dict[Verdict, Any] = dict.fromkeys(trials)  # a generator is started with None
    while fits:
        wanted: dict[tuple[Model, int], dict[Verdict, FitRequest]] = {}
        for verdict, fit in fits.items():
            try:
                request = trials[verdict].send(fit)
                wanted.setdefault((request.model, request.presample), {})[verdict] = request
            except StopIteration:
                pass
            except Exception as error:  # one series must never stop the others
                verdict.close("failed", reason(error))
        fits = {}
        for (model, presample), group in wanted.items():
            fits |= _fit_all(model, presample, group)
    return verdicts


def _fit_all(model: Model, presample: int, group: Mapping[Verdict, FitRequest]) -> dict[Any, Fit]:
    """A series whose fit fails is left out, and its verdict says why."""
    data = {verdict: each.series for verdict, each in group.items()}
    starts = {verdict: each.start for verdict, each in group.items()}
    fits = fit_many(
        model, data, workers=1, progress=False, starts_from=starts, presample=presample, starts=STARTS
    )
    for verdict in group:
        if verdict not in fits:
            verdict.close("failed", fits.failures[verdict])
    return fits


def judge(
    entrants: Sequence[Entrant], recipe: Recipe, workers: int, reported: bool
) -> Iterator[list[Verdict]]:
    """The verdicts in any order, a task's at a time."""
    # Compiled here once, the kernels are in the cache when other processes look for them.
    warm_up()
    compile_sweep()
    most = min(math.ceil(len(entrants) / (4 * workers)), 4 if recipe.auto else SERIES_PER_TASK)
    groups = groups_of(entrants, lambda entrant: entrant[0].size, most, BYTES_PER_TASK)
    return run_all([partial(hold_trials, group, recipe, reported) for group in groups], workers, False)


def groups_of(
    items: Iterable[Item], size: Callable[[Item], int], most: int, limit: int
) -> Iterator[list[Item]]:
    """Consecutive items; a group is full with `most` of them, or once their sizes reach `limit`."""
    group: list[Item] = []
    total = 0
    for item in items:
        group.append(item)
        total += size(item)
        if len(group) >= most or total >= limit:
            yield group
            group, total = [], 0
    if group:
        yield group
