"""The built-in structures that a choice is made among."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from offline.estimation.selection.seasons import Season, slow_variance
from offline.estimation.series import Sample, Series
from streamfilter.kernels.layout import Array
from streamfilter.model.families.structural import structural
from streamfilter.model.model import Model

#: A history seldom tells one damping from another, and with it fixed a fit is many times quicker.
DAMPING = 0.9
#: Above this, the logarithms of y and of 1 + y hardly differ.
_LARGE = 10.0
#: Over a narrower range than this ratio, the logarithm is all but a straight line.
_NARROW = 1.2
_TRENDS = {"level": "level", "drift": "linear", "damped trend": "damped", "trend": "linear"}


class Candidate(NamedTuple):
    """`trend` is a key of `_TRENDS`. `ar` is the errors' coefficient: 0 for none, NaN to estimate it."""

    trend: str
    seasons: tuple[Season, ...] = ()
    ar: float = 0.0
    transform: str | None = None

    @property
    def name(self) -> str:
        parts = [self.trend, *(f"season {each.period:g}" for each in self.seasons)]
        name = " + ".join([*parts, "AR(1)"] if self.ar else parts)
        return f"{name}, on the {self.transform}" if self.transform else name

    @property
    def quick(self) -> "Candidate":
        """Without its slow seasons."""
        return self._replace(seasons=tuple(each for each in self.seasons if not each.slow))

    def model(self, shape: Mapping[str, Any], values: Sequence[Array] = ()) -> Model:
        """`shape` has further arguments of `structural`. Slow seasons need the `values` to be fitted."""
        model = structural(
            [each.period for each in self.seasons],
            harmonics=[each.waves for each in self.seasons],
            trend=_TRENDS[self.trend],
            arma=(1, 0) if self.ar else None,
            **shape,
        )
        fixed = {"slope_damping": DAMPING, "ar": self.ar} | (
            {"slope_var": 0.0} if self.trend == "drift" else {}
        )
        for each in (each for each in self.seasons if each.slow):
            group = "season_var" if len(self.seasons) == 1 else f"season_{each.period:g}_var"
            fixed[group] = slow_variance(each, values) if model.obs_dim == 1 else 0.0
        known = (each for each in model.parameters if not np.isnan(fixed.get(each.group, np.nan)))
        return model.with_params({each.name: fixed[each.group] for each in known})


def logarithm_for(series: Sequence[Series], samples: Sequence[Sample]) -> str | None:
    """The logarithm that suits the data, if any. Where it can be, that is log1p, which takes a later zero."""
    in_data_units = ("obs_var", "design", "state", "control")
    if any(getattr(each, name) is not None for each in series for name in in_data_units):
        return None
    values = np.concatenate([sample.y[~np.isnan(sample.y)] for sample in samples])
    if (low := values.min()) < 0:
        return None
    offset = 1.0 if low == 0 or low >= _LARGE or not (values % 1).any() else 0.0
    if values.max() + offset < _NARROW * (low + offset):
        return None
    return "log1p" if offset else "log"
