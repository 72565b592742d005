"""The parts that a structural model adds up (Harvey 1989, ch. 2; Durbin and Koopman 2012, section 3.2).

Each is written for one series. `structural` repeats it for each series of a multivariate model.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from streamfilter.kernels.layout import Array
from streamfilter.model.family import Kind, Parameter

#: From a block's own parameters to its transition and selection matrices.
Dynamics = Callable[[Array], tuple[Array, Array]]


@dataclass(frozen=True, eq=False)
class StateBlock:
    """Some states. `shocks` names the variance of each shock; `parameters` are those of `dynamics`."""

    states: Sequence[str]
    design: Sequence[float]
    shocks: Sequence[str]
    dynamics: Dynamics
    parameters: Sequence[Parameter] = ()
    components: dict[str, Sequence[float]] = field(default_factory=dict)
    diffuse: bool = True


def _constant(transition: Array, selection: Array, _values: Array) -> tuple[Array, Array]:
    return transition, selection


def _fixed(transition: Array, shocks: int) -> Dynamics:
    return partial(_constant, transition, np.eye(len(transition), shocks))


def _scalar(name: str, kind: Kind) -> Parameter:
    return Parameter(name, kind, name)


def _rotation(angle: float) -> Array:
    # Rounding would leave cos(π/2) at 6e-17, which the diffuse start would take for information.
    cosine, sine = (0.0 if abs(x) < 1e-15 else x for x in (math.cos(angle), math.sin(angle)))
    return np.array([[cosine, sine], [-sine, cosine]])


def level(continuous: bool) -> StateBlock:
    dynamics = _fixed(np.array([[0.0 if continuous else 1.0]]), 1)
    return StateBlock(["level"], [1], ["level_var"], dynamics, components={"level": [1]})


def _damped_trend(values: Array) -> tuple[Array, Array]:
    return np.array([[1.0, 1.0], [0.0, values[0]]]), np.eye(2)


def trend(damped: bool, continuous: bool) -> StateBlock:
    undamped = np.array([[0.0, 1.0], [0.0, 0.0]]) + (0.0 if continuous else np.eye(2))
    return StateBlock(
        states=["level", "slope"],
        design=[1, 0],
        shocks=["level_var", "slope_var"],
        dynamics=_damped_trend if damped else _fixed(undamped, 2),
        parameters=[_scalar("slope_damping", "damping")] if damped else [],
        components={"level": [1, 0], "slope": [0, 1]},
        diffuse=not damped,
    )


def dummy_season(name: str, period: int) -> StateBlock:
    """The effects of one whole period sum to a shock."""
    transition = np.eye(period - 1, k=-1)
    transition[0] = -1.0
    design = [1.0] + [0.0] * (period - 2)
    states = [name] + [f"{name}_lag{lag}" for lag in range(1, period - 1)]
    return StateBlock(states, design, [f"{name}_var"], _fixed(transition, 1), components={name: design})


def trigonometric_season(name: str, period: float, harmonics: Sequence[int]) -> StateBlock:
    """One rotating pair of states per harmonic; the one at frequency π needs only one state."""
    states: list[str] = []
    design: list[float] = []
    transition = np.zeros((2 * len(harmonics), 2 * len(harmonics)))
    for harmonic in harmonics:
        first, size = len(states), 1 if 2 * harmonic == period else 2
        rotation = _rotation(2 * math.pi * harmonic / period)
        transition[first : first + size, first : first + size] = rotation[:size, :size]
        states += [f"{name}_cos{harmonic}", f"{name}_sin{harmonic}"][:size]
        design += [1.0, 0.0][:size]
    m = len(states)
    return StateBlock(
        states, design, [f"{name}_var"] * m, _fixed(transition[:m, :m], m), components={name: design}
    )


def _cycle(values: Array) -> tuple[Array, Array]:
    return _rotation(values[0]) * (values[1] if len(values) > 1 else 1.0), np.eye(2)


def cycle(damped: bool) -> StateBlock:
    parameters = [_scalar("cycle_frequency", "frequency"), _scalar("cycle_damping", "damping")][: 1 + damped]
    states, shocks = ["cycle", "cycle_aux"], ["cycle_var"] * 2
    return StateBlock(states, [1, 0], shocks, _cycle, parameters, {"cycle": [1, 0]}, diffuse=not damped)


def _arma(ar_order: int, size: int, values: Array) -> tuple[Array, Array]:
    transition, selection = np.eye(size, k=1), np.eye(size, 1)
    transition[:ar_order, 0] = values[:ar_order]
    selection[1 : 1 + len(values) - ar_order, 0] = values[ar_order:]
    return transition, selection


def arma(ar_order: int, ma_order: int) -> StateBlock:
    """Durbin and Koopman (2012), section 3.4."""
    size = max(ar_order, ma_order + 1)
    parameters = [Parameter(f"ar{lag + 1}", "ar", "ar", (lag,)) for lag in range(ar_order)]
    parameters += [Parameter(f"ma{lag + 1}", "ma", "ma", (lag,)) for lag in range(ma_order)]
    design = [1.0] + [0.0] * (size - 1)
    states = ["arma"] + [f"arma_aux{i}" for i in range(1, size)]
    dynamics = partial(_arma, ar_order, size)
    return StateBlock(states, design, ["arma_var"], dynamics, parameters, {"arma": design}, diffuse=False)


def regression(count: int, drifting: bool, continuous: bool) -> StateBlock:
    """Coefficients as states. The regressors take the place of their zeros in the design."""
    shocks = [f"exog{i}_var" for i in range(count)] if drifting else []
    dynamics = _fixed(np.eye(count) * (not continuous), len(shocks))
    return StateBlock([f"exog{i}" for i in range(count)], [0.0] * count, shocks, dynamics)
