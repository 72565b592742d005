"""Every call that the release took is still taken, and means the same. Additions are free."""

import pytest

from tests.release import surface
from tests.release.support import expected

RELEASED = expected("surface")


def assert_takes(found, released, where):
    now = {name: (place, *rest) for place, (name, *rest) in enumerate(each.split(" ", 2) for each in found)}
    kinds = {kind for _, kind, *_ in now.values()}
    for place, argument in enumerate(released):
        name, kind, *default = argument.split(" ", 2)
        if kind.startswith("VAR_"):
            assert kind in kinds, f"{where} lacks *{name}"
            continue
        assert name in now, f"{where} lacks {name}"
        place_now, kind_now, *default_now = now.pop(name)
        assert kind_now in (kind, "POSITIONAL_OR_KEYWORD"), f"{where}: {name}"
        assert kind == "KEYWORD_ONLY" or place_now == place, f"{where}: {name} has moved"
        if default:
            assert default_now == default or (default_now and default == ["..."]), f"{where}: {name}"
    for name, (_, kind, *default) in now.items():
        assert default or kind.startswith("VAR_"), f"{where} demands {name}"


def assert_compatible(found, released):
    if "value" in released:
        if isinstance(released["value"], list):
            assert list(found["value"])[: len(released["value"])] == released["value"]
        else:  # the newest format that can be read
            assert found["value"] >= released["value"]
    if "arguments" in released:
        assert_takes(found["arguments"], released["arguments"], "the call")
    if "fields" in released:
        assert found["fields"][: len(released["fields"])] == released["fields"]
        assert not {*released["bases"]} - {*found["bases"]}
        assert not {*released["attributes"]} - {*found["attributes"]}
        for name, arguments in released["methods"].items():
            assert_takes(found["methods"][name], arguments, name)


def test_every_name_is_still_exported():
    assert not {*RELEASED["names"]} - {*surface.names(), *surface.SHOWN_IN_DOCS}


@pytest.mark.parametrize("path", RELEASED["names"])
def test_a_name_keeps_its_arguments_and_members(path):
    assert_compatible(surface.describe(surface.look_up(path)), RELEASED["names"][path])


@pytest.mark.parametrize("name", RELEASED["returned"])
def test_a_returned_object_keeps_its_members(name):
    found = surface.describe(surface.returned_classes()[name], received=True)
    assert_compatible(found, RELEASED["returned"][name])


def test_instances_keep_their_attributes():
    for name, instance in surface.instances_with_attributes().items():
        assert not [each for each in surface.ATTRIBUTES[name] if not hasattr(instance, each)], name


@pytest.mark.parametrize("name", RELEASED["commands"])
def test_a_command_keeps_its_arguments_and_flags(name):
    found, released = surface.commands()[name], RELEASED["commands"][name]
    count = len(released["positional"])
    for now, then in zip(found["positional"][:count], released["positional"], strict=True):
        assert now["nargs"] in (then["nargs"], -1) and now["required"] <= then["required"]
    assert not any(added["required"] for added in found["positional"][count:])

    by_spelling = {flag: option for option in found["options"].values() for flag in option["spellings"]}
    for flag, then in released["options"].items():
        now = by_spelling[flag]
        for key in ("spellings", "negations", "variables"):
            assert {*then[key]} <= {*now[key]}, flag
        if now["choices"]:
            assert then["choices"] and {*then["choices"]} <= {*now["choices"]}, flag
        for key in ("default", "is_flag", "nargs"):
            assert now[key] == then[key], flag
        assert now["multiple"] >= then["multiple"], flag
    demanded = {flag for flag, option in released["options"].items() if option["required"]}
    assert all(
        demanded & {*option["spellings"]} for option in found["options"].values() if option["required"]
    )
