"""Which fields the results of one kind of model have, how large they are and what their cells are called."""

import math
from functools import cached_property, lru_cache
from itertools import chain, product
from typing import NamedTuple

import numpy as np

from streamfilter.engine.fields import AXES, FORECAST_T, FORECASTS, Labels, Offsets
from streamfilter.engine.layout import Floats
from streamfilter.engine.options import Options
from streamfilter.errors import InputError
from streamfilter.limits import MAX_HORIZON
from streamfilter.model.document import Document
from streamfilter.text.durations import Period, count_of

_LONGEST_LABELS = 16_000
_LONGEST_TIME = 40
_LONGEST_NUMBER = {"json": 27, "msgpack": 10, "avro": 10}  # with its share of commas and brackets


class Outline(NamedTuple):
    """All that a model has to say about the form of its results."""

    states: tuple[str, ...]
    values: tuple[str, ...]
    adaptive: bool
    step: Period

    @classmethod
    def of(cls, document: Document) -> "Outline":
        model, values = document.model, document.columns.values
        observed = values if len(values) > 1 else map(str, range(1, model.obs_dim + 1))
        return cls(tuple(model.state_names), tuple(observed), document.adaptive, document.clock.step)


def steps_ahead(options: Options, step: Period) -> tuple[int, str]:
    """The horizon in periods of `step`; or 0, and why it cannot be counted in them."""
    try:
        return int(count_of(options.horizon, step, "the horizon", MAX_HORIZON)), ""
    except InputError as error:
        return 0, str(error)


class Form:
    """The results of one outline under a host's options.

    The kernel fills a row `width` long with the fields in `shapes`. A result has those in `chosen`, and its
    numbers are the row's at `places`. A chosen field that is neither a label nor in the row is null.
    """

    def __init__(self, outline: Outline, options: Options) -> None:
        self.outline, self.flat, self._encoding = outline, options.flat, options.encoding
        self.by_default = options.fields is None
        usual = {"state_cov": options.state_cov, "rarity": outline.adaptive}
        names = options.fields or (*Labels._fields, *(name for name in AXES if usual.get(name, True)))
        self.steps, self.refusal = steps_ahead(options, outline.step)
        sizes = {"m": len(outline.states), "p": len(outline.values), "h": self.steps}
        self.chosen = {name: tuple(sizes[axis] for axis in _axes(name)) for name in names}
        # What is dear to work out is left out of the row too.
        self.horizon = sizes["h"] = 0 if FORECASTS.difference([FORECAST_T]).isdisjoint(names) else sizes["h"]
        needed = usual | {"state_cov": "state_cov" in names}
        self.shapes: dict[str, tuple[int, ...]] = {}
        self.width, starts = 0, dict.fromkeys(AXES, -1)
        for name, axes in AXES.items():
            if needed.get(name, True):
                self.shapes[name], starts[name] = tuple(sizes[axis] for axis in axes), self.width
                self.width += math.prod(self.shapes[name])
        self.offsets = Offsets(**starts)
        self.places = np.fromiter(chain.from_iterable(map(self.places_of, names)), np.intp)
        self._whole = np.array_equal(self.places, np.arange(self.width))

    def places_of(self, name: str) -> range:
        """Where a field lies in the row. Empty for a label."""
        if name not in self.shapes:
            return range(0)
        start = getattr(self.offsets, name)
        return range(start, start + math.prod(self.shapes[name]))

    def view(self, numbers: Floats, name: str) -> Floats:
        """One field of `numbers` (n, width), as (n, *shape)."""
        shape, places = self.shapes[name], self.places_of(name)
        return numbers[:, places.start : places.stop].reshape(len(numbers), *shape)

    def pick(self, numbers: Floats) -> Floats:
        """The chosen columns of `numbers` (n, width)."""
        return numbers if self._whole else numbers.take(self.places, axis=1)

    @cached_property
    def cells(self) -> dict[str, list[str]]:
        """By field, a name for each scalar, after its state, step or value: `forecast_2_lat`."""
        values = self.outline.values
        suffixes = {
            "m": [f"_{name}" for name in self.outline.states],
            "p": [f"_{name}" for name in values] if len(values) > 1 else [""],
        }
        cells, taken = {}, set[str]()
        for name, shape in self.chosen.items():
            suffixes["h"] = [f"_{step + 1}" for step in range(shape[0] if name in FORECASTS else 0)]
            endings = product(*(suffixes[axis] for axis in _axes(name)))
            cells[name] = [distinct(name + "".join(parts), taken) for parts in endings]
        return cells

    @cached_property
    def most_bytes(self) -> int:
        """A bound on the size of an encoded result."""
        size = _LONGEST_LABELS + len(self.places) * _LONGEST_NUMBER[self._encoding]
        size += _LONGEST_TIME * sum(self.chosen.get(FORECAST_T, ()))
        if self.flat and self._encoding != "avro":
            size += sum(len(name.encode()) + 3 for name in chain.from_iterable(self.cells.values()))
        return size


#: Equal arguments give the same object, so that its templates outlast a change of models.
form_of = lru_cache(maxsize=256)(Form)


def _axes(name: str) -> str:
    return "h" if name == FORECAST_T else AXES.get(name, "")


def distinct(name: str, taken: set[str]) -> str:
    """Take a name, with underscores added while it is in use: a state `var_x` meets the variance of `x`."""
    while name in taken:
        name += "_"
    taken.add(name)
    return name
