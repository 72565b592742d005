"""`tempered_particle_filter`: its result, checking the call, and the loop over periods."""

import math
import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from offline.particles.model import LinearProblem, NonlinearModel, NonlinearProblem
from offline.particles.stages import RESAMPLERS, Stages, Tempering, cloud_moments
from streamfilter.errors import InputError
from streamfilter.kalman.results import Moments
from streamfilter.kernels.layout import Array
from streamfilter.model.arrays import frozen, numbers, require_choice, whole_number
from streamfilter.model.labels import Labels, frame
from streamfilter.model.model import Model
from streamfilter.model.state import State

Problem = LinearProblem | NonlinearProblem


@dataclass(frozen=True, eq=False)
class Particles:
    """Equally weighted `values` (particles, m) after `period` periods. Pass it as `state` to go on.

    It carries the mutation's `scale` and the run's `entropy`, so going on equals an unbroken run,
    and the `labels` of the data.
    """

    values: Array
    period: int = 0
    scale: float | None = None
    entropy: int | None = None
    labels: Labels | None = None

    @property
    def mean(self) -> Array:
        """(m,)."""
        mean: Array = np.mean(self.values, axis=0)
        return mean

    @property
    def cov(self) -> Array:
        """(m, m)."""
        return np.atleast_2d(np.cov(self.values, rowvar=False, bias=True))


@dataclass(frozen=True, eq=False, repr=False)
class ParticleFiltered:
    """A row for each of the n periods after the presample.

    Attributes:
        loglik: (n,) estimates of each period's log-likelihood.
        filtered: The particles' `mean` (n, m), `cov` (n, m, m) and `std` (n, m).
        exponents: Each period's tempering schedule.
        acceptance: (n,) shares of accepted mutations; NaN where there were none.
        effective_size: (n,): the fewest effective particles of any stage.
        state: The particles after the last period.
        state_names: A name for each state.
        labels: The pandas index and column names of the data, if they had any.
    """

    loglik: Array
    filtered: Moments
    exponents: list[list[float]]
    acceptance: Array
    effective_size: Array
    state: Particles
    state_names: tuple[str, ...]
    labels: Labels | None

    @property
    def stages(self) -> Array:
        """(n,): how many stages each period took."""
        return np.array([len(schedule) for schedule in self.exponents], dtype=int)

    @property
    def particles(self) -> Array:
        """(particles, m): the values of `state`."""
        return self.state.values

    def to_frame(self) -> Any:
        """A pandas table under the index of the data."""
        columns: dict[str, Array] = {}
        for i, name in enumerate(self.state_names):
            columns |= {name: self.filtered.mean[:, i], f"{name}_var": self.filtered.cov[:, i, i]}
        columns |= {"loglik": self.loglik, "stages": self.stages}
        return frame(self.labels, self.state.period - len(self.loglik), columns)

    def __repr__(self) -> str:
        sizes = f"periods={len(self.loglik)}, particles={len(self.particles)}"
        return f"ParticleFiltered({sizes}, loglik={self.loglik.sum():.6g})"


def _between(value: Any, name: str, low: float, high: float = math.inf) -> float:
    if not (isinstance(value, Real) and low < float(value) < high):
        limits = f"above {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
        raise InputError(f"{name} must be a finite number {limits}, not {value!r}")
    return float(value)


def _schedule(schedule: Any) -> tuple[float, ...]:
    exponents = np.atleast_1d(numbers(schedule, "schedule"))
    if exponents.ndim != 1 or exponents[-1:].tolist() != [1] or not (np.diff(exponents, prepend=0) > 0).all():
        raise InputError(
            f"schedule must rise from above 0 to exactly 1, such as [0.1, 0.4, 1], not {schedule!r}"
        )
    return tuple(exponents.tolist())


def _entropy(seed: Any, state: Particles | State | None) -> int:
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(2**63))
    if seed is not None:
        return whole_number(seed, "seed", 0)
    if isinstance(state, Particles) and state.entropy is not None:
        return state.entropy
    return int(np.random.default_rng().integers(2**63))


def _generator(entropy: int, *key: int) -> np.random.Generator:
    """Each period has a stream of its own, so it does not matter where a run is split."""
    return np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=key))


def _cloud(state: Particles) -> Array:
    values = numbers(state.values, "the particles")
    if values.ndim != 2 or not values.size or not np.isfinite(values).all():
        raise InputError("the particles must be finite numbers of shape (particles, states)")
    return values


def _problem(
    model: Model | NonlinearModel, y: Any, state: Particles | State | None, exog: Any, control: Any
) -> Problem:
    if not isinstance(state, Particles | State | None):
        raise InputError(f"state must be a State or an earlier result's `.state`, not {type(state).__name__}")
    if isinstance(model, NonlinearModel):
        start, known = state if isinstance(state, State) else None, control if exog is None else exog
        first, earlier = (state.period, state.labels) if state else (0, None)
        return NonlinearProblem(model, y, start, known, first, earlier)
    if not isinstance(model, Model):
        raise InputError(
            f"the first argument must be a NonlinearModel or a Model, not {type(model).__name__}"
        )
    if isinstance(state, Particles):
        m = _cloud(state).shape[1]
        vector = State(np.zeros(m), np.zeros((m, m)), state.period).vector()
        state = State.from_vector(vector, m, state.period, state.labels)
    return LinearProblem(model, y, state, exog, control)


