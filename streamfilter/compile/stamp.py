"""The stamp that tells whether a cached kernel is still right.

Numba watches only a function's own file, and would keep running an old copy of a callee or a constant.
"""

import hashlib
import re
import sys
from functools import cache
from importlib.util import resolve_name
from pathlib import Path

import llvmlite
import numba
import numpy as np

# Parsing the files instead would add a tenth of a second to every start.
_IMPORT = re.compile(r"^ *(?:from (\S+) )?import (\([^)]*|.*)", re.MULTILINE)
_OWN_PACKAGE = __name__.partition(".")[0]


@cache
def _read(module: str) -> tuple[bytes, list[str]]:
    """A module's source, and whatever it imports that could be a module. Nothing, if it is none itself."""
    package, *parts = module.split(".")
    stem = Path(sys.modules[package].__path__[0], *parts)
    is_package = stem.is_dir()
    try:
        source = (stem / "__init__.py" if is_package else stem.with_suffix(".py")).read_bytes()
    except OSError:
        return b"", []
    imported = []
    for origin, listed in _IMPORT.findall(source.decode()):
        names = re.findall(r"\w[\w.]*", listed)
        if origin:
            origin = resolve_name(origin, module if is_package else module.rpartition(".")[0])
            names = [origin, *(f"{origin}.{name}" for name in names)]
        imported += names
    return source, imported


@cache
def source_stamp(module: str) -> str | None:
    """A digest of the compiler, the module, and all that it imports from its own package or this one.

    None for a module that is no source file of a package.
    """
    package, dot, _ = module.partition(".")
    if not (dot and _read(module)[0]):
        return None
    reached, waiting = set(), [module, f"{__package__}.jit"]
    while waiting:
        name = waiting.pop()
        if name not in reached and name.partition(".")[0] in (package, _OWN_PACKAGE):
            reached.add(name)
            waiting += _read(name)[1]
    digest = hashlib.sha256(f"{numba.__version__} {llvmlite.__version__} {np.__version__}".encode())
    for name in sorted(reached):
        digest.update(_read(name)[0])
    return digest.hexdigest()
