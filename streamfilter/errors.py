"""Errors that are the caller's to mend."""


class InputError(ValueError):
    """A wrong call, file or setting. The message is one line that names the cause and the cure."""


class FormatTooNewError(InputError):
    """Stored data was written by a later release."""


class NumericalError(ArithmeticError):
    """A recursion overflowed or lost all precision."""
