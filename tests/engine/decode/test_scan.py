"""The compiled scan of plain messages against the general decoder, which must make the same of each."""

import json
import os
import random
import struct
from datetime import UTC, datetime
from decimal import Decimal, localcontext

import msgpack
import numpy as np
import pytest

import streamfilter as sf
from streamfilter.engine import Catalog, Engine, Options
from streamfilter.engine.decode.scan import JSON, scan
from streamfilter.engine.packed import Packed
from streamfilter.model.clock import Clock
from streamfilter.model.columns import Columns
from streamfilter.model.document import Document
from tests.engine.streams import plain_count

ROUNDS = int(os.getenv("STREAMFILTER_FUZZ_ROUNDS", "1"))
START = 1_792_886_400  # an hour before Berlin's clocks go back
LEVEL = sf.local_level().with_params({"obs_var": 1.0, "level_var": 1.0})
HOURS = Clock("1h", "Europe/Berlin")
DOCUMENTS = {
    "steps": Document(LEVEL),
    "hours": Document(
        LEVEL, clock=HOURS, columns=Columns(time="at", values=("température",)), transform="log"
    ),
    "late": Document(LEVEL, clock=HOURS, lateness=3),
    "totals": Document(LEVEL, clock=Clock("3h"), combine="sum", counter=True),
    "paths": Document(LEVEL, columns=Columns(time="meta.t", values=("fields.y",))),
    "regressors": Document(
        sf.structural(exog=1).with_params(dict.fromkeys(sf.structural(exog=1).param_names, 1.0)),
        columns=Columns(exog=("x",)),
    ),
}
ODD = [None, True, "", "1.5", 'é"\\\n', "\U0001f600", -0.0, 2**53 + 1, 2**64 - 1, -(2**63), 1e38, 5e-324]
ODD += [float("nan"), float("inf"), [], [1.5], {"t": 3, "y": 4}, [[{"a": [False, {}]}], "]"], "[" * 70, -200]
ODD += [json.loads("[" * depth + "]" * depth) for depth in (61, 63, 64)]
BYTES = b'{}[]",:\\ue-+.09 \n\x00\x80\x91\xa1\xc0\xc1\xc7\xcb\xd6\xd9\xdd\xde\xff'


def a_time(draw, document, step):
    if not document.clock.period:
        return draw.choice([step, step, float(step), str(step)])
    moment = datetime.fromtimestamp(START + 3600 * step, UTC)
    local = moment.astimezone(HOURS.zone).replace(tzinfo=None)
    return draw.choice(
        [START + 3600 * step, moment.timestamp(), moment.isoformat(), local.isoformat(), moment]
    )


def a_message(draw, document, step):
    columns = document.columns
    fields = {columns.time: a_time(draw, document, step)}
    for name in (*columns.values, *columns.exog):
        fields[name] = draw.choice([draw.uniform(0, 9), round(draw.uniform(0, 9), 2), draw.randrange(70_000)])
    while draw.random() < 0.3:
        name = draw.choice([*fields, "other", "other", "series", "obs_var", "meta", "fields", "yy"])
        fields[name] = draw.choice(ODD)
    items = [item for item in draw.sample(list(fields.items()), len(fields)) if draw.random() < 0.95]
    if draw.random() < 0.5:
        value = msgpack.packb(dict(items), datetime=True, use_single_float=draw.random() < 0.2)
    else:
        style = {"indent": draw.choice([None, None, 1, "\t"]), "ensure_ascii": draw.random() < 0.3}
        value = json.dumps(dict(items), default=str, **style).encode()
    return mutated(draw, value) if draw.random() < 0.3 else value


def mutated(draw, value):
    for _ in range(draw.choice([1, 1, 1, 3])):
        at, byte = draw.randrange(len(value) + 1), bytes([draw.choice([*BYTES, draw.randrange(256)])])
        value = value[:at] + draw.choice([b"", byte, byte]) + value[at + draw.choice([0, 1, 1, 999]) :]
    return value


