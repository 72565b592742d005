import random

import pytest
from influxdb_client import Point, WritePrecision

from streamfilter.sources.formats import Unreadable, value_decoder

read = value_decoder("influx", None)


def test_it_reads_back_what_influxdatas_client_writes():
    rng = random.Random(1)

    def word():
        return "w" + "".join(rng.choices('ab ,="\\#é温', k=rng.randrange(6))) + "z"

    def value():
        text = "".join(rng.choices('a ,="\\\n', k=rng.randrange(6)))
        return rng.choice(
            [
                rng.gauss(0, 1) * 10.0 ** rng.randint(-30, 30),
                rng.randint(-(2**63), 2**63 - 1),
                text,
                True,
                False,
            ]
        )

    messages, lines = [], []
    for _ in range(1000):
        tags = {word(): word() for _ in range(rng.randrange(3))}
        fields = {word(): value() for _ in range(rng.randint(1, 4))}
        messages.append(
            {"name": word(), "tags": tags, "fields": fields, "timestamp": rng.randint(10**9, 2 * 10**9)}
        )
        point = {"measurement": messages[-1]["name"], "tags": tags, "fields": fields}
        lines.append(Point.from_dict(point | {"time": messages[-1]["timestamp"] * 10**9}).to_line_protocol())
    assert read("\n".join(lines).encode()) == messages


@pytest.mark.parametrize(
    ("precision", "seconds"),
    [(WritePrecision.S, 1772375400), *((unit, 1772375400.25) for unit in ("ms", "us", "ns"))],
)
def test_every_precision_gives_seconds(precision, seconds):
    count = 1772375400_250_000_000 // {"s": 10**9, "ms": 10**6, "us": 1000, "ns": 1}[precision]
    line = Point("m").field("y", 1.5).time(count, precision).to_line_protocol()
    assert read(line.encode())[0]["timestamp"] == seconds


def test_comments_blank_lines_and_rare_spellings():
    lines = b"# note\r\n\r\nm  a=18446744073709551615u,b=.5,c=1.,d=F  7 \r\n  n,t=1 e=-1E+2\r\n#"
    assert read(lines) == [
        {"name": "m", "tags": {}, "fields": {"a": 2**64 - 1, "b": 0.5, "c": 1.0, "d": False}, "timestamp": 7},
        {"name": "n", "tags": {"t": "1"}, "fields": {"e": -100.0}},
    ]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("m", "a field"),
        ("m,y=1", "a field"),
        ("m,t= y=1", "a tag"),
        (",t=a y=1", "a measurement"),
        ("m y=1,5", "a field"),
        ("m y=1.5i", "a field"),
        ("m y=NaN", "a field"),
        ("m y=1_0", "a field"),
        ("m y=-1u", "a field"),
        ('m y="open', "a field"),
        ("m y=1e999", "64 bits"),
        ("m y=9223372036854775808i", "64 bits"),
        ("m y=1 x=2", "a timestamp"),
        ("m y=1 1772375400.5", "a timestamp"),
    ],
)
def test_a_bad_line_is_named(line, cause):
    with pytest.raises(Unreadable, match=f"line 2 .*{cause}"):
        read(f"m y=1\n{line}\n".encode())
