"""Writes the reference pages that come from `--help` and from docstrings. `make docs` runs it."""

import inspect
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import cached_property
from importlib import import_module
from pathlib import Path
from types import FunctionType
from typing import Any

import click
import griffe

from streamfilter.cli.main import program

REFERENCE = Path(__file__).parent / "reference"
# Each page shows the `__all__` of a module.
MODULES = {
    "streamfilter": "streamfilter",
    "offline": "offline",
    "document": "streamfilter.model.document",
    "clock": "streamfilter.model.clock",
    "engine": "streamfilter.engine",
    "local": "streamfilter.local",
    "tables": "streamfilter.tables",
}
# Options that several commands share are listed once. Each group is known by one of its flags.
SHARED = {
    "--charset": "File options",
    "--bootstrap-server": "Kafka options",
    "--output-format": "Output options",
}
IMPORTS = """import numpy as np

import offline
import streamfilter as sf
from streamfilter.model.document import Document"""
NOTICE = "<!-- Written by `make docs`. Edit the {} in the source, not this page. -->"

Lines = Iterator[str]


def _prose(text: str) -> str:
    """Source text as Markdown: flags become code, and nothing outside code becomes markup."""
    parts = re.split(r"(`[^`]*`)", text)
    for index in range(0, len(parts), 2):
        escaped = re.sub(r"[*\\]|\](?=[(\[])", r"\\\g<0>", parts[index]).replace("<", "&lt;")
        parts[index] = re.sub(r"(?<![\w-])--[a-z][a-z-]*", r"`\g<0>`", escaped)
    return "".join(parts)


def _cell(text: str) -> str:
    # A bar would end the cell, and renderers disagree on an escaped one inside code.
    text = re.sub(r"`[^`]*`", lambda code: code[0].replace("|", "` or `"), " ".join(text.split()))
    return text.replace("|", "&#124;")


def _table(header: tuple[str, ...], rows: Iterable[tuple[str, ...]]) -> str:
    lines = [header, ("---",) * len(header), *rows]
    return "\n".join("| " + " | ".join(map(_cell, line)) + " |" for line in lines)


def _fenced(language: str, text: str) -> str:
    return f"```{language}\n{text}\n```"


def _option_row(option: click.Option, context: click.Context) -> tuple[str, str, str]:
    flags, text = option.get_help_record(context)
    meaning = (option.help or "").partition("[default: ")[0]
    notes = text.removeprefix(meaning.strip()).replace("]  [", "; ").strip(" []").split("; ")
    default = "; ".join(note for note in notes if not re.fullmatch(r"\S*x?[<>]\S*", note))
    meaning = _prose(meaning)
    if isinstance(option.type, click.Choice):
        flags = flags.partition(" [")[0]
        meaning += " One of " + ", ".join(f"`{choice}`" for choice in option.type.choices) + "."
    if bounds := option.get_help_extra(context).get("range"):
        meaning += f" Range: `{bounds}`."
    return f"`{flags.removesuffix(' RANGE')}`", meaning, _prose(default.removeprefix("default: "))


def commands_page() -> Lines:
    root = click.Context(program, info_name="streamfilter", **program.context_settings)
    commands = {name: program.get_command(root, name) for name in program.list_commands(root)}
    rows, users = {}, defaultdict(list)
    for name, command in commands.items():
        options = [each for each in command.params if isinstance(each, click.Option) and not each.hidden]
        rows[name] = [_option_row(option, click.Context(command, root)) for option in options]
        for row in rows[name]:
            users[row].append(name)
    groups = {}
    for flag, title in SHARED.items():
        names = next(names for row, names in users.items() if flag in row[0])
        groups[title] = names, [row for row in users if users[row] == names]
    header = ("Option", "Meaning", "Default")

    yield from ("# Commands", NOTICE.format("help texts"), _prose(inspect.cleandoc(program.help)))
    summaries = ((f"[`{name}`](#{name})", each.get_short_help_str(200)) for name, each in commands.items())
    yield _table(("Command", "Does"), summaries)
    for name, command in commands.items():
        usage = " ".join(["streamfilter", name, *command.collect_usage_pieces(click.Context(command, root))])
        yield from (f"## {name}", f"`{usage}`", _prose(inspect.cleandoc(command.help)))
        yield "For example: " + ", or ".join(f"`{example}`" for example in command.examples) + "."
        shared = {title: group for title, (names, group) in groups.items() if name in names}
        if own := [row for row in rows[name] if not any(row in group for group in shared.values())]:
            yield _table(header, own)
        if shared:
            links = (f"[{title}](#{title.lower().replace(' ', '-')})" for title in shared)
            yield f"It also takes the {' and the '.join(links)}."
    for title, (names, group) in groups.items():
        yield from (f"## {title}", "For " + ", ".join(f"`{name}`" for name in names) + ".")
        yield _table(header, group)


def _paragraphs(text: str) -> Lines:
    for paragraph in re.split(r"\n\s*\n", text.strip("\n")):
        if paragraph.lstrip().startswith(">>>"):
            yield _fenced("pycon", inspect.cleandoc("\n" + paragraph))
        elif paragraph.startswith("    "):
            yield _fenced("text", inspect.cleandoc("\n" + paragraph))
        elif paragraph:
            yield _prose(paragraph)


