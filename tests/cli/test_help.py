"""Help answers at once, since nothing heavy is imported until it is used."""

import subprocess
import sys

import pytest

import offline
import streamfilter
from streamfilter.cli.main import program

ALL_HELP = """
import sys
from streamfilter.cli.main import program

for arguments in [[], *([name] for name in program.list_commands(None))]:
    program.main([*arguments, "--help"], "streamfilter", standalone_mode=False)
print(*{name.partition(".")[0] for name in sys.modules}, file=sys.stderr)
"""


def test_no_help_imports_anything_heavy():
    done = subprocess.run([sys.executable, "-c", ALL_HELP], capture_output=True, text=True, check=True)
    assert "Usage: streamfilter fit" in done.stdout
    assert "Usage: streamfilter worker" in done.stdout
    heavy = {"numpy", "numba", "scipy", "aiokafka", "asyncio", "msgspec", "pyarrow", "matplotlib"}
    assert heavy & set(done.stderr.split()) == set()


@pytest.mark.parametrize("package", [streamfilter, offline])
def test_every_export_is_listed_and_loads(package):
    assert dir(package) == sorted(package.__all__) != []
    assert [getattr(package, name).__name__ for name in package.__all__] == package.__all__
    assert not hasattr(package, "no_such_name")


def test_out_and_output_stand_for_each_other():
    writers = {}
    for name in program.list_commands(None):
        for parameter in program.get_command(None, name).params:
            if {"--out", "--output"} & set(parameter.opts):
                writers[name] = set(parameter.opts)
    assert writers.keys() >= {"run", "fit", "forecast", "smooth", "simulate"}
    assert all(flags == {"--out", "--output", "-o"} for flags in writers.values())
