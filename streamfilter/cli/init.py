"""`streamfilter init`."""

import shlex
from collections.abc import Collection
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from streamfilter.cli.connecting import duration, kafka_options, sizing_options
from streamfilter.cli.help import command
from streamfilter.cli.options import fields_given, option
from streamfilter.cli.registry import registry_options

# In periods, so that it suits every model. The page's forecast is as long as the worker's.
_HORIZON = "30"


@command("streamfilter init --topic metrics -b localhost:9092 --app shop")
@click.argument("more", metavar="", nargs=-1)
@option("--topic", "topics", multiple=True, required=True, metavar="TOPIC...", help="The topics to read.")
@option(
    "--by", multiple=True, metavar="PATH", help="A part of the series ids, as tags.host. May be repeated."
)
@option("--time", metavar="PATH", help="Where the time is, or `record` for the record's timestamp.")
@option(
    "--dir",
    "folder",
    type=click.Path(file_okay=False, path_type=Path),
    default=".",
    help="Where to write source.toml and model.toml.",
)
@option("--force", is_flag=True, help="Replace those files if they exist.")
@option("--publish/--no-publish", default=True, help="Publish the model, if the application has none.")
@option(
    "--records", type=click.IntRange(10, 200_000), default=20_000, metavar="N", help="To sample, at most."
)
@option("--wait", type=duration, default="15s", help="For records, while there are too few.")
@kafka_options
@registry_options
@sizing_options
async def init(more: tuple[str, ...], folder: Path, force: bool, publish: bool, **given: Any) -> None:
    """Look at topics, and write a source and a model for them.

    It finds the format, the time, the series, the counters and the period in the newest records. The
    model needs no history, and has alerts on.
    """
    from streamfilter.kafka.tools.setup import Sampling, publish_if_none, write_files

    given["topics"] = list(
        dict.fromkeys(name for text in (*given["topics"], *more) for name in text.split(","))
    )
    sampling, sizing = Sampling(**fields_given(Sampling, given)), given.pop("sizing")
    source, model = folder / "source.toml", folder / "model.toml"
    await write_files(sampling, source=source, model=model, force=force, **given)
    published = publish and await publish_if_none(model, sizing=sizing, **given)
    steps = [["publish", str(model)]] * (not published) + [
        ["worker", "--source", str(source), "--horizon", _HORIZON],
        ["ui"],
        ["check", "--source", str(source)],
    ]
    click.echo("\nNext, each in a terminal of its own. The last says what is wrong, if anything:")
    for step in steps:
        click.echo("  " + shlex.join(["streamfilter", *step, *_options_for(step[0])]))


def _options_for(name: str) -> list[str]:
    """Those of this call that the other command takes too. No option's value is a secret."""
    context = click.get_current_context()
    group = context.find_root().command
    other = group.get_command(context, name) if isinstance(group, click.Group) else None
    shared: Collection[str | None] = {parameter.name for parameter in other.params} if other else ()
    words = []
    for parameter in context.command.params:
        key = parameter.name or ""
        if key in shared and context.get_parameter_source(key) is ParameterSource.COMMANDLINE:
            value = context.params[key]
            if isinstance(value, bool):
                words.append(parameter.opts[0] if value else parameter.secondary_opts[0])
            else:
                for each in value if isinstance(value, tuple) else [value]:
                    words += [parameter.opts[0], str(each)]
    return words