def _filter(problem: Problem, start: Particles, settings: Tempering, presample: int) -> ParticleFiltered:
    assert start.entropy is not None and start.scale is not None
    values, scale, (n, m) = start.values, start.scale, (len(problem.y), start.values.shape[1])
    names = tuple(problem.state_names or (f"x{i}" for i in range(m)))
    if len(names) != m:
        raise InputError(f"state_names has {len(names)} names and the state {m} entries; they must agree")
    means, covs, figures, exponents = np.empty((n, m)), np.empty((n, m, m)), np.empty((3, n)), []
    for row in range(n):
        stages = Stages(problem.period(row), row, settings, _generator(start.entropy, start.period + row))
        outcome = stages.run(values, scale)
        values, scale = outcome.states, outcome.scale
        means[row], covs[row] = cloud_moments(values)
        figures[:, row] = outcome.loglik, outcome.acceptance, outcome.effective_size
        exponents.append(outcome.exponents)
    data = problem.data
    loglik = data.given(figures[0], presample, fill=0)
    acceptance, effective_size = data.given(figures[1:], presample, axis=1)
    return ParticleFiltered(
        loglik=loglik,
        filtered=Moments("filtered", len(loglik), data.given(means, presample), data.given(covs, presample)),
        exponents=[exponents[row] if row >= 0 else [] for row in data.given(np.arange(n), presample, -1)],
        acceptance=acceptance,
        effective_size=effective_size,
        state=Particles(frozen(values.copy()), start.period + n, scale, start.entropy, data.labels),
        state_names=names,
        labels=data.given_labels(start.period + n - len(loglik), presample),
    )


def tempered_particle_filter(
    model: Model | NonlinearModel,
    y: Any,
    particles: int = 1000,
    r_star: float = 2.0,
    seed: Any = None,
    *,
    state: Particles | State | None = None,
    exog: Any = None,
    presample: int = 0,
    schedule: Sequence[float] | None = None,
    max_stages: int = 100,
    resampling: str = "systematic",
    mh_steps: int = 1,
    scale: float = 1.0,
    target_acceptance: float | None = 0.4,
    workers: int | None = 1,
    control: Any = None,
) -> ParticleFiltered:
    """Filter with particles, shrinking an inflated noise to its true size in stages.

    Args:
        model: A `NonlinearModel`, or a `Model` with noise on every value and no diffuse start.
        particles: How many.
        r_star: Each stage goes as far as keeps the weights' inefficiency, mean(w²) / mean(w)², at this.
        seed: A whole number or a NumPy `Generator`.
        state: A `State` to draw from, or an earlier result's, which keeps its particles, scale and
            (without `seed`) random stream.
        schedule: Fixed exponents that rise to 1, in place of `r_star`. `[1]` is the bootstrap filter.
        max_stages: The adaptive stage that goes all the way, whatever its weights.
        resampling: "systematic" or "multinomial".
        mh_steps: Metropolis-Hastings steps of the shocks in each stage.
        scale: The first size of those steps, in units of the shocks' spread.
        target_acceptance: The rate that the size adapts to; None holds it fixed.
        workers: Threads that evaluate the model; None is one per core. Results do not depend on it.

    `y`, `presample` and, for a `Model`, `exog` and `control` are as in `streamfilter.filter`.

    Returns:
        Each period's moments and log-likelihood, and the last particles.

    Raises:
        InputError: An argument is out of range, the start is diffuse or the noise is singular.
        NumericalError: No particle has a finite state and measurement.
    """
    require_choice(resampling, "resampling", RESAMPLERS)
    threads = (os.cpu_count() or 1) if workers is None else whole_number(workers, "workers", 1)
    problem, entropy = _problem(model, y, state, exog, control), _entropy(seed, state)
    scale = _between(scale, "scale", 0)
    presample = whole_number(presample, "presample", 0, problem.data.given_count)
    if isinstance(state, Particles):
        start = Particles(_cloud(state), state.period, state.scale or scale, entropy)
    else:
        values = problem.start(whole_number(particles, "particles", 2), _generator(entropy))
        start = Particles(values, state.period if state else 0, scale, entropy)
    if target_acceptance is not None:
        _between(target_acceptance, "target_acceptance", 0, 1)
    with ThreadPoolExecutor(threads) as pool:
        settings = Tempering(
            r_star=_between(r_star, "r_star", 1),
            schedule=None if schedule is None else _schedule(schedule),
            max_stages=whole_number(max_stages, "max_stages", 1),
            resampling=resampling,
            mh_steps=whole_number(mh_steps, "mh_steps", 0),
            target_acceptance=target_acceptance,
            map=pool.map if threads > 1 else map,
        )
        return _filter(problem, start, settings, presample)
