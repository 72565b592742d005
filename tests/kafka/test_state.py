"""The position record of the state topic."""

import json
import random

import pytest

from streamfilter.errors import InputError
from streamfilter.kafka.client.reader import Origin
from streamfilter.kafka.state import POSITION_KEY, Mark, Position

# As the first release wrote it. Every later one must read it.
FORMAT_1 = (
    b'{"format": 1, "input": "demo.observations", "partitions": 4, "offset": 1762, '
    b'"sequences": {"demo.results": 310}}'
)
WHOLE = Position(
    *("demo.observations", 4, 1762, {"demo.results": 310}, {"demo.dead-letters": 2}),
    *(40, {"demo.observations": "ab" * 16}, Origin(3, 2**32 - 1)),
    {"demo.results": Mark(2, 900, 10, 7, 1, 310)},
)


def test_the_first_format_is_still_read():
    assert POSITION_KEY == b"\xffposition"
    position = Position.decode(FORMAT_1, "demo.state")
    assert position == Position("demo.observations", 4, 1762, {"demo.results": 310})
    assert Position.decode(position.encode(), "demo.state") == position


def test_the_first_release_can_read_what_is_written():
    """It wants format 1 and these fields, and passes over any others."""
    assert Position.decode(WHOLE.encode(), "demo.state") == WHOLE
    wanted = json.loads(FORMAT_1) | {"earlier": {"demo.dead-letters": 2}}
    assert wanted.items() <= json.loads(WHOLE.encode()).items()


@pytest.mark.parametrize("record", [FORMAT_1, WHOLE.encode()], ids=["first fields", "all fields"])
def test_a_damaged_record_is_refused_and_never_crashes(record):
    chance, refused = random.Random(0), 0
    for _ in range(5000):
        damaged = bytearray(record)
        start = chance.randrange(len(damaged))
        damaged[start : start + chance.randrange(8)] = chance.choice(
            [chance.randbytes(2), b"null", b"[]", b"1e999", b'"', b"[" * 5000, b"9" * 5000, b""]
        )
        try:
            Position.decode(bytes(damaged), "demo.state")
        except InputError:
            refused += 1
    assert refused > 2500
