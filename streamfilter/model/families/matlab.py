"""Models in the form of MATLAB's `ssm`."""

from typing import Any

import numpy as np

from streamfilter.errors import InputError
from streamfilter.kernels.layout import Array
from streamfilter.model.arrays import coefficients, numbers, plain
from streamfilter.model.families.custom import (
    Unknowns,
    filled_initial,
    initial_arrays,
    read_exog_coef,
    require_shape,
)
from streamfilter.model.family import Family, Kind, Matrices
from streamfilter.model.initial import read_initial
from streamfilter.model.model import Model
from streamfilter.model.system import varying_length


def _loadings(value: Any, name: str, rows: int, reason: str) -> Array:
    """B or D. A flat list with one entry per row is a single column."""
    array = coefficients(value, name, 2)
    if array.shape == (1, rows) and np.ndim(value) == 1:
        array = array.T
    require_shape(array, name, (rows, max(array.shape[-1], 1)), reason)
    return array


def _require_apart(A: Array, diffuse: Array) -> None:
    """The marks apply in the first period, which equals the period before only if A keeps them apart."""
    driven = np.flatnonzero((A[:, diffuse] != 0).any(axis=1) & ~diffuse)
    if len(driven):
        raise InputError(
            f"states {driven.tolist()} are driven by a diffuse state, so their variance is infinite too; "
            'make them diffuse, or use sf.Model with a start "at" the "first" period'
        )


class MatlabFamily(Family):
    def __init__(self, given: dict[str, Any]) -> None:
        A, C = coefficients(given["A"], "A", 2), coefficients(given["C"], "C", 2)
        m, p = A.shape[-2], C.shape[-2]
        if A.size == 0 or C.size == 0:
            raise InputError("a model needs at least one state and one observed value")
        if A.ndim == 3 and A.shape[-1] != m:
            raise InputError("the states that A takes and gives must reach the same largest number")
        require_shape(A, "A", (m, m), f"{m} states")
        require_shape(C, "C", (p, m), f"{m} states")
        D = np.zeros((p, 1)) if given["D"] is None else _loadings(given["D"], "D", p, f"{p} observed values")
        start = {"mean": given["mean0"], "cov": given["cov0"], "diffuse": given["diffuse"]}
        self._initial = read_initial(start, m)
        if self._initial.diffuse is not None:
            _require_apart(A.reshape(-1, m, m)[0], self._initial.diffuse)
        arrays: dict[str, tuple[Array, int, Kind]] = {
            "A": (A, 2, "real"),
            "B": (_loadings(given["B"], "B", m, f"{m} states"), 2, "scale"),
            "C": (C, 2, "real"),
            "D": (D, 2, "scale"),
        }
        arrays |= initial_arrays(self._initial, "mean0", "cov0")
        arrays["beta"] = (read_exog_coef(given["beta"], "beta", p), 2, "real")
        self._unknowns = Unknowns(arrays)
        self.parameters = self._unknowns.parameters
        self.dims = (m, p, arrays["beta"][0].shape[-2])
        varying_length(self.build(np.full(len(self.parameters), np.nan)))

    def build(self, values: Array) -> Matrices:
        arrays = self._unknowns.filled(values)
        m, p, _ = self.dims
        return Matrices(
            design=arrays["C"],
            transition=arrays["A"],
            selection=arrays["B"],
            state_cov=np.eye(arrays["B"].shape[-1]),
            obs_cov=arrays["D"] @ arrays["D"].swapaxes(-1, -2),
            obs_intercept=np.zeros(p),
            state_intercept=np.zeros(m),
            exog_coef=arrays["beta"],
            initial=filled_initial(self._initial, arrays.get("mean0"), arrays.get("cov0")),
        )

    def spec(self, values: Array) -> dict[str, Any]:
        arrays = self._unknowns.filled(np.full(len(values), np.nan))
        spec: dict[str, Any] = {"kind": "ssm"} | {name: plain(a) for name, a in arrays.items() if a.size}
        if self._initial.diffuse is not None:
            spec["diffuse"] = self._initial.diffuse.tolist()
        return spec | {"params": self.known(values)}


def ssm(
    A: Any,
    B: Any,
    C: Any,
    D: Any = None,
    mean0: Any = None,
    cov0: Any = None,
    beta: Any = None,
    *,
    diffuse: Any = None,
) -> Model:
    """A model in MATLAB's form, with standard normal u and e.

        x[t] = A x[t-1] + B u[t]
        y[t] = C x[t] + exog[t] beta + D e[t]

    Args:
        A: (m, m). A, B, C, D and beta vary over time if they have one more leading axis.
        B: (m, r). A flat list is one column, and so one shock.
        C: (p, m).
        D: (p, any); by default there is no noise. A flat list is one column.
        mean0: (m,), in the period before the first.
        cov0: (m, m), in that period. An infinite variance is diffuse. Left out, the start is "auto".
        beta: (k, p); by default there are no regressors.
        diffuse: (m,) marks of the diffuse states, beside a finite `cov0`.

    Returns:
        The model. Its unknowns are the NaN entries, column by column, in the order of the arguments.

    Raises:
        InputError: The shapes disagree, or a diffuse state drives one that is not.
    """
    if cov0 is not None:
        cov0 = np.atleast_2d(numbers(cov0, "cov0"))
        if cov0.ndim == 2 and (infinite := np.isposinf(np.diag(cov0))).any():
            diffuse = infinite
            cov0[np.flatnonzero(infinite), np.flatnonzero(infinite)] = 0.0
    given = {"A": A, "B": B, "C": C, "D": D, "mean0": mean0, "cov0": cov0, "beta": beta, "diffuse": diffuse}
    return Model.of(MatlabFamily(given))
