"""Estimation, smoothing, simulation and refits."""

from typing import TYPE_CHECKING

from streamfilter.lazy import lazy_exports

if TYPE_CHECKING:
    from offline.estimation.fitting import fit
    from offline.estimation.result import Fit
    from offline.estimation.series import Series
    from offline.smoothing.results import Band, Draws, Smoothed
    from offline.smoothing.sampling import sample_states
    from offline.smoothing.smoother import smooth

__all__ = [
    "Band",
    "Draws",
    "Fit",
    "Series",
    "Smoothed",
    "fit",
    "sample_states",
    "smooth",
]

_MODULES = {
    "offline.estimation.fitting": ("fit",),
    "offline.estimation.result": ("Fit",),
    "offline.estimation.series": ("Series",),
    "offline.smoothing.smoother": ("smooth",),
    "offline.smoothing.sampling": ("sample_states",),
    "offline.smoothing.results": ("Band", "Draws", "Smoothed"),
}

if not TYPE_CHECKING:
    __getattr__ = lazy_exports(
        __name__, {name: module for module, names in _MODULES.items() for name in names}
    )


def __dir__() -> list[str]:
    return __all__