def _docstring(text: str | None) -> Lines:
    options = {"warnings": False, "returns_multiple_items": False, "returns_named_value": False}
    for section in griffe.parse_google(griffe.Docstring(text or ""), **options):
        kind, value = section.kind.value, section.value
        if kind == "text":
            yield from _paragraphs(value)
        elif kind in ("parameters", "other parameters", "attributes"):
            header = ("Attribute" if kind == "attributes" else "Argument", "Meaning")
            yield _table(header, ((f"`{item.name}`", _prose(item.description)) for item in value))
        elif kind in ("returns", "yields"):
            for item in value:  # griffe takes whatever stands before a colon for a type
                words = ": ".join(filter(None, [item.annotation, item.description]))
                yield f"**{kind.title()}**: {_prose(words)}"
        elif kind in ("raises", "warns"):
            yield from (
                f"**{kind.title()}** `{item.annotation}`: {_prose(item.description)}" for item in value
            )
        elif kind == "examples":
            yield from _paragraphs("\n\n".join(part for _, part in value))
        elif kind == "admonition":
            yield from _paragraphs(value.description)
        else:
            raise ValueError(f"no layout for a docstring's section of the kind {kind!r}")


def _parameter(parameter: inspect.Parameter) -> inspect.Parameter:
    """Without its annotation: the docstring gives the shape, which says more."""
    default = parameter.default
    if default is not parameter.empty and "<" in repr(default):  # such text holds a memory address
        default = ...
    return parameter.replace(annotation=parameter.empty, default=default)


def _call(name: str, function: Any) -> str:
    given = inspect.signature(function).parameters.values()
    shown = [_parameter(each) for each in given if each.name != "self" and not each.name.startswith("_")]
    return f"`{name}{inspect.Signature(shown)}`".replace("=Ellipsis", "=...")


def _members(cls: type) -> dict[str, Any]:
    ours = [base for base in reversed(cls.__mro__) if base.__module__.startswith(("streamfilter", "offline"))]
    kinds = FunctionType | classmethod | staticmethod | property | cached_property
    members = {name: member for base in ours for name, member in vars(base).items()}
    return {name: each for name, each in members.items() if name[0] != "_" and isinstance(each, kinds)}


def _class(name: str, cls: type, shown: dict[int, str]) -> Lines:
    """`shown` names the class under which each member already stands."""
    yield f"## class `{name}`"
    text = cls.__doc__ or ""
    if "Args:" in text or "Raises:" in text:  # users call this class; the others are results
        yield _call(name, cls)
    if not text.startswith(f"{name}("):  # a dataclass without a docstring gets its signature as one
        yield from _docstring(text)
    members, inherited = {}, defaultdict(list)
    for key, member in _members(cls).items():
        owner = shown.setdefault(id(member), name)
        if owner == name:
            members[key] = member
        else:
            inherited[owner].append(f"`{key}`")
    for owner, keys in inherited.items():
        yield f"As in [`{owner}`](#class-{owner.lower()}): {', '.join(keys)}."
    properties = [key for key, member in members.items() if isinstance(member, property | cached_property)]
    if described := [
        (f"`{key}`", _prose(members[key].__doc__)) for key in properties if members[key].__doc__
    ]:
        yield _table(("Property", "Meaning"), described)
    for key in members:
        if key not in properties:
            method = getattr(cls, key)
            yield from (f"### `{name}.{key}`", _call(key, method), *_docstring(inspect.getdoc(method)))


def module_page(path: str) -> Lines:
    module = import_module(path)
    exports = {name: getattr(module, name) for name in module.__all__}
    classes = {name: value for name, value in exports.items() if inspect.isclass(value)}
    functions = {name: value for name, value in exports.items() if inspect.isfunction(value)}
    yield from (f"# `{path}`", NOTICE.format("docstrings"), *_docstring(module.__doc__))
    links = {name: f"[`{name}`](#{name})" for name in functions}
    links |= {name: f"[`{name}`](#class-{name.lower()})" for name in classes}
    yield ", ".join(links.values())
    entries, shown = [], {}
    for name, function in functions.items():
        entries += [f"## `{name}`", _call(name, function), *_docstring(function.__doc__)]
    for name, cls in classes.items():
        entries += _class(name, cls, shown)
    if any(entry.startswith("```pycon") for entry in entries):
        own = f"\nfrom {path} import *" if "." in path else ""
        yield from ("The examples take these imports as given:", _fenced("python", IMPORTS + own))
    yield from entries
    if others := [(f"`{name}`", f"`{value!r}`") for name, value in exports.items() if name not in links]:
        yield from ("## Constants and types", _table(("Name", "Value"), others))


def pages() -> dict[Path, str]:
    parts = {REFERENCE / "python" / f"{name}.md": module_page(path) for name, path in MODULES.items()}
    parts[REFERENCE / "commands.md"] = commands_page()
    return {path: "\n\n".join(lines) + "\n" for path, lines in parts.items()}


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, encoding="utf-8")
