"""A model given as matrices, at many parameter points at once.

The points stand where a time-varying model has its periods, so one pass packs them all, to the same bits.
Building a whole model for each would cost several times as much as filtering it.
"""

import numpy as np

from offline.estimation.sweep import Systems
from streamfilter.kernels.layout import SYSTEM, Array
from streamfilter.model.families.custom import CustomFamily
from streamfilter.model.families.matlab import MatlabFamily
from streamfilter.model.initial import initial_vector
from streamfilter.model.model import Model
from streamfilter.model.system import pack_rows


def is_stackable(model: Model) -> bool:
    """Constant matrices in discrete time, and no unknown in the start itself."""
    if not isinstance(model.family, CustomFamily | MatlabFamily) or model.family.rows_are != "periods":
        return False
    initial = model.family.build(np.full(len(model.values), np.nan)).initial
    return not any(part is not None and np.isnan(part).any() for part in (initial.mean, initial.cov))


def stacked_systems(model: Model, values: Array) -> Systems:
    """At each row of `values` (points, unknowns). Raises as a model would if any of them makes none."""
    filled, dims = np.tile(model.values, (len(values), 1)), model.family.dims
    filled[:, np.isnan(model.values)] = values
    matrices = model.family.build(filled)
    rows = pack_rows(matrices, dims, len(values))
    # Points that differ only in how the state is observed share their start.
    c, T, W = (SYSTEM.view(rows, name, dims) for name in "cTW")
    keys = [row.tobytes() for row in np.concatenate([c[:, None], T, W], axis=1)]
    places = {key: i for i, key in enumerate(keys)}
    starts = {key: initial_vector(matrices.initial, c[i], T[i], W[i], False) for key, i in places.items()}
    return Systems(rows[:, None], np.array([starts[key] for key in keys]), np.arange(1), 0)
