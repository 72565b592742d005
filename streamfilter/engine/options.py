"""What a host chooses about the results, as opposed to what a model document fixes."""

from collections.abc import Sequence
from dataclasses import dataclass
from difflib import get_close_matches

from streamfilter.engine.fields import FIELDS, FORECASTS
from streamfilter.errors import InputError
from streamfilter.limits import MAX_HORIZON
from streamfilter.text import quoted, suggestion
from streamfilter.text.durations import is_duration

METHODS = ("standard", "square_root", "univariate")
ENCODINGS = ("msgpack", "json", "avro")


@dataclass(frozen=True)
class Options:
    """The recursion to run, and the content and encoding of each result.

    Attributes:
        horizon: The periods that each result forecasts, from 0 to 1,000; or a duration such as "4h",
            which each model counts in its own periods.
        method: "standard", "square_root" or "univariate". Each opens a state that another wrote.
        encoding: "msgpack", "json" or "avro".
        level: The probability between `forecast_lower` and `forecast_upper`.
        state_cov: Whether a result has the state's whole (m, m) covariance.
        fields: The fields of a result, in order, as names or as one text with commas. By default all but
            `forecast_t`, and `state_cov` as above.
        flat: Whether each number is a field of its own, named as a table's column: `forecast_2`.

    Raises:
        InputError: A value is outside its range, or a field is unknown.
    """

    horizon: int | str = 1
    method: str = "standard"
    encoding: str = "msgpack"
    level: float = 0.95
    state_cov: bool = False
    fields: Sequence[str] | None = None
    flat: bool = False

    def __post_init__(self) -> None:
        counted = isinstance(self.horizon, int) and 0 <= self.horizon <= MAX_HORIZON
        if not counted and not is_duration(self.horizon):
            raise InputError(
                f"the horizon is {self.horizon}: give a whole number from 0 to {MAX_HORIZON}, or a duration"
            )
        if self.method not in METHODS:
            raise InputError(f"method {self.method!r} cannot filter a stream: use {', '.join(METHODS)}")
        if self.encoding not in ENCODINGS:
            raise InputError(f"unknown encoding {self.encoding!r}: use {', '.join(ENCODINGS)}")
        if not 0 < self.level < 1:
            raise InputError(f"the interval level is {self.level}: give a fraction between 0 and 1, as 0.95")
        if self.fields is not None:
            object.__setattr__(self, "fields", _checked_fields(self.fields, self.horizon))


def _checked_fields(given: Sequence[str], horizon: int | str) -> tuple[str, ...]:
    words = given.replace(",", " ").split() if isinstance(given, str) else given
    names = tuple(dict.fromkeys(map(str, words)))
    if not names:
        raise InputError(f"no field is chosen: name some of {', '.join(FIELDS)}")
    for name in names:
        if name not in FIELDS:
            raise InputError(f"a result has no field {quoted(name)}; {_cure(name)}")
        if name in FORECASTS and not horizon:
            raise InputError(f"{name} is empty with a horizon of 0: raise the horizon, or leave {name} out")
    return names


def _cure(name: str) -> str:
    field = max((field for field in FIELDS if name.startswith(f"{field}_")), key=len, default=None)
    if field and (name[-1].isdigit() or not get_close_matches(name[:100], FIELDS, cutoff=0.85)):
        return f"a table's columns are chosen by their field: did you mean {field!r}?"
    return suggestion(name, FIELDS)
