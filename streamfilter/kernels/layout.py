"""The legend of symbols, and where each lives in the three flat vectors that kernels pass around.

`dims` is (m, p, k): states, observed values, regressors. Letters follow Durbin and Koopman (2012):

    x[t] = c + T x[t-1] + exog U + w[t]   w ~ N(0, W),  W = R Q R'
    y[t] = d + Z x[t] + exog B + e[t]     e ~ N(0, H)

Known inputs to the state travel as the last of the k regressors, with zeros in B.

Flat vectors make a table of series or a group of models one 2-D array. In compiled code
`STATE.P(state, dims)` is a free view of P; in Python, `STATE.view(state, "P", dims)` is the same.
In every kernel, `row` is a vector laid out as SYSTEM, `state` one as STATE and `work` one as WORK.
"""

import math
from functools import lru_cache
from types import ModuleType

from streamfilter.compile.primitives import Array as Array
from streamfilter.compile.primitives import Dims as Dims
from streamfilter.compile.primitives import array_view


class Layout(ModuleType):
    """Named arrays laid end to end. A shape has one character per axis: m, p, k or a digit.

    Each name is also an attribute: its view, for compiled code, which can look up attributes of a module.
    `runs` names flat views from the first of two arrays through the second.
    """

    def __init__(self, title: str, runs: dict[str, tuple[str, str]], **shapes: str) -> None:
        super().__init__(title)
        self._shapes = shapes
        self._places = lru_cache(maxsize=256)(self._locate)
        names, sizes = list(shapes), list(shapes.values())
        for index, name in enumerate(names):
            setattr(self, name, array_view(sizes[:index], [[axis] for axis in shapes[name]]))
        for name, ends in runs.items():
            first, last = map(names.index, ends)
            setattr(self, name, array_view(sizes[:first], [sizes[first : last + 1]]))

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


# One period's matrices. A continuous model keeps its drift in T, and rates in c and W.
SYSTEM = Layout(
    "SYSTEM",
    {"dynamics": ("c", "span"), "measurement": ("d", "H")},
    c="m",
    T="mm",
    W="mm",
    span="m2",  # first and one past the last nonzero column of each row of T
    d="p",
    Z="pm",
    H="pp",
    B="kp",
    G="kp",  # the state that is this regressor's coefficient for this value, or -1
    steers="k",  # 0 for a regressor proper, else one of the two below
    U="km",  # `control`, transposed
)
ALWAYS = 1.0
AFTER_START = 2.0  # the start is given for the first period itself, so that period's input is in it

# The distribution x = a + A'δ + N(0, P), where δ has a flat prior (de Jong 1991). The first RESOLVED
# entries of δ have been seen, as δ[i] + Σ_{j<i} L[i,j] δ[j] ~ N(θ[i], L[i,i]); the next UNRESOLVED
# have not. While both counts are 0, nothing after P is read.
STATE = Layout("STATE", {"settled": ("flags", "P")}, flags="4", a="m", P="mm", A="mm", L="mm", theta="m")
FACTORED = 0  # P holds the upper triangular U of P = U'U: the square-root recursion
PRIMED = 1  # this already is the prediction for the next period
RESOLVED = 2
UNRESOLVED = 3

# Scratch space and a step's by-products. Start from zeros and set the options; one serves many series.
WORK = Layout(
    "WORK",
    {"measurement": ("d", "H"), "spare": ("spare_c", "spare_span")},
    flags="5",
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
    slack="p",  # the variance that a value may really have, where it counts as zero
    grain="m",  # under BLURRED: a state's variance below this is rounding error too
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
KEEP_FACTOR = 3  # option: never leave the square-root form
BLURRED = 4  # the factor holds the variance of the states' rounding error
