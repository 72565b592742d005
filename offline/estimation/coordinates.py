"""Free coordinates for the optimiser: each point is a valid model, and each boundary can be reached.

A limit is met by a square or a sine, not by a logarithm, so that a maximum on it is an ordinary
stationary point. All functions work on one row per point, each with its own units.
"""

from dataclasses import dataclass

import numpy as np

from offline.estimation.surface import is_second_moment, role
from streamfilter.kernels.layout import Array
from streamfilter.model.families.regimes import RegimeFamily
from streamfilter.model.model import Model

#: How far a root stays from the unit circle, on which the start would turn diffuse.
ROOT_MARGIN = 1e-7
_MATRIX_OF = {"initial_cov": "cov", "cov0": "cov"}


@dataclass(frozen=True, eq=False)
class ParameterBlock:
    """A covariance matrix or a lag polynomial. `slots` holds the place of each unknown, or -1."""

    kind: str
    slots: Array
    known: Array
    #: Whether the block has coordinates of its own. If not, invalid values are refused.
    joint: bool

    def filled(self, values: Array) -> Array:
        return np.where(self.slots >= 0, values[:, self.slots], self.known)


def _covariance_matrix(model: Model, group: str) -> Array:
    """A user's matrix, with NaN for its unknowns. Of one that varies, the first period with unknowns."""
    while isinstance(model.family, RegimeFamily):
        regime, _, group = group.partition(".")
        model = Model.of(*model.family.split(model.values)[int(regime.removeprefix("regime"))])
    matrices = model.matrices
    matrix: Array = getattr(
        matrices.initial if group in _MATRIX_OF else matrices, _MATRIX_OF.get(group, group)
    )
    return matrix if matrix.ndim == 2 else matrix[np.isnan(matrix).sum(axis=(1, 2)).argmax()]


def _block(model: Model, group: str, limited: Array) -> ParameterBlock | None:
    pairs = zip(model.family.parameters, model.values, strict=True)
    members = [(each, value) for each, value in pairs if each.group == group]
    kind = "covariance" if is_second_moment(members[0][0]) else members[0][0].kind
    known = np.zeros(np.max([each.index for each, _ in members], axis=0) + 1)
    if role(members[0][0]).endswith(("_cov", "cov0")):
        try:
            known = _covariance_matrix(model, group).copy()
        except ValueError:
            known = np.zeros((max(known.shape),) * 2)
    slots = np.full(known.shape, -1)
    names = model.param_names
    for each, value in members:
        known[each.index] = known[each.index[::-1]] = value
        slots[each.index] = slots[each.index[::-1]] = names.index(each.name) if np.isnan(value) else -1
    bounded = bool(limited[slots[slots >= 0]].any())
    if kind != "covariance":
        return None if bounded else ParameterBlock(kind, slots, known, joint=bool((slots >= 0).all()))
    if not known[~np.eye(len(known), dtype=bool)].any():
        return None
    return ParameterBlock(kind, slots, known, joint=not bounded)


def _factor(block: ParameterBlock, x: Array, units: Array, given: Array | None = None) -> Array:
    """The Cholesky factor: a known entry fixes its element, an unknown one has a coordinate.

    With `given` matrices it is their factor instead, and their coordinates are written to x.
    """
    size = len(block.slots)
    factor = np.zeros((len(x), size, size))
    for i, j in zip(*np.tril_indices(size), strict=True):
        slot, diagonal = block.slots[i, j], block.slots[i, i]
        unit = np.sqrt(units[:, diagonal] if diagonal >= 0 else block.known[i, i])
        if slot >= 0 and given is None:
            factor[:, i, j] = x[:, slot] * unit
            continue
        entry = block.known[i, j] if given is None else given[:, i, j]
        rest = entry - (factor[:, i, :j] * factor[:, j, :j]).sum(axis=1)
        if i == j:
            factor[:, i, j] = np.sqrt(np.maximum(rest, 0) if slot >= 0 else rest)
        else:
            factor[:, i, j] = np.where(rest == 0, 0.0, rest / factor[:, j, j])
        if slot >= 0:
            x[:, slot] = np.nan_to_num(factor[:, i, j] / unit, posinf=0.0, neginf=0.0)
    return factor


def _polynomial(partial: Array) -> Array:
    """Stationary AR coefficients from partial autocorrelations (Durbin-Levinson)."""
    coefficients = partial.copy()
    for lag in range(1, partial.shape[1]):
        coefficients[:, :lag] -= partial[:, lag, None] * coefficients[:, lag - 1 :: -1]
    return coefficients


def _partial_autocorrelations(coefficients: Array) -> Array:
    partial = coefficients.copy()
    for lag in range(partial.shape[1] - 1, 0, -1):
        last = partial[:, lag, None]
        partial[:, :lag] = (partial[:, :lag] + last * partial[:, lag - 1 :: -1]) / (1 - last * last)
    return partial


def _is_valid(block: ParameterBlock, values: Array) -> Array:
    filled = block.filled(values)
    if block.kind != "covariance":
        partial = _partial_autocorrelations(filled if block.kind == "ar" else -filled)
        return np.asarray((abs(partial) < 1).all(axis=1))
    deviations = np.sqrt(np.maximum(np.diagonal(filled, axis1=1, axis2=2), 1e-300))
    correlations = np.clip(np.nan_to_num(filled / deviations[:, :, None] / deviations[:, None, :]), -2, 2)
    return np.asarray(np.linalg.eigvalsh(correlations)[:, 0] >= -1e-12)


