"""What the engine hands back for a batch."""

from dataclasses import dataclass, field
from typing import NamedTuple

MALFORMED = "malformed"
INVALID_VALUE = "invalid_value"
TOO_LARGE = "too_large"
NO_MODEL = "no_model"
LATE = "late"
DUPLICATE = "duplicate"
GAP_TOO_LARGE = "gap_too_large"
NUMERICAL = "numerical"

CODES = (MALFORMED, INVALID_VALUE, TOO_LARGE, NO_MODEL, LATE, DUPLICATE, GAP_TOO_LARGE, NUMERICAL)
STATUSES = ("ok", "warming", "missing", "outlier")


class Rejection(NamedTuple):
    """Why a message is a dead letter.

    Attributes:
        index: Its position in the batch.
        code: One of `CODES`.
        message: The cause and the cure, for a person.
    """

    index: int  # type: ignore[assignment]  # shadows tuple.index
    code: str
    message: str


class Health(NamedTuple):
    """Sums over results with a p-value, but no outliers. A model that fits has `nis_sum` near `degrees`.

    Attributes:
        count: The results.
        loglik_sum: Their log-likelihoods.
        nis_sum: Their normalised innovations squared, v'F⁻¹v.
        degrees: The degrees of freedom of those.
    """

    count: int  # type: ignore[assignment]  # shadows tuple.count
    loglik_sum: float
    nis_sum: float
    degrees: int


@dataclass
class Outcome:
    """The results and rejections of a batch, each in input order.

    Attributes:
        keys: The series id of each result.
        values: Each result, encoded.
        sources: The position in the batch of the message that caused each result.
        rejections: The messages that were refused.
        statuses: How many results have each of `STATUSES` that occurs.
        health: Sums by model name.
        combined: How many messages `combine` took in that gave neither a result nor a rejection.
    """

    keys: list[bytes] = field(default_factory=list)
    values: list[bytes] = field(default_factory=list)
    sources: list[int] = field(default_factory=list)
    rejections: list[Rejection] = field(default_factory=list)
    statuses: dict[str, int] = field(default_factory=dict)
    health: dict[str, Health] = field(default_factory=dict)
    combined: int = 0
