"""The kernel cache, tuned and plain: it is used, never stale, and mended when damaged."""

import os
import random
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from streamfilter import compile as compiling

SOURCES = {
    "__init__.py": "",
    "numbers.py": "STEP = 1\n",
    "unrelated.py": "",
    "callee.py": """
from streamfilter.compile.jit import inline
from toy.numbers import (
    STEP,
)

@inline
def advance(x):
    return x + STEP
""",
    "caller.py": """
from streamfilter.compile.jit import kernel
from . import callee

@kernel
def first(x):
    return 10 * callee.advance(x)

@kernel
def second(x):
    return 20 * callee.advance(x)

@kernel
def third(x):
    return 30 * callee.advance(x)
""",
}
RUN = """
from toy.caller import first, second, third
kernels = first, second, third
print(*(each(1) for each in kernels), sum(len(each.stats.cache_misses) for each in kernels))
"""


class Toy:
    """Three kernels in a package, beside a copy of `streamfilter.compile`."""

    def __init__(self, folder, plain):
        self.folder, self.plain = folder, plain
        (folder / "toy").mkdir()
        for name, source in SOURCES.items():
            (folder / "toy" / name).write_text(source)
        ignore = shutil.ignore_patterns("__pycache__")
        shutil.copytree(Path(compiling.__file__).parent, folder / "streamfilter/compile", ignore=ignore)
        (folder / "streamfilter/__init__.py").touch()

    def edit(self, name, old, new):
        path = self.folder / name
        path.write_text(path.read_text().replace(old, new, 1))

    def run(self, prelude=""):
        """The kernels' results in a new process, and how many of them it compiled."""
        settings = {
            "STREAMFILTER_PLAIN_NUMBA": str(int(self.plain)),
            "NUMBA_CACHE_DIR": str(self.folder / "cache"),
        }
        done = subprocess.run(
            [sys.executable, "-B", "-c", prelude + RUN],
            cwd=self.folder,
            env=os.environ | settings,
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stderr
        *results, compiled = map(int, done.stdout.split())
        return results, compiled

    def damage(self, pattern, change):
        paths = list((self.folder / "cache").rglob(pattern))
        assert paths
        for path in paths:
            path.write_bytes(change(path.read_bytes()))


def make_toy(folder, build):
    if build == "tuned" and not compiling.TUNED:
        pytest.skip("this run is on the plain fallback")
    toy = Toy(folder, build == "plain")
    assert toy.run() == ([20, 40, 60], 3)
    return toy


@pytest.mark.parametrize("build", ["tuned", "plain"])
def test_a_kernel_is_compiled_again_just_when_something_it_depends_on_changes(tmp_path, build):
    toy = make_toy(tmp_path, build)
    toy.edit("toy/unrelated.py", "", "CHANGED = True")
    assert toy.run() == ([20, 40, 60], 0)
    toy.edit("toy/numbers.py", "1", "2")
    assert toy.run() == ([30, 60, 90], 3)
    toy.edit("toy/callee.py", "x + STEP", "x - STEP")
    assert toy.run() == ([-10, -20, -30], 3)
    toy.edit("streamfilter/compile/jit.py", "without the GIL", "free of the GIL")
    assert toy.run() == ([-10, -20, -30], 3)
    assert toy.run("import numba; numba.__version__ += '.1'") == ([-10, -20, -30], 3)


@pytest.mark.parametrize(("build", "suffix"), [("tuned", "nbc"), ("plain", "nbc"), ("plain", "nbi")])
def test_empty_short_and_garbled_files_are_compiled_again_and_mended(tmp_path, build, suffix):
    toy = make_toy(tmp_path, build)
    toy.damage(f"*.first-*.{suffix}", lambda content: b"")
    toy.damage(f"*.second-*.{suffix}", lambda content: content[: len(content) // 2])
    toy.damage(f"*.third-*.{suffix}", lambda content: random.Random(0).randbytes(len(content)))
    assert toy.run() == ([20, 40, 60], 3)
    assert toy.run() == ([20, 40, 60], 0)


@pytest.mark.parametrize("build", ["tuned", "plain"])
def test_one_wrong_byte_in_a_kernel_or_its_callee_is_noticed(tmp_path, build):
    toy = make_toy(tmp_path, build)
    toy.damage("*.nbc", lambda content: content[:999] + bytes([content[999] ^ 1]) + content[1000:])
    assert toy.run() == ([20, 40, 60], 3)


def test_drafts_are_cached_apart_and_give_way_to_optimised_kernels(tmp_path):
    toy = make_toy(tmp_path, "tuned")
    drafting = "from streamfilter.compile.sparing import *; block = sparing_optimiser(); block.__enter__()"
    assert toy.run(drafting) == ([20, 40, 60], 0)
    toy.edit("toy/numbers.py", "1", "2")
    assert toy.run(drafting) == ([30, 60, 90], 3)
    assert toy.run(drafting) == ([30, 60, 90], 0)
    assert toy.run() == ([30, 60, 90], 3)


AHEAD = """
import os, time
from streamfilter.compile.ahead import compiling_ahead
from toy.caller import first, second, third
done, tell = os.pipe()

def job():
    second(1), third(1)
    print("unseen", flush=True)
    os.write(tell, b"!")
    time.sleep(600)

with compiling_ahead(job, lambda: {cores}):
    first(1)
    os.close(tell)
    os.read(done, 1)
assert os.read(done, 1) == b""  # the copy has ended
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux compiles ahead")
def test_with_a_second_core_a_copy_compiles_ahead_and_ends_with_the_block(tmp_path):
    toy = make_toy(tmp_path, "tuned")
    toy.edit("toy/numbers.py", "1", "2")
    assert toy.run(AHEAD.format(cores=2)) == ([30, 60, 90], 1)
    toy.edit("toy/numbers.py", "2", "3")
    assert toy.run(AHEAD.format(cores=1)) == ([40, 80, 120], 3)


ORPHANED = """
import os, select, signal
from streamfilter.compile.ahead import compiling_ahead
from toy.caller import first
(heard, tell), (released, held) = os.pipe(), os.pipe()

def job():
    os.close(held)
    os.write(tell, b"!")
    os.read(released, 1)

if not (parent := os.fork()):
    with compiling_ahead(job, lambda: 2):
        first(1)
        os.close(held)
        os.read(released, 1)
    os._exit(0)
os.close(tell)
assert os.read(heard, 1) == b"!"
os.kill(parent, signal.SIGKILL)
assert select.select([heard], [], [], 20)[0], "the copy still holds its parent's pipe"
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux compiles ahead")
def test_the_copy_ends_when_its_parent_is_killed(tmp_path):
    toy = make_toy(tmp_path, "tuned")
    toy.edit("toy/numbers.py", "1", "2")
    assert toy.run(ORPHANED)[0] == [30, 60, 90]
