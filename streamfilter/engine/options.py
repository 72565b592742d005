"""What a host chooses about the results, as opposed to what a model document fixes."""

from dataclasses import dataclass

from streamfilter.errors import InputError
from streamfilter.limits import MAX_HORIZON

METHODS = ("standard", "square_root", "univariate")
ENCODINGS = ("msgpack", "json")


@dataclass(frozen=True)
class Options:
    """The recursion to run, and the content and encoding of each result.

    Attributes:
        horizon: The periods that each result forecasts, from 0 to 1,000.
        method: "standard", "square_root" or "univariate". Each opens a state that another wrote.
        encoding: "msgpack" or "json".
        level: The probability between `forecast_lower` and `forecast_upper`.
        state_cov: Whether a result has the state's whole (m, m) covariance.

    Raises:
        InputError: A value is outside its range.
    """

    horizon: int = 1
    method: str = "standard"
    encoding: str = "msgpack"
    level: float = 0.95
    state_cov: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.horizon, int) or not 0 <= self.horizon <= MAX_HORIZON:
            raise InputError(f"the horizon is {self.horizon}: give a whole number from 0 to {MAX_HORIZON}")
        if self.method not in METHODS:
            raise InputError(f"method {self.method!r} cannot filter a stream: use {', '.join(METHODS)}")
        if self.encoding not in ENCODINGS:
            raise InputError(f"unknown encoding {self.encoding!r}: use {' or '.join(ENCODINGS)}")
        if not 0 < self.level < 1:
            raise InputError(f"the interval level is {self.level}: give a fraction between 0 and 1, as 0.95")
