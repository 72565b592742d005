"""What the particle filter returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from streamfilter.kalman.results import Moments
from streamfilter.kernels.layout import Array
from streamfilter.model.labels import Labels, frame


@dataclass(frozen=True, eq=False)
class Particles:
    """Equally weighted `values` (particles, m) after `period` periods. Pass it as `state` to go on.

    It carries the mutation's `scale` and the run's `entropy`, so going on equals an unbroken run.
    """

    values: Array
    period: int = 0
    scale: float | None = None
    entropy: int | None = None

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
