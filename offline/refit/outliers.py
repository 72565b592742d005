"""The outliers of histories that have no model yet: fit, look for them as a refit does, and fit again."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from offline.estimation.residuals import dominant
from offline.estimation.series import Series
from offline.refit.noise import find_outliers, with_bursts, without
from offline.refit.scoring import replay
from streamfilter.engine.layout import Ints
from streamfilter.errors import NumericalError
from streamfilter.model.document import Document
from streamfilter.model.families.structural import StructuralFamily
from streamfilter.model.model import Model

#: Each round uncovers the outliers that larger ones hid.
MOST_ROUNDS = 6

#: From series to the fitted model of each that has one.
Pilot = Callable[[dict[str, Series]], Mapping[str, Model]]


def _backwards(series: Series) -> Series:
    names = ("y", "exog", "obs_var", "design")
    arrays = {name: array[::-1] for name in names if (array := getattr(series, name)) is not None}
    times = None if series.times is None else series.times[-1] - series.times[::-1]
    # Going back from a period undoes that period's input.
    control = None if series.control is None else -np.roll(series.control[::-1], 1, axis=0)
    return replace(series, times=times, control=control, **arrays)


def _outliers(model: Model, series: Series, like: Document, first: bool) -> Ints:
    """Under the `first` fit a few glitches can hide each other, so readings that dominate it count too."""

    def look(history: Series) -> tuple[Ints, Ints]:
        run = replay(model, history, like)
        found = find_outliers(run, like)
        if first:
            found = np.union1d(found, dominant(run.squares))
        return with_bursts(found, model, history, like), np.flatnonzero(np.isnan(run.squares))

    found, unjudged = look(series)
    if isinstance(model.family, StructuralFamily):
        # Nothing predicts the readings of the diffuse start, but these models also hold backwards in time.
        early = np.intersect1d(len(series.y) - 1 - look(_backwards(series))[0], unjudged)
        if len(early):
            return np.union1d(early, look(without(series, early))[0])
    return found


def outliers_of(data: Mapping[str, Series], like: Document, pilot: Pilot, pooled: bool) -> dict[str, Ints]:
    """The rows to leave out of each series, under the outlier threshold of `like`."""
    like = like.replace(adaptive=False)  # a fit to the whole history knows its scale from the first reading
    left_out: dict[str, Ints] = {name: np.empty(0, dtype=np.int64) for name in data}
    unsettled = list(data)
    for number in range(MOST_ROUNDS):
        models = pilot({name: without(data[name], left_out[name]) for name in unsettled})
        unsettled = []
        for name, model in models.items():
            try:
                found = _outliers(model, data[name], like, first=number == 0)
            except NumericalError:
                continue  # The fit proper says what is wrong with this series.
            if len(np.setdiff1d(found, left_out[name])):
                unsettled.append(name)
            left_out[name] = found
        if not unsettled:
            break
        unsettled = list(data) if pooled else unsettled
    return left_out
