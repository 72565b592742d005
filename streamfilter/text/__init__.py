"""Text as people write it: numbers, dates, durations and encodings, and the wording of their errors.

Files, messages, model documents and options are all read here. Only the standard library is imported.
"""

import difflib
import re
from collections.abc import Iterable

_ADDRESS = re.compile(r"(?<= object) at 0x[0-9a-fA-F]+(?=>)")


class UnreadableError(ValueError):
    """A value that cannot be read. The message, "cause; cure", continues a sentence that starts with it."""

    @property
    def cause(self) -> str:
        """The message without the cure, which may name an option that only files have."""
        return str(self).partition(";")[0]


class AmbiguousError(UnreadableError):
    """A value such as 1,234 or 01/02/2026, which only its file or an option can settle."""


def suggestion(word: str, choices: Iterable[str]) -> str:
    """The cure for a wrong name: the closest choice, or else all of them."""
    by_folded = {choice.casefold(): choice for choice in choices}
    close = difflib.get_close_matches(word[:100].strip().casefold(), by_folded, n=1, cutoff=0.7)
    if close:
        return f"did you mean {by_folded[close[0]]!r}?"
    return "use one of " + ", ".join(by_folded.values())


def quoted(value: object, width: int = 60) -> str:
    """A user's value, short enough for a one-line message."""
    try:
        text = repr(value)
    except (ValueError, RecursionError):
        return "a huge value"
    if not isinstance(value, str):  # such as a msgpack extension, whose address differs from run to run
        text = _ADDRESS.sub("", text)
    return text if len(text) <= width else text[: width - 3] + "..."
