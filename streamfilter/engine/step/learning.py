"""`adaptive`: a series learns the scale of its noise (West and Harrison 1997, section 10.8), and its tails.

Scaling all of a model's variances alike changes no gain. So the filter runs in the model's own units, and the
scale enters only the outlier gate and what is reported.
"""

import math

from streamfilter.compile.jit import inline, inner, kernel, vectorised
from streamfilter.engine.fields import Offsets
from streamfilter.engine.layout import DEGREES, LOGLIK, MISSING, OUTLIER, SQUARES, WARMING
from streamfilter.engine.state.learned import (
    COUNT,
    LAST,
    LOUD,
    PER_VALUE,
    QUIET,
    QUIET_SUM,
    REPEATS,
    SCALE,
    USED,
    VALUES,
    WEIGHT,
    WEIGHTS,
)
from streamfilter.engine.step.ranges import range_rarity
from streamfilter.engine.step.tails import size_at, tail_share
from streamfilter.kernels.arithmetic import LOG_2PI
from streamfilter.kernels.layout import Array, Dims

#: The scale is a mean over about so many readings.
_MEMORY = 1000.0
#: So many readings in a row are no accident: a stuck sensor if they are equal, less noise if they are quiet.
_LONG_RUN = 100.0
#: A squared error is quiet below this share of the scale.
_QUIET = 0.01
#: It is loud above this multiple, as one normal error in six is. A lead of so many means more noise.
_LOUD, _LEAD = 2.0, 20.0
#: A scale from fewer readings is too rough to rank errors by, or to be believed if it is zero.
_FEWEST = 10.0
#: An outlier within four standard deviations still counts, or a wide gate would shrink the scale.
_PLAUSIBLE = 16.0
#: A learned quantile counts from this weight of errors beyond it, and counts alone from that one.
_SOME, _ENOUGH = 2.0, 8.0
_LARGEST = 1e300


@inline
def noise_scale(learned: Array) -> float:
    """The factor on the model's variances; NaN while it is unknown.

    A mean of few squares is uncertain, so it is raised until a normal 95% interval is Student's.
    """
    weight = learned[WEIGHT]
    if weight == 0.0 or (learned[SCALE] == 0.0 and weight < _FEWEST):
        return math.nan
    widening = 1.0 + (1.21 + (1.44 + (1.3 + 1.53 / weight) / weight) / weight) / weight
    return float(learned[SCALE] * widening * widening)


@inner
def learned_width(learned: Array, level: float, normal: float) -> float:
    """The half-width of a one-step interval in standard deviations, which for normal errors is `normal`.

    With several values the markers are of their joint error, and say nothing about one of them.
    """
    if learned[USED] == 0.0 or len(learned) > VALUES + PER_VALUE:
        return normal
    beyond = (1.0 - level) * learned[WEIGHTS]
    trust = min(max(beyond - _SOME, 0.0) / (_ENOUGH - _SOME), 1.0)
    if trust == 1.0:
        return size_at(learned, beyond)
    return float(trust * size_at(learned, beyond) + (1.0 - trust) * max(normal, size_at(learned, _ENOUGH)))


@kernel
def scale_and_width(learned: Array, level: float, normal: float) -> tuple[float, float]:
    """`noise_scale` and `learned_width`, for Python."""
    return noise_scale(learned), learned_width(learned, level, normal)


