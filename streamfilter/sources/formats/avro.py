"""Avro, through fastavro. The schema is first marked wherever a value needs converting or counting."""

import json
import uuid
from collections.abc import Callable
from functools import partial
from io import BytesIO
from typing import Any, cast

import fastavro

from streamfilter.limits import MAX_NESTING
from streamfilter.sources.formats import logical
from streamfilter.sources.formats.errors import Unreadable
from streamfilter.sources.formats.plain import Allowance, as_plain, opaque, too_deep
from streamfilter.sources.formats.registry import Schema

_MARK = "streamfilter"
_ENTRY = "streamfilter entry"  # no field or type can have this name
# A union must stay a list, so it ends in an unknown type for each negative index that one byte can hold.
_NO_BRANCHES = ["no such branch"] * 64
_PRIMITIVES = ("null", "boolean", "int", "long", "float", "double", "bytes", "string")


def _apply_mark(value: Any, schema: Any, _: Any) -> Any:
    return schema[_MARK](value)


fastavro.read.LOGICAL_READERS.update(
    {f"{kind}-{_MARK}": _apply_mark for kind in (*_PRIMITIVES, "fixed", "record")}
)


def reader(schema: Schema) -> Callable[[bytes], Any]:
    """Raises Unreadable, here or when it is called."""
    try:
        return _Reader(schema).read
    except Unreadable:
        raise
    except Exception as error:  # fastavro has no one kind of error
        raise Unreadable(f"its schema is not valid Avro: {error!r:.200}") from None


class _Reader:
    """Left alone, fastavro overflows the C stack on a recursive type, and counts nulls for ever."""

    def __init__(self, schema: Schema) -> None:
        self._library = {}  # the types that other subjects define
        for text in schema.references.values():
            self._library.update(_definitions(json.loads(text), ""))
        self._defined: dict[str, dict[str, Any]] = {}
        self._guarded = False
        self._allowance, self._depth = Allowance(), 0
        # fastavro would parse any schema but a record's again for each message.
        field = {"name": _ENTRY, "type": self._marked(json.loads(schema.text), "", 0)}
        self._schema = fastavro.parse_schema({"type": "record", "name": _ENTRY, "fields": [field]})
        _refuse_negative_indexes(self._schema, set())

    def read(self, data: bytes) -> Any:
        self._allowance.renew()
        self._depth = 0
        stream = BytesIO(data)
        try:
            value = cast(Any, fastavro.schemaless_reader(stream, self._schema))[_ENTRY]
        except Unreadable:
            raise
        except Exception as error:
            raise Unreadable(f"it is not Avro of its schema: {error!r:.200}") from None
        if stream.tell() != len(data):
            raise Unreadable("it is not Avro of its schema: bytes are left over")
        return as_plain(value) if self._guarded else value

    def _marked(self, schema: Any, namespace: str, depth: int, in_union: bool = False) -> Any:
        if isinstance(schema, list):
            return [self._marked(choice, namespace, depth, True) for choice in schema]
        if isinstance(schema, str):
            if schema not in _PRIMITIVES:
                return self._named(schema, namespace, depth)
            schema = {"type": schema}
        kind = schema["type"]
        if kind in ("array", "map", "record") and depth == MAX_NESTING:
            raise too_deep()
        if kind in ("array", "map"):
            part = "items" if kind == "array" else "values"
            return {"type": kind, part: self._marked(schema[part], namespace, depth + 1)}
        if kind in ("record", "enum", "fixed"):
            return self._definition(schema, namespace, depth)
        if kind not in _PRIMITIVES:
            return self._marked(kind, namespace, depth, in_union)
        convert = self._count if kind == "null" and not in_union else _converter(schema)
        return {"type": kind, **_mark(convert)} if convert else kind

    def _definition(self, schema: dict[str, Any], namespace: str, depth: int) -> Any:
        name, kind = _full_name(schema, namespace), schema["type"]
        if name in self._defined:  # a part of another subject's type, and already used by itself
            return self._named(name, "", depth)
        marked = self._defined[name] = {"type": kind, "name": name, "namespace": ""}
        if kind == "enum":
            marked["symbols"] = schema["symbols"]
        elif kind == "fixed":
            if schema["size"] < 1:
                raise ValueError("a fixed type has no bytes")
            marked.update(_mark(_converter(schema)), size=schema["size"])
        else:
            fields = marked["fields"] = []
            for field in schema["fields"]:
                inner = self._marked(field["type"], name.rpartition(".")[0], depth + 1)
                fields.append({"name": field["name"], "type": inner})
            if logical.VARIABLE_DECIMAL in (name, schema.get("connect.name")):
                self._guard(marked)
                marked[_MARK] = lambda value: _variable_decimal(self._leave(value))
            elif not fields:
                self._guard(marked)
        return marked

    def _named(self, name: str, namespace: str, depth: int) -> Any:
        full = _full_name({"name": name}, namespace)
        if full not in self._defined and full not in self._library:
            full = name
        if full not in self._defined:
            return self._definition(self._library[full] | {"name": full}, "", depth)
        if self._defined[full]["type"] == "record":
            self._guard(self._defined[full])
        return full

    def _guard(self, record: dict[str, Any]) -> None:
        """A first field of no bytes tells when the record is entered."""
        self._guarded = True
        if _MARK not in record:
            record["fields"].insert(0, {"name": _ENTRY, "type": {"type": "null", **_mark(self._enter)}})
            record.update(_mark(self._leave))

    def _enter(self, _: None) -> None:
        self._allowance.spend(1)
        self._depth += 1
        if self._depth > MAX_NESTING:
            raise too_deep()

    def _leave(self, record: dict[str, Any]) -> dict[str, Any]:
        self._depth -= 1
        del record[_ENTRY]
        return record

    def _count(self, _: None) -> None:
        self._allowance.spend(1)


