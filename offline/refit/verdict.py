"""What became of one series."""

from dataclasses import dataclass, field
from typing import Any, Literal

from offline.refit.evidence import Score

Decision = Literal["published", "would publish", "kept", "skipped", "failed"]


@dataclass(eq=False)
class Verdict:
    """Whatever the refit did not get to is None."""

    series: str
    decision: Decision = "failed"
    reason: str = ""
    readings: int | None = None  # since the last change of noise
    noise_changed_at: int | float | str | None = None
    nis: float | None = None  # of the model in use, over those readings
    current: Score | None = None
    new: Score | None = None
    current_version: str | None = None
    version: str | None = None
    structure: str | None = None  # if it is a new one
    params: dict[str, tuple[float | None, float]] = field(default_factory=dict)  # in use, and new
    document: bytes | None = None  # to be published
    subject: Any = None  # for the report

    def close(self, decision: Decision, reason: str) -> None:
        self.decision, self.reason = decision, reason
