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
        mean: Array = np.mean(self.values, axis=0)
        return mean

    @property
    def cov(self) -> Array:
        return np.atleast_2d(np.cov(self.values, rowvar=False, bias=True))


@dataclass(frozen=True, eq=False, repr=False)
class ParticleFiltered:
    """One row per period after the presample, and the particles after the last as `state`.

    `exponents` has each period's tempering schedule. `acceptance` is the share of accepted mutations,
    NaN where there were none, and `effective_size` the fewest effective particles of any stage.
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
        return np.array([len(schedule) for schedule in self.exponents], dtype=int)

    @property
    def particles(self) -> Array:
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
