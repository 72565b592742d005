"""JSON with a schema that says what its numbers and base64 mean: Kafka Connect's envelope, or JSON Schema."""

import base64
from typing import Any
from urllib.parse import unquote

from streamfilter.limits import MAX_NESTING
from streamfilter.sources.formats import logical
from streamfilter.sources.formats.errors import Unreadable
from streamfilter.sources.formats.plain import opaque

# What a value raises that is not of its schema's type, or a schema that is none.
_MISFITS = (AttributeError, LookupError, TypeError, ValueError, OverflowError)


def is_envelope(message: Any) -> bool:
    if type(message) is not dict or len(message) != 2 or "payload" not in message:
        return False
    schema = message.get("schema", "")
    return schema is None or (type(schema) is dict and "type" in schema)


def open_envelope(envelope: dict[str, Any]) -> Any:
    """The payload, with its logical types read."""
    if envelope["schema"] is None:
        return envelope["payload"]
    try:
        return _by_connect_schema(envelope["payload"], envelope["schema"])
    except _MISFITS as error:
        raise Unreadable(f"its payload does not fit the schema beside it: {error!r:.200}") from None


def by_json_schema(value: Any, schema: Any) -> Any:
    """The value, with the logical types that Kafka Connect notes in a JSON Schema's titles. Not validated."""
    try:
        return _by_json_schema(value, schema, schema)
    except _MISFITS as error:
        raise Unreadable(f"it does not fit its JSON Schema: {error!r:.200}") from None


def variable_decimal(value: dict[str, Any]) -> Any:
    return logical.decimal(_bytes(value["value"]), _whole(value["scale"]))


def _by_connect_schema(value: Any, schema: dict[str, Any]) -> Any:
    if value is None:
        return None
    kind, name = schema["type"], schema.get("name")
    if name in _NAMES:
        return _logical(value, name, schema.get("parameters"))
    if kind == "struct":
        schemas = {field["field"]: field for field in schema["fields"]}
        return {
            key: _by_connect_schema(item, schemas[key]) if key in schemas else item
            for key, item in value.items()
        }
    if kind == "array" and type(value) is list:
        return [_by_connect_schema(item, schema["items"]) for item in value]
    if kind == "map":
        pairs = value.items() if type(value) is dict else value  # pairs, unless the keys are text
        return {
            str(_by_connect_schema(key, schema["keys"])): _by_connect_schema(item, schema["values"])
            for key, item in pairs
        }
    return opaque(_bytes(value)) if kind == "bytes" else value


def _by_json_schema(value: Any, schema: Any, root: Any) -> Any:
    schema = _resolved(schema, root)
    if value is None or not schema:
        return value
    if schema.get("title") in _NAMES:
        return _logical(value, schema["title"], schema.get("connect.parameters"))
    if type(value) is dict:
        schemas, others = schema.get("properties", {}), schema.get("additionalProperties")
        return {key: _by_json_schema(item, schemas.get(key, others), root) for key, item in value.items()}
    if type(value) is list:
        return [_by_json_schema(item, schema.get("items"), root) for item in value]
    return opaque(_bytes(value)) if schema.get("connect.type") == "bytes" else value


def _resolved(schema: Any, root: Any) -> dict[str, Any]:
    """The schema behind references within the document, and behind "this or null". Empty if there is none."""
    for _ in range(MAX_NESTING):
        if type(schema) is not dict:
            break
        choices = [each for each in schema.get("oneOf") or schema.get("anyOf") or () if not _is_null(each)]
        target = schema.get("$ref", "")
        if len(choices) == 1:
            schema = choices[0]
        elif target == "#" or target.startswith("#/"):
            schema = root
            for step in unquote(target).split("/")[1:]:
                name = step.replace("~1", "/").replace("~0", "~")
                schema = schema[int(name)] if type(schema) is list else schema[name]
        else:
            return schema
    return {}


def _is_null(schema: Any) -> bool:
    return type(schema) is dict and schema.get("type") == "null"


_TIMES = {name: convert for name, convert in logical.TIMES.items() if "." in name}
_NAMES = {*_TIMES, logical.CONNECT_DECIMAL, logical.VARIABLE_DECIMAL}


def _logical(value: Any, name: str, parameters: Any) -> Any:
    if name in _TIMES:
        return _TIMES[name](_whole(value))
    if name == logical.VARIABLE_DECIMAL:
        return variable_decimal(value)
    if type(value) in (int, float):  # decimal.format=NUMERIC
        return value
    return logical.decimal(_bytes(value), logical.scale_of(parameters))


def _whole(value: Any) -> int:
    if type(value) is not int:
        raise TypeError("a whole number is expected")
    return value


def _bytes(text: str) -> bytes:
    return base64.b64decode(text, validate=True)
