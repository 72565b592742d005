"""The fields of a result, in order. The batch kernel, `Steps`, the encoders and table columns follow them."""

from typing import Annotated, Any, NamedTuple, get_type_hints


class Labels(NamedTuple):
    """The fields that open a result. Each is a list with an item per result, or one value for them all."""

    series: list[Any]
    t: list[Any]
    model: list[str] | str
    version: list[str] | str
    status: list[str] | str
    gap: list[int] | int
    revision: list[int] | int


class Offsets(NamedTuple):
    """The numeric fields, and where each starts in a result's row of numbers; -1 if it is left out.

    A field has an axis per letter: m states, p observed values, h forecast steps.
    """

    state: Annotated[int, "m"]
    state_var: Annotated[int, "m"]
    state_cov: Annotated[int, "mm"]
    estimate: Annotated[int, "p"]
    expected: Annotated[int, "p"]
    expected_var: Annotated[int, "p"]
    loglik: Annotated[int, ""]
    p_value: Annotated[int, ""]
    forecast: Annotated[int, "hp"]
    forecast_var: Annotated[int, "hp"]
    forecast_lower: Annotated[int, "hp"]
    forecast_upper: Annotated[int, "hp"]
    value: Annotated[int, "p"]
    rarity: Annotated[int, ""]


#: The axes of each numeric field.
AXES = {name: hint.__metadata__[0] for name, hint in get_type_hints(Offsets, include_extras=True).items()}
#: The forecasts' times: h labels, and only for those who ask.
FORECAST_T = "forecast_t"
FIELDS = (*Labels._fields, *AXES, FORECAST_T)
FORECASTS = frozenset({FORECAST_T, *(name for name, axes in AXES.items() if "h" in axes)})
