"""The marginal likelihood (Francke, Koopman and de Vos 2010): the diffuse one, plus ½ log |X'X|.

The rows of X say how each observed value depends on the diffuse part of the start. Where an unknown
can shrink X, the diffuse likelihood grows without limit. The marginal one does not depend on the scale
of the states.
"""

from typing import Literal

import numpy as np

from offline.estimation.series import Sample
from offline.estimation.sweep import Data, Systems, sweep
from streamfilter.kernels.arithmetic import LOG_2PI
from streamfilter.kernels.layout import PRIMED, RESOLVED, STATE, SYSTEM, UNRESOLVED, Array
from streamfilter.model.model import Model

#: "conditional" takes X only as far as the diffuse start lasts. For one observed value, that gives the
#: likelihood of the later readings given those that the start used up.
Likelihood = Literal["diffuse", "conditional", "marginal"]


def diffuse_periods(sample: Sample, model: Model) -> int:
    """How many periods after the presample pass until no observed value has a diffuse prediction."""
    unbounded = sample.filter(model, "standard", keep=()).unbounded & sample.seen[sample.presample :]
    return int(np.flatnonzero(unbounded.any(axis=1)).max(initial=-1)) + 1


def log_volume(systems: Systems, spans: Array, data: Data) -> Array:
    """½ log |X'X| at each point, over its row of `spans` as in `sweep`.

    Without shocks and with unit noise the filter regresses y on X, and the diffuse log-likelihood of
    zeros is -(n log 2π + log |X'X|) / 2.
    """
    dims = data.dims
    rows, states = np.zeros_like(systems.rows), np.zeros_like(systems.states)
    for name in ("T", "span", "Z", "G"):
        SYSTEM.view(rows, name, dims)[:] = SYSTEM.view(systems.rows, name, dims)
    SYSTEM.view(rows, "H", dims)[:] = np.eye(dims[1])
    states[:, [PRIMED, UNRESOLVED]] = systems.states[:, [PRIMED, UNRESOLVED]]
    unresolved = np.minimum(systems.states[:, [RESOLVED]].astype(int) + np.arange(dims[0]), dims[0] - 1)
    loadings = STATE.view(systems.states, "A", dims)
    STATE.view(states, "A", dims)[:] = np.take_along_axis(loadings, unresolved[:, :, None], axis=1)
    zeros = data._replace(y=data.y * 0.0)
    seen = ~np.isnan(data.y) & ~np.isnan(data.exog).any(axis=1, keepdims=True)
    counts = np.concatenate([[0], seen.sum(axis=1).cumsum()])
    loglik = sweep(systems._replace(rows=rows, states=states), spans, zeros)[:, 0]
    volumes = -loglik - (counts[spans[:, 2]] - counts[spans[:, 1]]) * LOG_2PI / 2
    return np.where(np.isfinite(volumes), volumes, -np.inf)
