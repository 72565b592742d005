"""Seeded random templates, paths and messages."""

import json
import random
import string

from streamfilter.engine.decode.messages import ABSENT
from streamfilter.errors import InputError
from streamfilter.sources.paths import Path, Template
from streamfilter.sources.rules import Rules
from streamfilter.sources.source import Source

NAMES = ["a", "b", "0", "1", "value", "key", "topic", "field", "é", "²", "9" * 5000]
MARKS = [".", ".", "{", "}", "{{", "}}", "*", "%", "%s", " ", "/", "[0]", "\0", "\ud800"]
LEAVES = [1, -2.5, 10**25, "x", "", "2026-03-01", None, True, float("nan")]


def noise(chance):
    return "".join(chance.choices(NAMES + MARKS, k=chance.randrange(7)))


def tree(chance, depth=3):
    if not depth or chance.random() < 0.3:
        return chance.choice(LEAVES)
    if chance.random() < 0.3:
        return [tree(chance, depth - 1) for _ in range(chance.randrange(3))]
    return {name: tree(chance, depth - 1) for name in chance.sample(NAMES[:5], 4)}


def test_a_template_is_refused_or_splits_as_pythons_own_formatter_has_it():
    chance, taken = random.Random(1), 0
    for _ in range(5000):
        try:
            template = Template.parse(text := noise(chance) + chance.choice(["", "{a.b}"]) + noise(chance))
        except InputError:
            continue
        taken += bool(template.paths)
        parsed = list(string.Formatter().parse(text))
        assert [path.text for path in template.paths] == [name.strip() for _, name, _, _ in parsed if name]
        assert "".join(part for part in template.parts if isinstance(part, str)) == "".join(
            p[0] for p in parsed
        )
    assert taken > 100


def test_a_path_finds_what_a_list_of_all_places_has_there():
    def places(node, steps=()):
        yield steps, node
        inner = node.items() if isinstance(node, dict) else enumerate(node) if isinstance(node, list) else ()
        for name, child in inner:
            yield from places(child, (*steps, str(name)))

    chance = random.Random(2)
    for _ in range(3000):
        message, steps = tree(chance), tuple(chance.choices(NAMES[:4], k=chance.randint(1, 4)))
        known = dict(places(message))
        behind_null = any(known.get(steps[:length], ABSENT) is None for length in range(len(steps)))
        found = Path.parse(".".join(steps), "y").finder()(message, (message, None, None))
        assert found is (None if behind_null else known.get(steps, ABSENT))


def test_any_rules_on_any_message_give_readings_or_a_dead_letter():
    chance, outcomes = random.Random(3), set()

    def path():
        return (
            noise(chance)
            if chance.random() < 0.1
            else ".".join(chance.choices([*NAMES[:8], "*"], k=chance.randint(1, 2)))
        )

    for _ in range(1500):
        optional = {"each": path(), "where": {path(): "x"}, "fields": {"t": path(), "y": path()}}
        keys = {"series": f"{{{path()}}}" + chance.choice(["", "{field}"]), "fields": {"y": path()}}
        try:
            rules = Rules(
                Source.from_dict(keys | dict(chance.sample(sorted(optional.items()), chance.randrange(3))))
            )
        except InputError:
            continue
        for _ in range(10):
            found = rules.readings("m", *(json.dumps(tree(chance)).encode() for _ in range(2)), 0)
            assert len(found.keys) == len(found.values) and bool(found.keys) == bool(found.times)
            outcomes.add((bool(found.keys), bool(found.problem)))
    assert outcomes >= {(True, False), (False, True), (False, False)}
