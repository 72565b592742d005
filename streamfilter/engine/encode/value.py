"""A reading back in the data's units.

Only its logarithm is kept for late data, and a revision must have the bits of a result that came in order.
So every `value` is worked back from the logarithm, although exp(log(100)) is 100.00000000000004.
"""

import numpy as np

from streamfilter.engine.layout import Floats
from streamfilter.model.transforms import in_data_units, transformed

_DIGITS = 14  # that a logarithm tells apart
_POWERS = np.array([float(10**exponent) for exponent in range(23)])  # all that are exact


def as_given(y: Floats, transform: str) -> Floats:
    """The inverse of `transformed` for (n, p) values: the short decimal that gives y, where there is one."""
    near = in_data_units(np.ascontiguousarray(y), transform)
    with np.errstate(all="ignore"):
        decimals = np.nan_to_num(_DIGITS - 1 - np.floor(np.log10(near)))
        scale = _POWERS[np.minimum(np.abs(decimals), len(_POWERS) - 1).astype(np.intp)]
        short = np.where(decimals >= 0, np.rint(near * scale) / scale, np.rint(near / scale) * scale)
    return np.where(transformed(short, transform) == y, short, near)