@inline
def _learn_scale(learned: Array, square: float) -> None:
    scale, weight = learned[SCALE], min(learned[WEIGHT] + 1.0, _MEMORY)
    if learned[REPEATS] == 0.0:
        quiet = square < _QUIET * scale
        learned[QUIET] = learned[QUIET] + 1.0 if quiet else 0.0
        learned[QUIET_SUM] = learned[QUIET_SUM] + square if quiet else 0.0
    learned[LOUD] = max(learned[LOUD] + (1.0 if square > _LOUD * scale else -1.0), 0.0)
    if learned[LOUD] >= _LEAD or scale == 0.0 < square:
        # A scale that lags would leave intervals too narrow, and then too wide, by the tails it has taught.
        weight, learned[LOUD] = min(weight, _FEWEST), 0.0
    if scale > 0.0 and learned[WEIGHT] >= _FEWEST:
        square = min(square, max(weight, _LONG_RUN) * scale)  # so one glitch about doubles it at most
    learned[SCALE], learned[WEIGHT] = scale + (square - scale) / weight, weight
    if learned[QUIET] >= _LONG_RUN:
        # Forgetting alone would take many thousand readings to get over a burst of huge errors.
        learned[SCALE], learned[WEIGHT] = learned[QUIET_SUM] / learned[QUIET], _LONG_RUN
        learned[QUIET] = learned[QUIET_SUM] = 0.0


@inline
def _count_repeats(learned: Array, y: Array) -> None:
    same = True
    for j in range(len(y)):
        own = learned[VALUES + j * PER_VALUE :]
        same &= math.isnan(y[j]) or (own[COUNT] > 0.0 and own[LAST] == y[j])
    learned[REPEATS] = learned[REPEATS] + 1.0 if same else 0.0


@inline
def _learn_error(learned: Array, square: float, scale: float, outlier: bool) -> float:
    """Returns the error's tail share. A stuck sensor teaches nothing, or its next move would be an alarm."""
    if learned[REPEATS] > _LONG_RUN:
        return 1.0
    share = 1.0
    if learned[WEIGHT] >= _FEWEST and (scale > 0.0 or square == 0.0):
        share = tail_share(learned, math.sqrt(min(square / scale, _LARGEST)) if square > 0.0 else 0.0)
    if not outlier or square < _PLAUSIBLE * scale:
        _learn_scale(learned, square)
    return share


@inline
def _rescale(out: Array, start: int, count: int, scale: float) -> None:
    for i in range(start, start + count if start >= 0 else start):
        out[i] *= scale


@vectorised
def learn(
    learned: Array,
    y: Array,
    status: int,
    scale: float,
    log_determinant: float,
    scores: Array,
    out: Array,
    at: Offsets,
    dims: Dims,
) -> int:
    """After `take_reading`: learn from the reading y (p,), and put its `scores` and result on the scale.

    `scale` is that from before the reading, and `log_determinant` that of F. Returns the status.
    """
    m, p, _ = dims
    out[at.rarity] = math.nan
    if status != MISSING:
        squares, degrees, size = min(scores[SQUARES], _LARGEST), scores[DEGREES], 0.0
        for j in range(p):
            if not math.isnan(y[j]) and out[at.expected_var + j] > 0.0:
                size += y[j] * y[j] / out[at.expected_var + j]
        if squares <= 1e-26 * size:  # rounding, where the model predicts exactly
            squares = 0.0
        _count_repeats(learned, y)
        rarity = range_rarity(learned, y)
        if degrees > 0.0:
            rarity = min(rarity, _learn_error(learned, squares / degrees, scale, status == OUTLIER))
        if math.isnan(scale) and degrees > 0.0:
            status, scores[LOGLIK], scores[SQUARES], scores[DEGREES] = WARMING, 0.0, 0.0, 0.0
        elif scale == 0.0 and degrees > 0.0:
            scores[LOGLIK], scores[SQUARES] = -math.inf if squares > 0.0 else 0.0, 0.0
        elif degrees > 0.0 and scores[LOGLIK] > -math.inf:
            scores[SQUARES] = squares = min(squares / scale, _LARGEST)
            scores[LOGLIK] = -0.5 * (degrees * (LOG_2PI + math.log(scale)) + log_determinant + squares)
        out[at.loglik] = scores[LOGLIK]
        if status != WARMING or scores[DEGREES] > 0.0:
            out[at.rarity] = rarity
    _rescale(out, at.expected_var, p, scale)
    scale = noise_scale(learned)
    _rescale(out, at.state_var, m, scale)
    _rescale(out, at.state_cov, m * m, scale)
    return status
