"""The manual's pages as blocks of code, and a shell that runs them as a reader would."""

import os
import re
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

from markdown_it import MarkdownIt

ROOT = Path(__file__).parents[2]
PAGES = ["README.md", *sorted(path.relative_to(ROOT).as_posix() for path in ROOT.glob("docs/**/*.md"))]
SECONDS = 280

_FRACTION = r"-?\d+\.\d+(?:e[-+]?\d+)?"


class Block(NamedTuple):
    language: str
    text: str


def blocks(page):
    """An indented block has the language ""."""
    tokens = MarkdownIt().parse((ROOT / page).read_text(encoding="utf-8"))
    return [Block(token.info, token.content) for token in tokens if token.type in ("fence", "code_block")]


def texts(page, language):
    return [block.text for block in blocks(page) if block.language == language]


@contextmanager
def shell(commands, folder, **settings):
    """Run blocks in one Bash, and give what each printed. What they left running ends with the context."""
    logs = [folder / f".block-{index}.log" for index in range(len(commands))]
    script = "".join(f"{{\n{text}}} > '{log}' 2>&1\n" for text, log in zip(commands, logs, strict=True))
    # The reader's own settings must not lead an example to another broker.
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("STREAMFILTER_")}
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    process = subprocess.Popen(
        ["bash", "-e", "-o", "pipefail", "-c", script],
        cwd=folder,
        env=inherited | {"PATH": path, "STREAMFILTER_HTTP": "off"} | settings,
        stdin=subprocess.DEVNULL,
        start_new_session=True,
    )
    try:
        with suppress(subprocess.TimeoutExpired):
            process.wait(SECONDS)
        printed = [log.read_text(encoding="utf-8") for log in logs if log.exists()]
        assert process.returncode == 0, f"{commands[len(printed) - 1]}\nprinted:\n{printed[-1]}"
        yield printed
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def _squeezed(line):
    """Without spaces, but for one between two numbers."""
    return re.sub(r"(?<!\d) | (?!\d)", "", " ".join(line.split()))


def _same_line(shown, line):
    shown, line = _squeezed(shown), _squeezed(line)
    pieces = re.split(rf"(\.\.\.|{_FRACTION})", shown)
    marks = pieces[1::2]
    pieces[::2] = map(re.escape, pieces[::2])
    pieces[1::2] = (".*?" if mark == "..." else f"({_FRACTION})" for mark in marks)
    found = re.fullmatch("".join(pieces), line)
    rounded = [Decimal(mark) for mark in marks if mark != "..."]
    # One unit of the last digit shown, since a fit's last digits depend on the processor.
    return bool(found) and all(
        abs(Decimal(real) - number) <= Decimal(1).scaleb(number.as_tuple().exponent)
        for real, number in zip(found.groups(), rounded, strict=True)
    )


def shows(shown, printed):
    """Whether the lines shown were printed, in that order."""
    lines = iter(printed.splitlines())
    wanted = [line for line in shown.splitlines() if line != "..."]
    return all(any(_same_line(each, line) for line in lines) for each in wanted)
