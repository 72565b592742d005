"""Alerts as they are read back, from a topic or a file: what counts as one, and which are open."""

from collections import OrderedDict
from typing import Any, NamedTuple


class Notice(NamedTuple):
    """An alert's fields, and for one from a topic what its record adds."""

    fields: dict[str, Any]
    text: bytes = b""
    timestamp_ms: int = 0
    origin: str = ""  # tells it from every other record

    @property
    def incident(self) -> tuple[str, str]:
        """The same for an alert that fires and for the one that resolves it."""
        return self.fields["series"], self.fields["kind"]

    @property
    def firing(self) -> bool:
        return bool(self.fields["state"] == "firing")


def is_alert(fields: dict[str, Any]) -> bool:
    named = all(isinstance(fields.get(name), str) and fields[name] for name in ("series", "kind"))
    return named and fields.get("state") in ("firing", "resolved")


class Firing(OrderedDict[tuple[str, str], Notice]):
    """By series and kind, the alerts that have fired and not resolved, oldest first."""

    def take(self, notice: Notice) -> None:
        """One that fires again, as after a lost state, takes the earlier one's place."""
        self.pop(notice.incident, None)
        if notice.firing:
            self[notice.incident] = notice
