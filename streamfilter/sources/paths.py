"""Paths into a record, and the template that makes a series id of several."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Self, TypeAlias

from streamfilter.engine.decode.messages import ABSENT
from streamfilter.errors import InputError
from streamfilter.limits import MAX_KEY_BYTES, MAX_NESTING
from streamfilter.model.columns import require_text
from streamfilter.text import quoted
from streamfilter.text.paths import follow

MESSAGE, KEY, TOPIC = range(3)
Scope: TypeAlias = tuple[Any, Any, str | None]  # of a record, in that order
Finder: TypeAlias = Callable[[Any, Scope], Any]  # looks in an item and its record; ABSENT if nothing is there

STAR = "*"
DEEP = "**"  # as the last step: a star that goes on to any depth
FIELD = "field"  # the name that a star matched
_ROOTS = {"key": KEY, "topic": TOPIC}
_BARE = ("value",)  # names a message that is a bare number
_LEFT_OUT = object()
_TOKEN = re.compile(r"\{\{|\}\}|\{[^{}]*\}|[{}]|[^{}]+")


@dataclass(frozen=True)
class Path:
    """Where a value is: `tags.host`, `key.id`, `topic`, or `.topic` for a field of that name."""

    text: str
    root: int
    steps: tuple[str, ...]
    deep: bool = False  # whether its last step, a star, was written as DEEP

    @classmethod
    def parse(cls, text: Any, where: str, stars: int = 0) -> Self:
        """`where` names the setting, for an InputError. The path may have so many `stars`."""
        require_text(where, text, MAX_KEY_BYTES)
        steps = [] if text == "." else text.removeprefix(".").split(".")
        if not all(steps) or len(steps) > MAX_NESTING or re.search(r"^\$\.|\[(\d+|\*)?\]|[{}]", text):
            raise InputError(
                f"{where} is {quoted(text)}, which is no path; write it with dots, as tags.host or values.0"
            )
        if deep := steps[-1:] == [DEEP]:
            steps[-1] = STAR
        if text.count(STAR) - deep > min(stars, steps.count(STAR)):
            cure = "let one * stand for one whole name, or end in **"
            cure = cure if stars else "only a value in [fields] can have one"
            raise InputError(f"{where} is {quoted(text)}, with a * that cannot stand there; {cure}")
        root = MESSAGE if text.startswith(".") else _ROOTS.get(steps[0], MESSAGE)
        if root == TOPIC and steps[1:]:
            raise InputError(
                f"{where} is {quoted(text)}, but a topic has no parts; for a field write .{text}"
            )
        return cls(text, root, tuple(steps[root != MESSAGE :]), deep)

    def around_star(self) -> tuple["Path", tuple[str, ...]]:
        """The path to what the star ranges over, and the steps after the star."""
        at = self.steps.index(STAR)
        text = self.text.partition(STAR)[0].removesuffix(".") or "."
        return Path(text, self.root, self.steps[:at]), self.steps[at + 1 :]

    def finder(self) -> Finder:
        root, steps = self.root, self.steps
        if root != MESSAGE:
            return lambda _, scope: follow(scope[root], steps, ABSENT)

        def search(item: Any, scope: Scope) -> Any:
            if steps == _BARE and not isinstance(item, dict | list):
                return item
            found = follow(item, steps, ABSENT)
            return follow(scope[MESSAGE], steps, ABSENT) if found is ABSENT else found

        name, first, second = ".".join(steps), *(*steps, "", "")[:2]

        # What `search` would find in the usual message, at a fifth of its cost.
        def one_step(item: Any, scope: Scope) -> Any:
            try:
                return item[name]
            except (KeyError, TypeError):
                return search(item, scope)

        def two_steps(item: Any, scope: Scope) -> Any:
            try:
                return item[name] if name in item else item[first][second]
            except (KeyError, TypeError):
                return search(item, scope)

        return {1: one_step, 2: two_steps}.get(len(steps), search)


@dataclass(frozen=True)
class Template:
    """Text with paths in braces. `{{` and `}}` are the braces themselves, and `{path?}` may be absent."""

    text: str
    parts: tuple[str | Path, ...]
    optional: frozenset[Path] = frozenset()

    @classmethod
    def parse(cls, text: Any) -> Self:
        require_text("series", text, MAX_KEY_BYTES)
        parts: list[str | Path] = []
        optional = set()
        for token in _TOKEN.findall(text):
            if token in ("{", "}"):
                raise InputError(
                    f"series is {quoted(text)}, with a stray {token}; "
                    f"put each path in braces, as in {{tags.host}}, and write {token * 2} for a brace"
                )
            if token in ("{{", "}}"):
                parts.append(token[0])
            elif token.startswith("{"):
                inner = token[1:-1].strip()
                parts.append(path := Path.parse(inner.removesuffix("?"), "a path in series"))
                if inner.endswith("?"):
                    optional.add(path)
            else:
                parts.append(token)
        if optional and optional.issuperset(part for part in parts if part != "/"):
            raise InputError(f"series is {quoted(text)}, which could be empty; remove a ?")
        return cls(text, tuple(parts), frozenset(optional))

    @property
    def paths(self) -> list[Path]:
        return [part for part in self.parts if isinstance(part, Path)]

    def around_field(self) -> tuple["Template", "Template"]:
        """What comes before `{field}`, and what comes after it."""
        at = next(at for at, part in enumerate(self.parts) if isinstance(part, Path) and part.text == FIELD)
        return replace(self, parts=self.parts[:at]), replace(self, parts=self.parts[at + 1 :])

    def renderer(self) -> Callable[[Any, Scope], str]:
        """Its result raises InputError for a record that lacks a part."""
        pattern, finders = "", []
        for before, part in pairwise(["", *self.parts]):
            if not isinstance(part, Path):
                pattern += part.replace("%", "%%")
            elif part in self.optional:
                slash = "/" if isinstance(before, str) and before.endswith("/") else ""
                pattern = pattern.removesuffix(slash) + "%s"
                finders.append((part, _optional_finder(part, slash)))
            else:
                pattern += "%s"
                finders.append((part, part.finder()))

        def render(item: Any, scope: Scope) -> str:
            texts = []
            for path, find in finders:
                found = find(item, scope)
                if found is not _LEFT_OUT:
                    texts.append(found if found and type(found) is str else _as_text(found, path, item))
                else:
                    texts.append("")
            return pattern % tuple(texts)

        return render


def _optional_finder(path: Path, slash: str) -> Finder:
    """An absent part takes the slash before it along."""
    find = path.finder()

    def find_text(item: Any, scope: Scope) -> Any:
        found = find(item, scope)
        return _LEFT_OUT if found in (ABSENT, None, "") else slash + _as_text(found, path, item)

    return find_text


def _as_text(found: Any, path: Path, item: Any) -> str:
    if found is ABSENT or found is None or found == "":
        raise lacking(path, "the series id", item)
    if isinstance(found, str):
        return str(found)
    if type(found) is bool:
        return str(found).lower()
    if type(found) is int and abs(found) < 2**64:
        return str(found)
    inner = f", such as {{{path.text}.{next(iter(found))}}}" if found and type(found) is dict else ""
    raise InputError(f"{path.text!r} is {quoted(found)}: a series id takes text or a whole number{inner}")


def lacking(path: Path, purpose: str, item: Any) -> InputError:
    """The error for a record that has nothing at the path."""
    holder = "message" if path.root == MESSAGE else "record"
    cure = "correct the path, or pass such messages over with `where`"
    if path.root == MESSAGE and type(item) is list:
        cure = 'the message is a list, so set each = "."'
    return InputError(f"the {holder} has no {path.text!r} for {purpose}: {cure}")
