"""The type of an option that takes a number of periods or a duration."""

from typing import Any

import click


class Periods(click.ParamType[Any]):
    """A number of the type `number`. A duration stays a text, until a model's period is known."""

    name = "periods"

    def __init__(self, number: click.ParamType[Any]) -> None:
        self._number = number

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        from streamfilter.text.durations import is_duration

        if is_duration(value):
            return value
        try:
            float(value)
        except ValueError:
            self.fail(f"{value!r} is neither a number of periods nor a duration such as 4h.", param, ctx)
        return self._number.convert(value, param, ctx)