class Coordinates:
    """`low` and `high` limit each unknown; `limited` marks those that the user limited."""

    def __init__(self, model: Model, low: Array, high: Array, limited: Array) -> None:
        parameters = model.parameters
        groups = [each.group for each in parameters if is_second_moment(each) or each.kind in ("ar", "ma")]
        found = (_block(model, group, limited) for group in dict.fromkeys(groups))
        self.blocks = [block for block in found if block is not None]
        self._factored = [block for block in self.blocks if block.joint and block.kind == "covariance"]
        self.second_moments = np.array([is_second_moment(each) for each in parameters], dtype=bool)
        self.low, self.high = low, high
        self._alone = np.ones(len(parameters), dtype=bool)
        #: Coordinates that put their parameter on a boundary at 0, or at an odd multiple of π/2.
        self.squares = np.array([each.kind == "scale" for each in parameters], dtype=bool) & ~limited
        self.sines = np.zeros(len(parameters), dtype=bool)
        for block in self.blocks:
            if block.joint:
                self._alone[block.slots[block.slots >= 0]] = False
                if block.kind == "covariance":
                    self.squares[[slot for slot in block.slots.diagonal() if slot >= 0]] = True
                else:
                    self.sines[block.slots] = True
        below, above = np.isfinite(low) & self._alone, np.isfinite(high) & self._alone
        self._between, self._one_sided = below & above, below ^ above
        self._limit = np.where(below, low, high)[self._one_sided]
        self._side = np.where(below, 1.0, -1.0)[self._one_sided]
        self.squares |= self._one_sided
        self.sines |= self._between

    def _angle_units(self, units: Array) -> tuple[Array, Array, Array]:
        """Between two limits the angle is scaled, so that a far upper limit changes nothing."""
        low, width = self.low[self._between], (self.high - self.low)[self._between]
        return low, width, np.sqrt(np.minimum(units[:, self._between] / width, 1.0))

    def values(self, x: Array, units: Array) -> Array:
        """The parameters at each row of x; NaN where there are none."""
        values = x * units
        one_sided = self._one_sided
        values[:, one_sided] = self._limit + self._side * values[:, one_sided] * x[:, one_sided]
        if self._between.any():
            low, width, scale = self._angle_units(units)
            inside = low + width * np.sin(x[:, self._between] * scale) ** 2
            values[:, self._between] = np.minimum(inside, self.high[self._between])
        for block in self.blocks:
            free = block.slots >= 0
            if not block.joint:
                values[~_is_valid(block, values)] = np.nan
            elif block.kind == "covariance":
                factor = _factor(block, x, units)
                values[:, block.slots[free]] = (factor @ factor.swapaxes(1, 2))[:, free]
                values[~np.isfinite(factor).all(axis=(1, 2))] = np.nan
            else:
                coefficients = _polynomial(np.sin(x[:, block.slots]) * (1 - ROOT_MARGIN))
                values[:, block.slots] = coefficients if block.kind == "ar" else -coefficients
        return values

    def of(self, values: Array, units: Array) -> Array:
        """The inverse of `values`. What lies outside its limits is moved onto them."""
        x = values / units
        one_sided = self._one_sided
        distance = np.maximum((values[:, one_sided] - self._limit) * self._side, 0)
        x[:, one_sided] = np.sqrt(distance / units[:, one_sided])
        low, width, scale = self._angle_units(units)
        x[:, self._between] = (
            np.arcsin(np.sqrt(np.clip((values[:, self._between] - low) / width, 0, 1))) / scale
        )
        for block in self.blocks:
            if block.joint and block.kind == "covariance":
                _factor(block, x, units, block.filled(values))
            elif block.joint:
                partial = _partial_autocorrelations(block.filled(values) * (1 if block.kind == "ar" else -1))
                x[:, block.slots] = np.arcsin(np.clip(np.nan_to_num(partial) / (1 - ROOT_MARGIN), -1, 1))
        return x

    def nearest_boundary(self, x: Array, units: Array) -> Array:
        """Each coordinate by itself moved to its nearest boundary; NaN where it has none."""
        nearest = np.where(self.squares, 0.0, np.full_like(x, np.nan))
        nearest[:, self.sines] = (np.floor(x[:, self.sines] / np.pi) + 0.5) * np.pi
        quarter = np.pi / 2 / self._angle_units(units)[2]
        nearest[:, self._between] = np.round(x[:, self._between] / quarter) * quarter
        for block in self._factored:
            nearest[:, block.slots[block.slots >= 0]] = 0.0
        return nearest

    def parameters_on_boundary(self, x: Array, snapped: Array) -> Array:
        """From the coordinates that are on a boundary to the parameters that are.

        A variance of zero takes its row with it. Any other singular matrix, or a polynomial with a unit
        root, is on the boundary as a whole.
        """
        marks = snapped.copy()
        for block in (block for block in self.blocks if block.joint):
            free = block.slots >= 0
            if block.kind == "covariance":
                pivots = snapped[:, block.slots.diagonal()] & free.diagonal()
                empty = pivots & ~np.tril(np.where(free, x[:, block.slots], block.known)).any(axis=2)
                whole = np.asarray((pivots & ~empty).any(axis=1))[:, None, None]
                marks[:, block.slots[free]] = (whole | empty[:, :, None] | empty[:, None, :])[:, free]
            else:
                marks[:, block.slots] = snapped[:, block.slots].any(axis=1, keepdims=True)
        return marks
