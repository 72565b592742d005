"""A kernel that `warm_up` misses is compiled in a worker's first batch, where it stops the heartbeats."""

import subprocess
import sys

# In a process of its own, where no kernel is loaded yet. Loading takes the compiler's lock too.
PROGRAM = """
from numba.core.event import install_recorder

from streamfilter.engine import Catalog, Engine, Options, warm_up
from streamfilter.model.document import Document

options = Options(horizon="1min")
keys = {"kind": "linear_trend", "period": "1s", "adaptive": True, "counter": True, "alert_threshold": 1e-5}
warm_up(options)
with install_recorder("numba:compiler_lock") as recorder:
    engine = Engine(Catalog([Document.from_dict(keys)]), options)
    outcome = engine.process([b"a"] * 50, [{"t": 1_700_000_000 + t, "y": t * t} for t in range(50)])
    engine.changes()
assert len(outcome.values) > 40
assert not recorder.buffer, "a kernel was loaded or compiled"
"""


def test_no_kernel_is_left_for_the_first_batch_when_the_horizon_is_a_duration():
    done = subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
