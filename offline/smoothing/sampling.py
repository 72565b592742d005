"""`sample_states`: whole paths of states and shocks, drawn given the data."""

from typing import Any

import numpy as np

from offline.smoothing.backward import Backward, Hamilton, Koopman
from offline.smoothing.forward import Forward, Perturbation
from offline.smoothing.problem import SmoothingProblem
from offline.smoothing.results import Draws
from streamfilter.errors import InputError
from streamfilter.model.arrays import random_generator, require_choice, whole_number
from streamfilter.model.model import Model
from streamfilter.model.state import State

SAMPLERS = ("durbin_koopman", "carter_kohn")


def _perturbation(problem: SmoothingProblem, draws: int, generator: np.random.Generator) -> Perturbation:
    """Durbin and Koopman (2002) add a simulated path to the smoothed mean of y less its simulated data.

    Adding the simulated shocks to the intercepts instead gives the same draw, and never forms the
    path, which may be explosive.
    """
    n, equations = problem.n, len(problem.start.equations)
    shapes = ((problem.m,), (equations,), (n, problem.r), (n, problem.p))
    return Perturbation(*(generator.standard_normal((*shape, draws)) for shape in shapes))


def _check_proper(forward: Forward) -> None:
    if forward.blocks and (free := forward.blocks[0].undetermined.any(axis=1)).any():
        names = ", ".join(np.array(forward.problem.model.state_names)[free])
        raise InputError(
            f"the data do not determine {names}, so there is no distribution to draw from; "
            "give more data, or a start with a finite covariance"
        )


def sample_states(
    model: Model,
    y: Any,
    draws: int = 1,
    state: State | None = None,
    method: str = "durbin_koopman",
    seed: Any = None,
    *,
    exog: Any = None,
    presample: int = 0,
    draw: bool = True,
) -> Draws:
    """Draw whole paths of the states and shocks, given the data.

    Args:
        draws: How many independent paths.
        method: "durbin_koopman" (2002) corrects a simulated path. "carter_kohn" (1994) draws the last
            state, then each earlier one given the next.
        seed: A whole number or a NumPy `Generator`; by default the paths differ each time.
        draw: If false, each path is the smoothed mean.

    `model`, `y`, `state`, `exog` and `presample` are as in `streamfilter.filter`.

    Returns:
        The paths.

    Raises:
        InputError: As in `smooth`, or the data do not determine a diffuse state.
    """
    require_choice(method, "method", SAMPLERS)
    draws, generator = whole_number(draws, "draws", 1), random_generator(seed)
    problem = SmoothingProblem(model, y, state, exog, presample)
    states, shocks = np.empty((draws, problem.n, problem.m)), np.empty((draws, problem.n, problem.r))
    backwards = method == "carter_kohn"
    noise = _perturbation(problem, draws, generator) if draw and not backwards else None
    with np.errstate(over="ignore", invalid="ignore"):
        forward = Forward(problem, backwards, draws, noise)
        if draw:
            _check_proper(forward)
        recursion = Hamilton() if backwards else Koopman()
        for piece in Backward(forward, recursion, False, generator if draw and backwards else None, draws):
            span = piece.block.span
            simulated = piece.gains.periods.Q_root @ noise.shocks[span] if noise else 0.0
            states[:, span] = piece.states.transpose(2, 0, 1)
            shocks[:, span] = (piece.shocks + simulated).transpose(2, 0, 1)
    first = problem.presample
    return Draws(
        states[:, first:], shocks[:, first:], model.state_names, problem.period + first, problem.labels
    )
