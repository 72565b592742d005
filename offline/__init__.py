"""Estimation, smoothing, simulation and refits."""

from typing import TYPE_CHECKING

from streamfilter.lazy import lazy_exports

if TYPE_CHECKING:
    from offline.estimation.fitting import fit
    from offline.estimation.fleet import Fits, fit_many
    from offline.estimation.options import Optimizer
    from offline.estimation.pooled import fit_pooled
    from offline.estimation.result import Fit, PooledFit
    from offline.estimation.selection import Choice, choose_model, held_out_loglik
    from offline.estimation.series import Series
    from offline.particles.model import NonlinearModel
    from offline.particles.results import ParticleFiltered, Particles
    from offline.particles.tempered import tempered_particle_filter
    from offline.report.backtest import Backtest, backtest
    from offline.report.page import write_report
    from offline.report.subject import Subject
    from offline.residuals import Diagnostics, diagnostics
    from offline.scenarios import scenario_quantiles, scenario_table, simulate
    from offline.smoothing.results import Band, Draws, Smoothed
    from offline.smoothing.sampling import sample_states
    from offline.smoothing.smoother import smooth

__all__ = [
    "Backtest",
    "Band",
    "Choice",
    "Diagnostics",
    "Draws",
    "Fit",
    "Fits",
    "NonlinearModel",
    "Optimizer",
    "ParticleFiltered",
    "Particles",
    "PooledFit",
    "Series",
    "Smoothed",
    "Subject",
    "backtest",
    "choose_model",
    "diagnostics",
    "fit",
    "fit_many",
    "fit_pooled",
    "held_out_loglik",
    "sample_states",
    "scenario_quantiles",
    "scenario_table",
    "simulate",
    "smooth",
    "tempered_particle_filter",
    "write_report",
]

_MODULES = {
    "offline.estimation.fitting": ("fit",),
    "offline.estimation.result": ("Fit", "PooledFit"),
    "offline.estimation.fleet": ("Fits", "fit_many"),
    "offline.estimation.options": ("Optimizer",),
    "offline.estimation.pooled": ("fit_pooled",),
    "offline.estimation.selection": ("Choice", "choose_model", "held_out_loglik"),
    "offline.residuals": ("Diagnostics", "diagnostics"),
    "offline.scenarios": ("scenario_quantiles", "scenario_table", "simulate"),
    "offline.estimation.series": ("Series",),
    "offline.smoothing.smoother": ("smooth",),
    "offline.smoothing.sampling": ("sample_states",),
    "offline.smoothing.results": ("Band", "Draws", "Smoothed"),
    "offline.particles.tempered": ("tempered_particle_filter",),
    "offline.particles.model": ("NonlinearModel",),
    "offline.particles.results": ("ParticleFiltered", "Particles"),
    "offline.report.page": ("write_report",),
    "offline.report.subject": ("Subject",),
    "offline.report.backtest": ("Backtest", "backtest"),
}

if not TYPE_CHECKING:
    __getattr__ = lazy_exports(
        __name__, {name: module for module, names in _MODULES.items() for name in names}
    )


def __dir__() -> list[str]:
    return __all__
