"""Delimited files of many small blocks, clean or with any kind of dirt, and a switch for the quick reader."""

import math
import random
from contextlib import contextmanager
from datetime import datetime, timedelta
from unittest import mock

from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st

from streamfilter.tables import plain
from streamfilter.tables.formats import lines

# A seed cannot be made smaller.
UNSHRUNK = settings(phases=[Phase.generate], suppress_health_check=[HealthCheck.function_scoped_fixture])


def _dated(pattern, hours):
    return lambda step: (datetime(2026, 10, 24, 12) + timedelta(hours=hours * step)).strftime(pattern)


# With the period of their clock. The hours pass through the night in which Berlin's clocks go back.
TIMES = [
    (None, str),
    (None, lambda step: str(step - 9)),
    ("1h", lambda step: str(1_767_225_600 + 3600 * step)),
    ("continuous", lambda step: f"{1_767_225_600 + 1.5 * step}"),
    ("1h", _dated("%Y-%m-%dT%H:%M:%SZ", 1)),
    ("1h", _dated("%Y-%m-%d %H:%M", 1)),
    ("1h", _dated("%Y-%m-%dT%H:%M-05:00", 1)),
    ("1d", _dated("%d/%m/%Y", 24)),
    ("1d", _dated("%d.%m.%y", 24)),
    ("1d", _dated("%Y%m%d", 24)),
    ("1d", lambda step: str(46_000 + step)),
]
NAMES = [["a"], ["a", "b", "c"], ["Zürich", "=x", "a b", "7"], ["a,b", "a;b", "a\\b", "-1", "x#"]]
ODD_CELLS = [
    *(
        "",
        "NA",
        "nan",
        "null",
        "None",
        "n.a.",
        "-",
        "?",
        "inf",
        "-Infinity",
        "1e999",
        "nan(1)",
        "oops",
        "true",
    ),
    *(
        "-9999",
        "99.9",
        "-0",
        "+5",
        ".5",
        "5.",
        "1e3",
        "1E+3",
        "1e",
        "0x10",
        "1_0",
        "1d3",
        "1,5",
        "1.5",
        "1,234",
    ),
    *("9007199254740993", "0.1000000000000000055511151231257827", "4.9e-324", "5 kW", "[1.5]", "٣", "(3)"),
    *(
        " 5",
        "5 ",
        "\t5",
        "5\x1f",
        "a\0",
        "\ufeffa",
        "e\u0301",
        "a\xa0",
        "\udce9",
        "#1",
        "#",
        "t",
        "y",
        "0",
        "3",
    ),
    *('"', '""', '"5"', '"5" ', '"5"5', '5"', '"a""b"', '"a\nb"', "a\rb", "2026-10-25 02:00", "2026-13-01"),
]
ODD_LINES = ["", " ", "# note", "---", "Source: us", "total,,9", "a,1", "a,1,2,3,4,5", "\ufeff", "\x1a"]


@st.composite
def files(draw):
    """The content, and the period of its clock."""
    rng = random.Random(draw(st.integers(0, 2**32)))
    period, time = rng.choice(TIMES)
    names, gap = rng.choice(NAMES), rng.choice(",,;\t|")
    mark, digits = "," if rng.random() < 0.2 else ".", rng.choice([None, 1, 3, 15])
    pairs = [(name, step) for step in range(120 // len(names)) for name in names]
    if rng.random() < 0.3:
        pairs.sort(key=lambda pair: pair[0])
    if rng.random() < 0.2:
        pairs.insert(rng.randrange(len(pairs)), pairs.pop(rng.choice([-1, rng.randrange(len(pairs))])))
    rows = [["series", "t", "y", "other"]]
    for name, step in pairs:
        rows.append([name, time(step), str(round(rng.gauss(100, 3), digits)).replace(".", mark), "1"])
    columns = rng.sample(range(len(names) == 1 and rng.random() < 0.5, 4), 3)
    columns += [place for place in (1, 2, *[0] * (len(names) > 1)) if place not in columns]
    quoted = rng.random() < 0.25
    rows = [[f'"{row[i]}"' if quoted or gap in row[i] else row[i] for i in columns] for row in rows]
    for _ in range(rng.choice([0, 1, 1, 3, 10])):
        rng.choice(rows[1:])[rng.randrange(len(columns))] = rng.choice(ODD_CELLS)
    text = [gap.join(row) for row in rows]
    for _ in range(rng.choice([0, 0, 0, 1, 3])):
        odd = rng.choice([*ODD_LINES, text[0], text[0], "#" + text[5], text[5]]).replace(",", gap)
        text.insert(rng.choice([len(text), rng.randrange(1, len(text))]), odd)
    end = rng.choice(["\n", "\n", "\r\n"])
    return (end.join(text) + rng.choice([end, end, "", "\r"])).encode(errors="surrogateescape"), period


@contextmanager
def small_blocks(quick):
    """With `quick`, every file counts as large, and else none."""
    with (
        mock.patch.object(lines, "CHUNK_BYTES", 256),
        mock.patch.object(plain, "LARGE_BYTES", 0 if quick else math.inf),
    ):
        yield
