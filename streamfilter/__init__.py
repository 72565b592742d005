"""Real-time Kalman filtering, and a state-space library."""

from typing import TYPE_CHECKING

from streamfilter.lazy import lazy_exports

if TYPE_CHECKING:
    from streamfilter.errors import FormatTooNewError, InputError, NumericalError
    from streamfilter.kalman.filtering import filter, loglik, update
    from streamfilter.kalman.forecasting import Forecast, forecast
    from streamfilter.kalman.protocol import Filter, Period
    from streamfilter.kalman.results import Filtered, Update
    from streamfilter.model.document.storage import load
    from streamfilter.model.families.function import from_function
    from streamfilter.model.families.matlab import ssm
    from streamfilter.model.families.regimes import Regimes
    from streamfilter.model.families.structural import linear_trend, local_level, structural
    from streamfilter.model.model import Model
    from streamfilter.model.state import State

__all__ = [
    "Filter",
    "Filtered",
    "Forecast",
    "FormatTooNewError",
    "InputError",
    "Model",
    "NumericalError",
    "Period",
    "Regimes",
    "State",
    "Update",
    "filter",
    "forecast",
    "from_function",
    "linear_trend",
    "load",
    "local_level",
    "loglik",
    "ssm",
    "structural",
    "update",
]

_MODULES = {
    "streamfilter.errors": ("FormatTooNewError", "InputError", "NumericalError"),
    "streamfilter.kalman.filtering": ("filter", "loglik", "update"),
    "streamfilter.kalman.forecasting": ("Forecast", "forecast"),
    "streamfilter.kalman.protocol": ("Filter", "Period"),
    "streamfilter.kalman.results": ("Filtered", "Update"),
    "streamfilter.model.families.function": ("from_function",),
    "streamfilter.model.families.matlab": ("ssm",),
    "streamfilter.model.model": ("Model",),
    "streamfilter.model.families.regimes": ("Regimes",),
    "streamfilter.model.state": ("State",),
    "streamfilter.model.document.storage": ("load",),
    "streamfilter.model.families.structural": ("linear_trend", "local_level", "structural"),
}

if not TYPE_CHECKING:
    __getattr__ = lazy_exports(
        __name__, {name: module for module, names in _MODULES.items() for name in names}
    )


def __dir__() -> list[str]:
    return __all__
