"""Errors that are the caller's to mend."""

from typing import NamedTuple


class Problem(NamedTuple):
    """Why one message or row cannot be used.

    Attributes:
        code: The code of its dead letter, one of `streamfilter.engine.CODES`.
        message: The cause and the cure, for people.
    """

    code: str
    message: str


Problems = dict[int, Problem]  # by position in a batch; the first that is found stands


class InputError(ValueError):
    """A wrong call, file or setting. The message is one line that names the cause and the cure."""


class LabelWarning(UserWarning):
    """Dates or column names made the data read otherwise than by position, or could not be followed."""


class FormatTooNewError(InputError):
    """Stored data was written by a later release."""


class NumericalError(ArithmeticError):
    """A recursion overflowed or lost all precision."""
