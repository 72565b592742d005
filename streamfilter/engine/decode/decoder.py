"""From a batch of messages, in whichever form a host has them, to Readings."""

from collections.abc import Sequence
from typing import TypeAlias

from streamfilter.engine.columns import Columns
from streamfilter.engine.decode.messages import ABSENT, OPTIONAL_FIELDS, Fields, Parser, Value
from streamfilter.engine.decode.readings import Readings, Schema, on_model_scale, read_fields
from streamfilter.engine.layout import Ints
from streamfilter.errors import Problems

Values: TypeAlias = Sequence[Value] | Columns


class Decoder:
    """Turns a batch of messages into Readings, a column at a time."""

    def __init__(self, schema: Schema) -> None:
        self._schema = schema
        self._parser = Parser(schema.names, with_optional=True)

    def decode(self, values: Values, timestamps: Ints | None, horizon: int) -> tuple[Readings, Problems]:
        """A reading for every value, and by position those that must not be used."""
        problems: Problems = {}
        fields = self._fields(values, problems)
        readings = read_fields(fields, self._schema, problems, timestamps, horizon)
        return on_model_scale(readings, self._schema, problems, fields, timestamps), problems

    def _fields(self, values: Values, problems: Problems) -> Fields:
        if not isinstance(values, Columns):
            return self._parser.parse(values, problems)
        given = values.fields
        fields: Fields = {name: list(given[name]) for name in OPTIONAL_FIELDS if name in given}
        for name in self._schema.names:
            fields[name] = given[name] if name in given else [ABSENT] * len(values)
        return fields
