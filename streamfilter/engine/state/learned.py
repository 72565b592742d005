"""What a series learns under `adaptive`, as one vector. step/learning.py fills it."""

import numpy as np

from streamfilter.engine.layout import Floats
from streamfilter.kernels.layout import SYSTEM
from streamfilter.model.system import System

#: The name of this part of a series' row.
LEARNED = "learned"

UNIT = 0  # `unit_of` the model that the state and SCALE are relative to; 0 stands for the one in use
SCALE = 1  # the mean squared error, as a multiple of the model's variance
WEIGHT = 2  # how many readings that mean stands for
QUIET, QUIET_SUM = 3, 4  # the latest errors in a row that were far below the scale, and their squares
REPEATS = 5  # readings in a row that were equal to the one before
EXCESS = 6  # by what share of the range the last few readings have widened it
EPISODE = 7  # how much of that would be no news
EXCURSIONS = 8  # how often there was news, lately
LOUD = 9  # by how many the latest errors well above the scale outnumber the others
USED = 10  # markers
# A marker is an error's size, and the weight of the errors at least as large. Sizes rise.
MARKERS = 20
SIZES = 11
WEIGHTS = SIZES + MARKERS

# Then, for each observed value:
VALUES = WEIGHTS + MARKERS
COUNT, LAST, MEAN = range(3)
RANGE, MEAN_RANGE = 3, 7  # each the lowest and highest of this block of readings, then of the block before
PER_VALUE = 11


def learned_size(obs_dim: int) -> int:
    """The length of the vector."""
    return VALUES + PER_VALUE * obs_dim


def is_sound(learned: Floats) -> bool:
    """Whether the kernels can take each of these vectors (n, size). They trust USED as an array bound."""
    if learned.shape[1] < learned_size(1) or (learned.shape[1] - VALUES) % PER_VALUE:
        return False
    used = learned[:, USED, None]
    in_use = np.arange(MARKERS) < used
    return bool(
        np.isfinite(learned).all()
        and (learned[:, :VALUES] >= 0).all()
        and (learned[:, VALUES + COUNT :: PER_VALUE] >= 0).all()
        and ((used < MARKERS) & (used == np.rint(used))).all()
        and (learned[:, WEIGHTS:VALUES][in_use] > 0).all()
        and (np.diff(learned[:, SIZES:WEIGHTS])[in_use[:, 1:]] > 0).all()
    )


def unit_of(system: System) -> float:
    """The size of a model's variances: the noise that one period adds to the values."""
    Z, W, H = (SYSTEM.view(system.rows[0], name, system.dims) for name in "ZWH")
    return float(H.trace() + np.einsum("ij,jk,ik->", Z, W, Z)) or float(W.trace()) or 1.0
