"""A history run through the engine, so that a model is judged by what a worker would make of it."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from offline.data.series import Ints
from offline.estimation.series import Sample, Series
from streamfilter.engine import Catalog, Engine, Options, Steps
from streamfilter.errors import NumericalError
from streamfilter.kernels.layout import Array
from streamfilter.model.document import Document, End
from streamfilter.model.model import Model

_KEY = "series"
_LARGEST = 1e100
_OPTIONS = Options(horizon=0)


class Replay(NamedTuple):
    """One row per period; NaN where nothing was seen or the prediction was still diffuse."""

    loglik: Array  # in the data's own units, so that models with and without a transform compare
    squares: Array  # the squared standardised innovation; for several values, one that is as probable

    def take(self, rows: Ints) -> "Replay":
        return Replay(self.loglik[rows], self.squares[rows])


def square_of(p_value: float) -> float:
    return float(ndtri(p_value / 2) ** 2)


def replay(model: Model, series: Series, like: Document) -> Replay:
    """`like` gives the outlier threshold and the transform; `series` is on the model's scale."""
    sample = Sample(model, series)
    start = None if sample.state is None else End(_KEY, -1, sample.state)
    document = Document(sample.view(model), outlier_threshold=like.outlier_threshold, end=start)
    count = len(sample.y)
    engine = Engine(Catalog([document]), _OPTIONS)
    steps = engine.step([_KEY.encode()] * count, sample.y, np.arange(count), sample.exog)
    if steps.rejections:
        raise NumericalError(steps.rejections[0].message)
    judged = np.isin(steps["status"], ("ok", "outlier"))
    loglik = steps["loglik"] - (np.nansum(sample.y, axis=1) if like.transform == "log" else 0.0)
    return Replay(np.where(judged, loglik, np.nan), np.where(judged, _squares(steps, sample.y), np.nan))


def _squares(steps: Steps, y: Array) -> Array:
    squares: Array = ndtri(steps["p_value"] / 2) ** 2
    if (far := np.isinf(squares)).any():  # the p-value has underflowed
        with np.errstate(all="ignore"):
            largest = np.fmax.reduce((y - steps["expected"]) ** 2 / steps["expected_var"], axis=1)
        squares[far] = np.fmin(np.fmax(largest[far], square_of(1e-300)), _LARGEST)
    return squares
