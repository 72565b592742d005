"""The fields of a result, in order. The batch kernel, `Steps`, the encoders and table columns follow them."""

import math
from functools import lru_cache
from itertools import product
from typing import Annotated, Any, NamedTuple, get_type_hints

from streamfilter.engine.layout import Floats
from streamfilter.engine.options import Options
from streamfilter.model.document import Document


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


_LONGEST_LABELS = 16_000
_LONGEST_NUMBER = {"json": 27, "msgpack": 10}  # with its share of commas and brackets
_AXES = {name: hint.__metadata__[0] for name, hint in get_type_hints(Offsets, include_extras=True).items()}


class Fields:
    """The numeric fields for one size of model under a host's options. They fill a row `width` long."""

    def __init__(self, state_dim: int, obs_dim: int, options: Options, adaptive: bool = False) -> None:
        sizes = {"m": state_dim, "p": obs_dim, "h": int(options.horizon)}
        self.shapes: dict[str, tuple[int, ...]] = {}
        self.width, starts = 0, dict.fromkeys(_AXES, -1)
        optional = {"state_cov": options.state_cov, "rarity": adaptive}
        for name, axes in _AXES.items():
            if optional.get(name, True):
                self.shapes[name], starts[name] = tuple(sizes[axis] for axis in axes), self.width
                self.width += math.prod(self.shapes[name])
        self.offsets = Offsets(**starts)
        self.most_bytes = _LONGEST_LABELS + self.width * _LONGEST_NUMBER[options.encoding]

    def view(self, numbers: Floats, name: str) -> Floats:
        """One field of `numbers` (n, width), as (n, *shape)."""
        shape, start = self.shapes[name], getattr(self.offsets, name)
        return numbers[:, start : start + math.prod(shape)].reshape(len(numbers), *shape)


#: Equal arguments give the same object, so that its templates outlast a change of models.
fields_of = lru_cache(maxsize=256)(Fields)


def column_names(document: Document, options: Options) -> dict[str, list[str]]:
    """By field, a name for each number, after its state, step or value: `state_level`, `forecast_2_lat`."""
    model, values = document.model, document.columns.values
    observed = values if len(values) > 1 else range(1, model.obs_dim + 1)
    suffixes = {
        "m": [f"_{name}" for name in model.state_names],
        "p": [f"_{name}" for name in observed] if model.obs_dim > 1 else [""],
        "h": [f"_{step + 1}" for step in range(options.horizon)],
    }
    return {
        name: [name + "".join(parts) for parts in product(*(suffixes[axis] for axis in _AXES[name]))]
        for name in fields_of(model.state_dim, model.obs_dim, options, document.adaptive).shapes
    }
