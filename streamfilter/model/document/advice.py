"""What a command tells the user who is about to run documents."""

from collections.abc import Iterable

from streamfilter.model.clock.shifts import clock_shifts
from streamfilter.model.document.document import Document
from streamfilter.model.families.local_seasons import daily_seasons
from streamfilter.terminal import note


def note_unmoved_seasons(documents: Iterable[Document]) -> None:
    """`local_seasons` is off unless given, since the states of a stored document would not fit it."""
    for document in documents:
        shifts = clock_shifts(document.clock) if document.local_seasons is None else None
        if shifts and daily_seasons(document.model.family, shifts.day):
            note(
                f"Warning: the daily season of model {document.name!r} will be off when the clocks of "
                f"{document.clock.timezone} change. Set local_seasons = true to follow them, or false."
            )
            return
