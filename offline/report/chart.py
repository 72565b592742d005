"""Charts as SVG paths that stretch to any width, with their labels as ordinary text around them.

A path holds numbers only. Titles and labels reach the page through the template, which escapes them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from matplotlib.ticker import MaxNLocator

from streamfilter.kernels.layout import Array

#: The side of the square in which paths are drawn.
SIDE = 1000


class Tick(NamedTuple):
    at: float
    label: str


class Layer(NamedTuple):
    style: str
    path: str
    label: str


class Axis(NamedTuple):
    low: float
    high: float
    ticks: Sequence[Tick]

    def share(self, values: Array | float) -> Array:
        shares: Array = (np.asarray(values, float) - self.low) / (self.high - self.low)
        return shares

    def placed(self) -> list[Tick]:
        """The visible ticks, in percent along the axis."""
        ticks = (Tick(round(100 * float(self.share(tick.at)), 2), tick.label) for tick in self.ticks)
        return [tick for tick in ticks if 0 <= tick.at <= 100]


def _tick_label(value: float, step: float, largest: float) -> str:
    if abs(value) < step / 2:
        return "0"
    if not 1e-4 <= largest < 1e15:
        return f"{value:.{math.ceil(math.log10(largest / step)) + 1}g}"
    for size, suffix in ((1e12, "T"), (1e9, "G"), (1e6, "M"), (1e3, "k")):
        if step >= size / 10 and largest >= max(size, 1e4):
            return _tick_label(value / size, step / size, 1.0) + suffix
    return f"{value:,.{max(-math.floor(math.log10(step) + 1e-6), 0)}f}"


def number_axis(low: float, high: float, count: int = 5, unit: str = "", whole: bool = False) -> Axis:
    if not high - low > 1e-11 * max(abs(low), abs(high)) + 1e-290:
        margin = 0.1 * abs(high) if abs(high) > 1e-280 else 1.0
        low, high = low - margin, high + margin
    values = MaxNLocator(count, steps=[1, 2, 5, 10], integer=whole).tick_values(low, high)
    step, largest = values[1] - values[0], max(abs(low), abs(high))
    labels = (_tick_label(value, step, largest).replace("-", "−") + unit for value in values)
    return Axis(low, high, [Tick(*tick) for tick in zip(values, labels, strict=True)])


def axis_around(*arrays: Array | Sequence[float], count: int = 6, unit: str = "") -> Axis:
    """An axis that holds all the finite values, with a margin."""
    values = np.concatenate([np.ravel(array) for array in arrays])
    values = values[abs(values) < 1e300]
    low, high = (float(values.min()), float(values.max())) if len(values) else (0.0, 0.0)
    return number_axis(low - 0.06 * (high - low), high + 0.06 * (high - low), count, unit)


def _runs(present: Array) -> list[slice]:
    edges = np.flatnonzero(np.diff(present, prepend=False, append=False))
    return [slice(start, stop) for start, stop in edges.reshape(-1, 2)]


def _thinned(x: Array, lower: Array, upper: Array, most: int) -> tuple[Array, Array, Array]:
    """At most `most` buckets, each with its least and greatest value, so that no spike is lost."""
    starts = np.unique(np.linspace(0, len(x), most, endpoint=False).astype(int))
    middles = (x[starts] + x[np.append(starts[1:], len(x)) - 1]) / 2
    return middles, np.fmin.reduceat(lower, starts), np.fmax.reduceat(upper, starts)


@dataclass
class Chart:
    """`detail` bounds the points across, and so the size of the page. NaN leaves a gap."""

    title: str
    x: Axis
    y: Axis
    detail: int = 500
    layers: list[Layer] = field(default_factory=list)

    def _points(self, x: Array, y: Array) -> list[str]:
        across = (SIDE * self.x.share(x)).round(1)
        down = (SIDE * (1 - self.y.share(y))).clip(-SIDE, 2 * SIDE).round()
        return [f"{a:g} {b:g}" for a, b in zip(across.tolist(), down.tolist(), strict=True)]

    def _add(self, style: str, parts: list[str], label: str) -> "Chart":
        if parts:
            self.layers.append(Layer(style, "".join(parts), label))
        return self

    def line(self, style: str, x: Array, y: Array, label: str = "") -> "Chart":
        if len(x) > 2 * self.detail:
            x, lower, upper = _thinned(x, y, y, self.detail)
            x, y = np.repeat(x, 2), np.column_stack([lower, upper]).ravel()
        paths = ["M" + " ".join(self._points(x[run], y[run])) + "h0" for run in _runs(~np.isnan(y))]
        return self._add(f"line {style}", paths, label)

    def band(self, style: str, x: Array, lower: Array, upper: Array, label: str = "") -> "Chart":
        x, lower, upper = _thinned(x, lower, upper, self.detail)
        outlines = (
            self._points(x[run], upper[run]) + self._points(x[run], lower[run])[::-1]
            for run in _runs(~np.isnan(lower + 0 * np.sign(upper)))
        )
        return self._add(f"band {style}", ["M" + " ".join(points) + "z" for points in outlines], label)

    def dots(self, style: str, x: Array, y: Array, label: str = "") -> "Chart":
        shown = np.flatnonzero(~np.isnan(y))
        shown = shown[:: len(shown) // (2 * self.detail) + 1]
        return self._add(
            f"dots {style}", [f"M{point}h0" for point in self._points(x[shown], y[shown])], label
        )

    def bars(self, style: str, x: Array, heights: Array, width: float, label: str = "") -> "Chart":
        corners = [
            self._points(np.array([-0.5, -0.5, 0.5, 0.5]) * width + at, np.array([0, height, height, 0]))
            for at, height in zip(x, heights, strict=True)
            if not np.isnan(height) and height != 0
        ]
        return self._add(f"bars {style}", ["M" + " ".join(points) + "z" for points in corners], label)

    def rule(self, y: float, label: str = "") -> "Chart":
        return self.line("rule", np.array([self.x.low, self.x.high]), np.full(2, y), label)

    def mark(self, x: float, label: str = "") -> "Chart":
        return self.line("rule", np.full(2, x), np.array([self.y.low, self.y.high]), label)

    def strip(self, half: float, label: str = "") -> "Chart":
        """A band to both sides of zero."""
        return self.band(
            "calm", np.array([self.x.low, self.x.high]), np.full(2, -half), np.full(2, half), label
        )
