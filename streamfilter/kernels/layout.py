"""The legend of symbols, and where each lives in the three flat vectors that kernels pass around.

`dims` is (m, p, k): states, observed values, regressors. Letters follow Durbin and Koopman (2012):

    x[t] = c + T x[t-1] + w[t]            w ~ N(0, W),  W = R Q R'
    y[t] = d + Z x[t] + exog B + e[t]     e ~ N(0, H)

Flat vectors make a table of series or a group of models one 2-D array. In compiled code
`state_P(state, dims)` is a free view of P; in Python, `STATE.view(state, "P", dims)` is the same.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numba.np.arrayobj import make_array, populate_array
from numpy.typing import NDArray

Array = NDArray[Any]
Dims = tuple[int, int, int]
View = Callable[[Array, Dims], Array]


class Layout:
    """Named arrays laid end to end. A shape has one character per axis: m, p, k or a digit."""

    def __init__(self, **shapes: str) -> None:
        self._shapes = shapes
        self._places = lru_cache(maxsize=256)(self._locate)

    def _locate(self, dims: Dims) -> tuple[dict[str, tuple[int, int, tuple[int, ...]]], int]:
        places, start = {}, 0
        for name, axes in self._shapes.items():
            shape = tuple(int(axis) if axis.isdigit() else dims["mpk".index(axis)] for axis in axes)
            places[name] = (start, start + math.prod(shape), shape)
            start += math.prod(shape)
        return places, start

    def size(self, dims: Dims) -> int:
        return self._places(dims)[1]

    def offset(self, name: str, dims: Dims) -> int:
        return self._places(dims)[0][name][0]

    def view(self, flat: Array, name: str, dims: Dims) -> Array:
        """The named array within one vector, or within each row of a table of them."""
        start, stop, shape = self._places(dims)[0][name]
        return flat[..., start:stop].reshape(flat.shape[:-1] + shape)

    def compiled_view(self, name: str, *, through: str | None = None) -> View:
        """`view` for compiled code. With `through`, a flat view from `name` to the end of that array."""
        names = list(self._shapes)
        before = [self._shapes[other] for other in names[: names.index(name)]]
        covered = [self._shapes[other] for other in names[len(before) : names.index(through or name) + 1]]

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            sizes = dict(zip("mpk", cgutils.unpack_tuple(builder, arguments[1]), strict=True))
            sizes |= {str(digit): context.get_constant(types.intp, digit) for digit in range(10)}

            def count(shapes: list[str]) -> Any:
                total = sizes["0"]
                for axes in shapes:
                    product = sizes["1"]
                    for axis in axes:
                        product = builder.mul(product, sizes[axis])
                    total = builder.add(total, product)
                return total

            flat = make_array(signature.args[0])(context, builder, arguments[0])
            shape = [count(covered)] if through else [sizes[axis] for axis in covered[0]]
            item = context.get_constant(types.intp, signature.return_type.dtype.bitwidth // 8)
            strides = [builder.mul(length, item) for length in shape[1:]] + [item]
            view = make_array(signature.return_type)(context, builder)
            data = builder.gep(flat.data, [count(before)], inbounds=True)
            populate_array(view, data=data, shape=shape, strides=strides, itemsize=item, meminfo=None)
            return view._getvalue()

        def field(typing_context: Any, flat: Any, dims: Any) -> Any:
            if not (isinstance(flat, types.Array) and flat.ndim == 1 and flat.layout == "C"):
                return None
            result = types.Array(flat.dtype, 1 if through else len(covered[0]), "C")
            return result(flat, types.UniTuple(types.intp, 3)), generate

        compiled: View = intrinsic(field)
        return compiled


def _fixed(typing_context: Any, m: Any, p: Any, k: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.make_tuple(builder, signature.return_type, arguments)

    return types.UniTuple(types.intp, 3)(types.intp, types.intp, types.intp), generate


def _epsilon(typing_context: Any, array: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.get_constant(types.float64, float(np.finfo(array.dtype.name).eps))

    return types.float64(array), generate


#: `fixed(2, 1, k)` is a `dims` whose constants unroll `inline` callees. A plain tuple of literals would
#: be a new type, and compile every callee again.
fixed: Callable[[int, int, int], Dims] = intrinsic(_fixed)
#: The machine epsilon of an array's type, as a constant.
epsilon: Callable[[Array], float] = intrinsic(_epsilon)

# One period's matrices. A continuous model keeps its drift in T, and rates in c and W.
SYSTEM = Layout(
    c="m",
    T="mm",
    W="mm",
    span="m2",  # first and one past the last nonzero column of each row of T
    d="p",
    Z="pm",
    H="pp",
    B="kp",
    G="kp",  # the state that is this regressor's coefficient for this value, or -1
)
system_c = SYSTEM.compiled_view("c")
system_T = SYSTEM.compiled_view("T")
system_W = SYSTEM.compiled_view("W")
system_span = SYSTEM.compiled_view("span")
system_dynamics = SYSTEM.compiled_view("c", through="span")
system_measurement = SYSTEM.compiled_view("d", through="H")
system_B = SYSTEM.compiled_view("B")
system_G = SYSTEM.compiled_view("G")

# The distribution x = a + A'δ + N(0, P), where δ has a flat prior (de Jong 1991). The first RESOLVED
# entries of δ have been seen, as δ[i] + Σ_{j<i} L[i,j] δ[j] ~ N(θ[i], L[i,i]); the next UNRESOLVED
# have not. While both counts are 0, nothing after P is read.
STATE = Layout(flags="4", a="m", P="mm", A="mm", L="mm", theta="m")
FACTORED = 0  # P holds the upper triangular U of P = U'U: the square-root recursion
PRIMED = 1  # this already is the prediction for the next period
RESOLVED = 2
UNRESOLVED = 3
state_a = STATE.compiled_view("a")
state_P = STATE.compiled_view("P")
state_P_flat = STATE.compiled_view("P", through="P")
state_A = STATE.compiled_view("A")
state_L = STATE.compiled_view("L")
state_theta = STATE.compiled_view("theta")
state_settled = STATE.compiled_view("flags", through="P")
state_whole = STATE.compiled_view("flags", through="theta")

# Scratch space and a step's by-products. Start from zeros and set the options; one serves many series.
WORK = Layout(
    flags="3",
    # This period's measurement, regressors included. A caller may overwrite Z or H after `measure`.
    d="p",
    Z="pm",
    H="pp",
    # The gains: observed values are conditioned on one after another.
    seen="p",  # 1 where y is observed
    C="pp",  # unit lower triangle that decorrelates the noise, or under JOINT the innovations
    Zc="pm",  # C⁻¹Z
    h="p",  # noise variances after decorrelation
    floor="p",  # a noiseless value's variance below this is rounding error
    K="pm",
    f="p",  # variance of each innovation given those before it; 0 where it counts as zero
    log_f="p",
    yc="p",  # C⁻¹(y − d)
    v="p",
    e="p",  # standardised innovations; NaN where missing, diffuse or of zero variance
    # Results of `observe` and `moments`.
    expected="p",
    F="pp",
    unbounded="p",  # 1 where the expected value is still diffuse: F then holds only its finite part
    mean="m",
    cov="mm",
    previous="mm",  # P before this step
    u="m",
    w="m",
    X="mm",
    Y="mm",
    loadings="pm",
    # The dynamics of a spare system, for gaps.
    spare_c="m",
    spare_T="mm",
    spare_W="mm",
    spare_span="m2",
)
UNIVARIATE = 0  # option: never form F
TOLERANCE = 1  # option: an innovation variance up to this counts as zero
JOINT = 2  # the gains came from a factorisation of F
work_measurement = WORK.compiled_view("d", through="H")
work_d = WORK.compiled_view("d")
work_Z = WORK.compiled_view("Z")
work_H = WORK.compiled_view("H")
work_seen = WORK.compiled_view("seen")
work_C = WORK.compiled_view("C")
work_Zc = WORK.compiled_view("Zc")
work_h = WORK.compiled_view("h")
work_floor = WORK.compiled_view("floor")
work_K = WORK.compiled_view("K")
work_f = WORK.compiled_view("f")
work_log_f = WORK.compiled_view("log_f")
work_yc = WORK.compiled_view("yc")
work_v = WORK.compiled_view("v")
work_e = WORK.compiled_view("e")
work_expected = WORK.compiled_view("expected")
work_F = WORK.compiled_view("F")
work_unbounded = WORK.compiled_view("unbounded")
work_mean = WORK.compiled_view("mean")
work_cov = WORK.compiled_view("cov")
work_previous = WORK.compiled_view("previous")
work_previous_flat = WORK.compiled_view("previous", through="previous")
work_u = WORK.compiled_view("u")
work_w = WORK.compiled_view("w")
work_X = WORK.compiled_view("X")
work_Y = WORK.compiled_view("Y")
work_loadings = WORK.compiled_view("loadings")
work_spare = WORK.compiled_view("spare_c", through="spare_span")