def _refuse_negative_indexes(part: Any, seen: set[int]) -> None:
    """In a parsed schema. fastavro would count them from the end of an enum's or a union's list."""
    if id(part) in seen or not isinstance(part, dict | list):
        return
    seen.add(id(part))
    if isinstance(part, list):
        for inner in part:
            _refuse_negative_indexes(inner, seen)
        return
    for key, inner in part.items():
        _refuse_negative_indexes(inner, seen)
        if key == "symbols" and part.get("type") == "enum":
            part[key] = dict(enumerate(inner))
        elif key in ("type", "items", "values") and type(inner) is list:
            inner += _NO_BRANCHES


def _mark(convert: logical.Convert | None) -> dict[str, Any]:
    return {"logicalType": _MARK, _MARK: convert}


def _converter(schema: dict[str, Any]) -> logical.Convert | None:
    kind, name, connect_name = schema["type"], schema.get("logicalType", ""), schema.get("connect.name", "")
    if kind in ("int", "long"):
        return logical.TIMES.get(connect_name) or logical.TIMES.get(name)
    if kind not in ("bytes", "fixed"):
        return None
    if name == "decimal":
        return partial(logical.decimal, scale=int(schema.get("scale", 0)))
    if connect_name == logical.CONNECT_DECIMAL:
        return partial(logical.decimal, scale=logical.scale_of(schema.get("connect.parameters")))
    if name == "big-decimal":
        return _big_decimal
    if name == "uuid" and schema.get("size") == 16:
        return lambda value: str(uuid.UUID(bytes=value))
    return opaque


def _big_decimal(value: bytes) -> Any:
    stream = BytesIO(value)
    parts: list[Any] = [fastavro.schemaless_reader(stream, kind) for kind in ("bytes", "int")]
    return logical.decimal(*parts)


def _variable_decimal(value: dict[str, Any]) -> Any:
    return logical.decimal(bytes.fromhex(value["value"].removeprefix("0x")), value["scale"])


def _full_name(schema: dict[str, Any], namespace: str) -> str:
    name: str = schema["name"]
    namespace = schema.get("namespace", namespace)
    return f"{namespace}.{name}" if namespace and "." not in name else name


def _definitions(schema: Any, namespace: str) -> dict[str, dict[str, Any]]:
    """Every named type in a schema, by its full name."""
    found: dict[str, dict[str, Any]] = {}
    parts = schema if isinstance(schema, list) else []
    if isinstance(schema, dict):
        if schema["type"] in ("record", "enum", "fixed"):
            name = _full_name(schema, namespace)
            found[name], namespace = schema | {"namespace": ""}, name.rpartition(".")[0]
        parts = [field["type"] for field in schema.get("fields", ())] + [
            schema.get("items"),
            schema.get("values"),
        ]
    for part in parts:
        found |= _definitions(part, namespace)
    return found