@pytest.mark.parametrize("name", DOCUMENTS)
@pytest.mark.parametrize("seed", range(ROUNDS))
def test_any_messages_give_the_same_bytes_both_ways(name, seed):
    draw, document = random.Random(f"{name}{seed}"), DOCUMENTS[name]
    options = Options(encoding=draw.choice(["json", "msgpack"]))
    general, compiled = (Engine(Catalog([document]), options) for _ in range(2))
    plain = results = 0
    for step, count in enumerate([1, 2, 7, *[400] * 8]):
        keys = [draw.choice([b"%d" % draw.randrange(300)] * 20 + [None, b""]) for _ in range(count)]
        values = [a_message(draw, document, step - 3 - (draw.random() < 0.1)) for _ in keys]
        values[-1] = draw.choice([values[-1], None, b""])
        stamps = [draw.choice([-1, 1000 * (START + 3600 * step)]) for _ in keys]
        expected = general.process(keys, values, stamps)
        got = compiled.filter(Packed.of(keys), Packed.of(values), stamps).encode(options.encoding)
        assert got == expected
        assert compiled.changes() == general.changes()
        plain, results = plain + plain_count(document, values), results + len(got.values)
    assert plain > 1200
    assert results > 150


@pytest.mark.parametrize(
    "value",
    [
        b'{"t":1790000000,"y":21.5}',
        b' {\r\n\t"y" : -2.1000000000000005e-7 , "t" : "2026-03-01T14:30:00Z" }\n',
        b'{"series":"caf\\u00e9 \xc3\xa9","y":null,"tags":{"a":[1,true,{"b":"}"}],"c":[]},"ok":false}',
        msgpack.packb({"y": 3, "unit": b"\0", "t": msgpack.Timestamp(1_790_000_000), "tags": {"a": [1, 2]}}),
    ],
)
def test_usual_messages_are_plain_and_an_odd_one_leaves_them_so(value):
    document = Document(LEVEL, clock=Clock("1h"))
    odd = [b'{"t":"\xff","y":1}', b'{"t":1,"y":"2"}', b"\x82\xa1y\x01\xa1t\xa1\xff", None]
    assert plain_count(document, [value, *odd, value]) == 2


def test_a_message_never_borrows_from_the_bytes_after_it():
    for whole in (b'{"t":"a\\u00e9","x":[true,null],"y":1.5e3}', msgpack.packb({"t": "a" * 40, "y": 1.5})):
        cuts = Packed(whole, np.zeros(len(whole) + 1, np.int64), np.arange(len(whole) + 1))
        assert scan(cuts, Packed.of([b"y", b"t"]), 1)[0].nonzero()[0].tolist() == [len(whole)]


def decimals(draw):
    """Mostly hard ones: at and beside the middle between two floats."""
    number = (
        abs(struct.unpack("d", draw.randbytes(8))[0]) if draw.random() < 0.3 else 10 ** draw.uniform(-9, 20)
    )
    if not number < 1e308:
        return
    yield from (
        repr(number),
        repr(-number),
        f"{number:.3f}",
        f"{draw.randrange(10**19)}e{draw.randint(-40, 40)}",
    )
    with localcontext(prec=60):
        middle = (Decimal(number) + Decimal(np.nextafter(number, np.inf))) / 2
        digits, exponent = f"{middle:.{draw.choice([16, 17, 18, 18, 19])}e}".replace(".", "").split("e")
    yield from (f"{int(digits) + step}E{int(exponent) - len(digits) + 1}" for step in (-1, 0, 1) if number)


@pytest.mark.parametrize("seed", range(ROUNDS))
def test_decimals_are_rounded_as_python_rounds_them(seed):
    draw = random.Random(seed)
    texts = [text for _ in range(8000) for text in decimals(draw)]
    texts += ["-0.0", "0e5", "0.000", "9007199254740993.0", "1e23", "0." + "0" * 30 + "1234567890123456789"]
    texts += ["18446744073709551616.0", "0.18446744073709551616", "1.9999999999999999", "9007199254740992"]
    readers, numbers, _ = scan(
        Packed.of([b'{"y":%b}' % text.encode() for text in texts]), Packed.of([b"y"]), 1
    )
    taken = readers == JSON
    assert numbers[taken, 0].tobytes() == np.array(list(map(float, texts)))[taken].tobytes()
    assert taken.mean() > 0.8


@pytest.mark.parametrize("value", [b'{"t":"\xff","t":3,"y":1}', b"\x83\xa1t\xa1\xff\xa1t\3\xa1y\1"])
def test_a_second_time_does_not_hide_a_broken_first(value):
    general, compiled = (Engine(Catalog([Document(LEVEL)])) for _ in range(2))
    [rejection] = general.process([b"a"], [value]).rejections
    assert compiled.filter(Packed.of([b"a"]), Packed.of([value])).summary().rejections == [rejection]
