"""Why a record was not read: its own fault, the registry's, or the installation's."""

from importlib import import_module
from types import ModuleType

from streamfilter.engine.outcome import MALFORMED
from streamfilter.errors import InputError, Problem


class Unreadable(Exception):
    """The record will never be readable, and becomes a dead letter.

    Attributes:
        code: The dead letter's code: `malformed` or `too_large`.
        problem: That code with the message.
    """

    def __init__(self, message: str, code: str = MALFORMED) -> None:
        super().__init__(message)
        self.code = code
        self.problem = Problem(code, message)


class RegistryDown(ConnectionError):
    """The schema registry gave no usable answer. The record may be sound: wait, and decode it again."""


def extra_module(module: str, extra: str) -> ModuleType:
    """A module that needs the libraries of this extra. Raises InputError with the cure if one is missing."""
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        raise InputError(
            f"{extra} needs the module {error.name}: run pip install '.[{extra}]' in streamfilter's checkout"
        ) from None
