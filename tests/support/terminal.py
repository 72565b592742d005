"""A real pseudo-terminal, and what a person would see on it."""

import fcntl
import os
import pty
import struct
import subprocess
import sys
import termios
from contextlib import suppress

PROGRAM = (sys.executable, "-m", "streamfilter")


def on_terminal(*arguments, width=80, program=PROGRAM, **settings):
    """The exit code, and all that was written to the terminal, with its lines ending in a bare newline."""
    ours, theirs = pty.openpty()
    fcntl.ioctl(theirs, termios.TIOCSWINSZ, struct.pack("HHHH", 24, width, 0, 0))
    streams = {"stdin": subprocess.DEVNULL, "stdout": theirs, "stderr": theirs}
    env = os.environ | {"TERM": "xterm"} | settings.pop("env", {})
    with subprocess.Popen([*program, *map(str, arguments)], env=env, **streams | settings) as process:
        os.close(theirs)
        written = b""
        with suppress(OSError):  # Linux ends a terminal's output with an error
            while data := os.read(ours, 65536):
                written += data
    os.close(ours)
    return process.returncode, written.decode().replace("\r\n", "\n")


def left_on_screen(written):
    """The lines, after each carriage return has let later text cover earlier."""
    lines = []
    for line in written.split("\n"):
        seen = ""
        for part in line.split("\r"):
            seen = part + seen[len(part) :]
        lines.append(seen.rstrip())
    return lines[:-1] if not lines[-1] else lines
