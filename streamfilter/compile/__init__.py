"""Every use of Numba, and nothing else.

`tuned/` leans on the internals of Numba and LLVM, so only a tested release of Numba runs it. Any other,
or STREAMFILTER_PLAIN_NUMBA=1, gets the plain fallback: the same bits through the public API, more slowly.
"""

import os

import numba

TESTED_NUMBA = "0.68."
TUNED = numba.__version__.startswith(TESTED_NUMBA) and os.getenv("STREAMFILTER_PLAIN_NUMBA", "") in ("", "0")
