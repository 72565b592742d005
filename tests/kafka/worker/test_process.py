"""The settings of a worker's process. They cannot be undone, so they are tried in a child."""

import subprocess
import sys

CHILD = """
import sys
from streamfilter.engine import Options
from streamfilter.kafka.worker.process import prepare_process
prepare_process(Options())
print("scipy.linalg" in sys.modules)
import scipy.linalg.cython_blas
"""


def test_warming_up_leaves_scipy_unloaded_but_loadable():
    child = subprocess.run([sys.executable, "-c", CHILD], stdout=subprocess.PIPE, text=True, check=True)
    assert child.stdout == "False\n"
