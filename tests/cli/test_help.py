"""Help answers at once, since nothing heavy is imported until it is used."""

import re
import shlex
import subprocess
import sys

import click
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
# A command keeps the help option of its first context, which has -h from here.
ROOT = click.Context(program, **program.context_settings)
every_command = pytest.mark.parametrize("name", program.list_commands(None))


def help_of(name):
    command = program.get_command(None, name)
    return command.get_help(click.Context(command, ROOT, info_name=name, terminal_width=80))


@every_command
def test_help_has_examples_that_parse(name, monkeypatch):
    section = re.search(r"^Examples?:\n((?:  .*\n)+)", help_of(name), re.MULTILINE)
    assert section, "declare the command with streamfilter.cli.help.command(example)"
    monkeypatch.setattr(click.Path, "convert", lambda self, value, *_: value)  # the files are made up
    for example in section[1].splitlines():
        first, second, *arguments = shlex.split(example)
        assert (first, second) == ("streamfilter", name)
        program.get_command(None, name).make_context(name, arguments, ROOT)


def test_the_programs_own_help_has_examples_that_parse(monkeypatch):
    monkeypatch.setattr(click.Path, "convert", lambda self, value, *_: value)
    examples = program.get_help(ROOT).partition("Examples:\n")[2].splitlines()
    assert examples
    for _, name, *arguments in map(shlex.split, examples):
        program.get_command(None, name).make_context(name, arguments, ROOT)


@every_command
def test_help_lists_every_option_and_the_connection_last(name):
    listed = re.findall(r"^  (?:-\w, )?(--[\w-]+)", help_of(name).partition("\nOptions:")[2], re.MULTILINE)
    options = [each for each in program.get_command(None, name).params if isinstance(each, click.Option)]
    assert len(listed) == 1 + sum(not each.hidden for each in options)  # with --help
    connection = (
        "--(bootstrap-server|app|input|max-idle|max-request-bytes|(tls|sasl|oauth|schema-registry).*)"
    )
    shared = [bool(re.fullmatch(connection, flag)) for flag in listed]
    assert shared == sorted(shared)


def test_no_help_imports_anything_heavy():
    done = subprocess.run([sys.executable, "-c", ALL_HELP], capture_output=True, text=True, check=True)
    assert "Usage: streamfilter fit" in done.stdout
    assert "Usage: streamfilter worker" in done.stdout
    heavy = {"numpy", "numba", "scipy", "aiokafka", "asyncio", "msgspec", "pyarrow", "matplotlib", "tqdm"}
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
