"""What an adaptive series learns of its noise from a history. The engine does the learning."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from offline.data.series import History, as_series
from offline.estimation.series import Sample, Series
from streamfilter.engine import Catalog, Engine, Options
from streamfilter.engine.model_group import check_learned
from streamfilter.engine.state.learned import LEARNED, UNIT, unit_of
from streamfilter.engine.state.records import decode_records
from streamfilter.engine.step.learning import scale_and_width
from streamfilter.errors import InputError
from streamfilter.kalman.filtering import filter
from streamfilter.kalman.forecasting import interval_width
from streamfilter.kernels.layout import Array
from streamfilter.model.document import Document, End
from streamfilter.model.model import Model

_KEY = "series"


def learned_from(series: Series, document: Document, before: tuple[float, ...] = ()) -> tuple[float, ...]:
    """`End.learned` after `series`, which follows on from what was learned `before`."""
    if not document.adaptive:
        return ()
    sample = Sample(document.model, series)
    # The view has variances of the same size as the model's, though perhaps another unit.
    before = tuple(0.0 if place == UNIT else number for place, number in enumerate(before))
    start = None if sample.state is None else End(_KEY, -1, sample.state, before)
    view = Document(
        sample.view(document.model), outlier_threshold=document.outlier_threshold, end=start, adaptive=True
    )
    engine, count = Engine(Catalog([view]), Options(horizon=0)), len(sample.y)
    engine.step([_KEY.encode()] * count, sample.y, np.arange(count), sample.exog)
    for stored in decode_records([record for record in engine.changes()[1] if record]):
        learned = stored.heads[0, stored.shape.place(LEARNED)]
        learned[UNIT] = unit_of(document.model.system)
        return tuple(learned.tolist())
    return ()


def with_learned(document: Document, history: History) -> Document:
    """With what an adaptive series learns from the `history` that led to the `document`'s end."""
    if not (document.adaptive and document.end):
        return document
    return document.replace(
        end=replace(document.end, learned=learned_from(as_series(history, document), document))
    )


def noise_by_period(model: Model, y: Array, exog: Array, level: float) -> list["Noise"]:
    """What a stream has learned before each row of y (n, p), and after the last. At first, nothing."""
    run, (n, p) = filter(model, y, exog=exog, keep=("innovations", "innovation_cov")), y.shape
    judged = ~(run.unbounded | np.isnan(y - run.expected))
    cov = np.where(judged[:, :, None] & judged[:, None, :], run.innovation_cov, np.eye(p))
    # This model makes the same predictions without regressors. Its one state has the scale as its variance.
    echo = Model(
        design=np.zeros((p, 1)),
        transition=0.0,
        state_cov=1.0,
        obs_intercept=np.vstack([np.where(judged, run.expected, 0.0), np.zeros(p)]),
        obs_cov=np.concatenate([cov, [np.eye(p)]]),
    )
    engine = Engine(Catalog([Document(echo, adaptive=True)]), Options(level=level))
    steps, normal = engine.step([_KEY.encode()] * n, np.where(judged, y, np.nan)), interval_width(level)
    with np.errstate(all="ignore"):
        widths = ((steps["forecast_upper"] - steps["forecast"]) / np.sqrt(steps["forecast_var"]))[:, 0, 0]
    noises = [Noise(1.0, normal, normal)] * (n + 1)
    for row, scale, width in zip(steps.sources, steps["state_var"][:, 0], widths, strict=True):
        if not math.isnan(scale):
            noises[row + 1] = Noise(scale, width if math.isfinite(width) else normal, normal)
    return noises


class Noise(NamedTuple):
    """`scale` is the factor on a model's variances. The others are half-widths in standard deviations."""

    scale: float
    one_step: float
    normal: float

    @classmethod
    def of(cls, document: Document, learned: tuple[float, ...], level: float = 0.95) -> "Noise":
        """With nothing `learned`, a fitted model's variances stand. An `InputError` for any other."""
        check_learned(document)
        normal = interval_width(level)
        scale, width = scale_and_width(np.array(learned), level, normal) if learned else (math.nan, normal)
        if math.isnan(scale) and not document.fit:
            raise InputError("the values do not yet show the scale of their noise; give a longer history")
        if document.fit and not scale > 0:  # also where it has never moved: the fit has assumed a noise
            return cls(1.0, normal, normal)
        return cls(scale, width, normal)

    def half_widths(self, variances: Array) -> Array:
        """Of the forecasts with the model's `variances` (steps, p), as the stream gives them."""
        with np.errstate(invalid="ignore"):
            share = np.fmin(variances[0] / variances, 1.0)
            halves: Array = (self.normal + share * (self.one_step - self.normal)) * np.sqrt(
                self.scale * variances
            )
        return halves
