"""Protobuf in Confluent's wire format: the indexes of a message type in its schema, then the message."""

from collections.abc import Callable, Sequence
from functools import partial
from operator import attrgetter
from typing import Any

from google.protobuf import descriptor_pool, json_format, message_factory
from google.protobuf.message import DecodeError

from streamfilter.limits import MAX_NESTING
from streamfilter.sources.formats import logical, protoc
from streamfilter.sources.formats.errors import RegistryDown, Unreadable
from streamfilter.sources.formats.logical import Convert
from streamfilter.sources.formats.plain import Allowance, as_plain, opaque
from streamfilter.sources.formats.registry import Schema

_WRAPPED = ("Double", "Float", "Int64", "UInt64", "Int32", "UInt32", "Bool", "String")
_WELL_KNOWN: dict[str, Convert] = {
    **{f"google.protobuf.{kind}Value": attrgetter("value") for kind in _WRAPPED},
    **{f"google.protobuf.{kind}": json_format.MessageToDict for kind in ("Struct", "Value", "ListValue")},
    "google.protobuf.BytesValue": lambda wrapper: opaque(wrapper.value),
    "google.protobuf.Timestamp": lambda time: logical.timestamp(time.seconds * 10**9 + time.nanos),
    "google.protobuf.Duration": lambda span: (span.seconds * 10**9 + span.nanos) / 10**9,
    "google.type.Date": lambda day: f"{day.year:04}-{day.month:02}-{day.day:02}",
    "google.type.Decimal": lambda number: float(number.value or 0),
    "google.type.Money": lambda money: (money.units * 10**9 + money.nanos) / 10**9,
    "confluent.type.Decimal": lambda number: logical.decimal(number.value or b"\0", number.scale),
}


def reader(schema: Schema) -> Callable[[bytes], Any]:
    """Raises Unreadable, here or when it is called."""
    try:
        return _Reader(schema).read
    except TypeError as error:
        raise Unreadable(f"its schema is not valid Protobuf: {error!s:.200}") from None
    except RegistryDown:
        raise
    except OSError as error:
        raise RegistryDown(f"cannot run protoc in a temporary folder ({error})") from None


class _Reader:
    def __init__(self, schema: Schema) -> None:
        self._pool = descriptor_pool.DescriptorPool()
        files = protoc.compile_schema(schema)
        for file in files:
            self._pool.Add(file)
        self._file = files[-1]
        self._counts_maps = protoc.serialized(schema.text) is not None
        self._classes: dict[tuple[int, ...], Any] = {}
        self._plans: dict[str, list[tuple[str, bool, Convert | None]]] = {}
        self._allowance = Allowance()

    def read(self, data: bytes) -> Any:
        indexes, start = ((0,), 1) if data[:1] == b"\0" else _indexes(data)
        if indexes not in self._classes:
            descriptor = self._pool.FindMessageTypeByName(self._type_name(indexes))
            self._classes[indexes] = message_factory.GetMessageClass(descriptor)
        self._allowance.renew()
        try:
            message = self._classes[indexes].FromString(data[start:])
            return as_plain(self._convert(message))
        except (DecodeError, ValueError, TypeError, AttributeError, json_format.Error) as error:
            raise Unreadable(f"it is not Protobuf of its schema: {error!s:.200}") from None

    def _type_name(self, indexes: tuple[int, ...]) -> str:
        """A map is a nested type in a descriptor but not in text, and producers count by either."""
        ways = (True,) if self._counts_maps else (True, False)
        names = {_name_at(self._file, indexes, counts_maps) for counts_maps in ways} - {""}
        if len(names) > 1:
            raise Unreadable(f"its type may be {' or '.join(sorted(names))}: declare it at the top level")
        if not names:
            raise Unreadable(f"its schema has no message type at {list(indexes)}")
        return names.pop()

    def _convert(self, message: Any) -> Any:
        descriptor = message.DESCRIPTOR
        name = descriptor.full_name
        if name in _WELL_KNOWN:
            return _WELL_KNOWN[name](message)
        if name not in self._plans:
            self._plans[name] = [
                (field.name, field.has_presence and not field.has_default_value, self._converter(field))
                for field in descriptor.fields
            ]
        plan = self._plans[name]
        values: dict[str, Any] = {}
        self._allowance.spend(len(plan))
        for key, may_be_unset, convert in plan:
            if may_be_unset and not message.HasField(key):
                values[key] = None
            else:
                value = getattr(message, key)  # zero, if proto3 left it off the wire
                values[key] = convert(value) if convert else value
        return values

    def _converter(self, field: Any) -> Convert | None:
        if not field.is_repeated:
            return self._item_converter(field)
        entry = field.message_type
        if not (entry and entry.name.endswith("Entry") and list(entry.fields_by_name) == ["key", "value"]):
            convert = self._item_converter(field)
            return (lambda items: list(map(convert, items))) if convert else list
        if not entry.GetOptions().map_entry:
            return lambda entries: {str(each["key"]): each["value"] for each in map(self._convert, entries)}
        inner = self._item_converter(entry.fields_by_name["value"])
        # Sorted, since the library's own order differs from one process to the next.
        return lambda items: {str(key): inner(items[key]) if inner else items[key] for key in sorted(items)}

    def _item_converter(self, field: Any) -> Convert | None:
        if field.message_type:
            return self._convert
        if field.enum_type:
            return partial(_symbol, {value.number: value.name for value in reversed(field.enum_type.values)})
        return opaque if field.type == field.TYPE_BYTES else None


def _symbol(names: dict[int, str], number: int) -> str:
    return names.get(number) or f"UNKNOWN_{number}"


def _indexes(data: bytes) -> tuple[tuple[int, ...], int]:
    """A count and that many indexes, as zigzag varints, and where the message starts."""
    numbers: list[int] = []
    number = shift = 0
    for position, byte in enumerate(data[: 4 * MAX_NESTING]):
        number |= (byte & 0x7F) << shift
        shift += 7
        if byte < 0x80:
            if number & 1:
                break
            numbers.append(number >> 1)
            number = shift = 0
            if len(numbers) > numbers[0]:
                return tuple(numbers[1:]) or (0,), position + 1
    raise Unreadable("it is not Protobuf in Confluent's wire format: the message indexes are broken")


def _name_at(file: Any, indexes: Sequence[int], counts_maps: bool) -> str:
    names, types = [file.package] if file.package else [], file.message_type
    for index in indexes:
        types = [each for each in types if counts_maps or not each.options.map_entry]
        if index >= len(types) or types[index].options.map_entry:
            return ""
        names.append(types[index].name)
        types = types[index].nested_type
    return ".".join(names)
