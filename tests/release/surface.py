"""The public names, arguments and flags, described as plain data."""

import dataclasses
import inspect
import tempfile
from importlib import import_module
from pathlib import Path
from unittest import mock

import click

import offline
import streamfilter as sf
from streamfilter.engine import Catalog, Engine
from streamfilter.model.clock import infer_clock
from streamfilter.tables import open_table
from tests.release.support import command, series

EXPORTING = (
    "streamfilter",
    "streamfilter.engine",
    "streamfilter.local",
    "streamfilter.model.document",
    "streamfilter.tables",
    "offline",
    "offline.report",
)
SHOWN_IN_DOCS = (
    "streamfilter.model.clock.infer_clock",
    "streamfilter.kafka.connection.Connection",
    "streamfilter.kafka.failures.run",
    "streamfilter.kafka.models.current_models",
    "streamfilter.kafka.topics.App",
)
# Users receive these, and could not make one: their constructors take private objects.
RECEIVED = {"Diagnostics", "Filtered", "Fit", "PooledFit", "Smoothed", "Steps", "Table"}
PROTOCOLS = {"__call__", "__enter__", "__exit__", "__getitem__", "__iter__", "__len__"}

_ESTIMATES = ["model", "params", "loglik", "converged", "iterations", "start_logliks"]
ATTRIBUTES = {
    "Engine": ["catalog", "options"],
    "Fit": _ESTIMATES,
    "Fits": ["choices", "failures"],
    "PooledFit": [*_ESTIMATES, "failures"],
    "Table": ["name", "columns", "live"],
}


def names():
    return [f"{module}.{name}" for module in EXPORTING for name in import_module(module).__all__]


def look_up(path):
    module, _, name = path.rpartition(".")
    return getattr(import_module(module), name)


def returned_classes():
    """Classes that have no public import path, by the name they had in the release."""
    model = sf.local_level().with_params([1.0, 0.5])
    y = series(30, 0)
    filtered = sf.filter(model, y)
    clock = infer_clock(["2024-01-01", "2024-01-02", "2024-01-03"])
    instances = {
        "Clock": clock,
        "Interval": sf.forecast(model, filtered.state, 1).interval(0.9),
        "Moments": filtered.filtered,
        "Parameter": sf.local_level().parameters[0],
        "Reading": clock.read(["2024-01-04"]),
        "Verdict": offline.diagnostics(model, y).ljung_box,
    }
    return {name: type(instance) for name, instance in instances.items()}


def instances_with_attributes():
    data = {"a": series(30, 0), "b": series(30, 1)}
    fits = offline.fit_many(sf.local_level(), data, workers=1)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "in.csv").write_text("t,y\n1,2\n")
        with open_table(Path(folder, "in.csv")) as table:
            pass
    return {
        "Engine": Engine(Catalog([])),
        "Fit": fits["a"],
        "Fits": fits,
        "PooledFit": offline.fit_pooled(sf.local_level(), data, workers=1),
        "Table": table,
    }


def _default(value):
    """Functions and other objects have no lasting spelling."""
    simple = value is None or type(value) in (bool, int, float, str, bytes, tuple, frozenset)
    return repr(value) if simple else "..."


def _arguments(function):
    """`NAME KIND`, then the default if there is one."""
    return [
        f"{each.name} {each.kind.name}" + ("" if each.default is each.empty else f" {_default(each.default)}")
        for each in inspect.signature(function).parameters.values()
    ]


def describe(thing, received=False):
    if inspect.isclass(thing):
        return _describe_class(thing, received or thing.__name__ in RECEIVED)
    return {"arguments": _arguments(thing)} if callable(thing) else {"value": thing}


def _is_ours(cls):
    return cls.__module__.partition(".")[0] in ("streamfilter", "offline")


def _describe_class(cls, received):
    fields = [f.name for f in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    fields = [name for name in getattr(cls, "_fields", fields) if not name.startswith("_")]
    members = {name for base in cls.__mro__ if _is_ours(base) for name in vars(base)}
    members = sorted(name for name in members if name in PROTOCOLS or not name.startswith("_"))
    methods = [name for name in members if name not in fields and _is_method(getattr(cls, name))]
    description = {
        "bases": [
            base.__name__ for base in cls.__mro__[1:-1] if base.__module__ == "builtins" or _exported(base)
        ],
        "fields": fields,
        "attributes": sorted({*members, *fields} - {*methods}),
        "methods": {name: _arguments(getattr(cls, name)) for name in methods},
    }
    if not (received or issubclass(cls, Exception | dict) or getattr(cls, "_is_protocol", False)):
        description["arguments"] = _arguments(cls)
    return description


def _exported(cls):
    return cls.__name__ in sf.__all__


def _is_method(member):
    return inspect.isfunction(member) or inspect.ismethod(member)


def commands():
    """Each command's parameters, from the group that `python -m streamfilter` starts."""
    with mock.patch.object(click.Command, "main", autospec=True, return_value=0) as main:
        command()
    group = main.call_args.args[0]
    context = click.Context(group, **group.context_settings)
    found = {name: group.get_command(context, name) for name in group.list_commands(context)}
    return {name: _describe_command(each, context) for name, each in {"streamfilter": group, **found}.items()}


def _describe_command(subcommand, parent):
    options, positional = {}, []
    for parameter in subcommand.get_params(click.Context(subcommand, parent)):
        if isinstance(parameter, click.Argument):
            positional.append({"required": parameter.required, "nargs": parameter.nargs})
            continue
        info = parameter.to_info_dict()
        default = info["default"]
        variables = parameter.envvar or []
        options[max(parameter.opts, key=len)] = {
            "spellings": sorted(parameter.opts),
            "negations": parameter.secondary_opts,
            "variables": [variables] if isinstance(variables, str) else list(variables),
            "choices": list(getattr(parameter.type, "choices", [])),
            "default": (list(default) or None) if isinstance(default, tuple | list) else default,
            **{key: info[key] for key in ("required", "multiple", "is_flag", "nargs")},
        }
    return {"positional": positional, "options": options}


def snapshot():
    return {
        "names": {path: describe(look_up(path)) for path in [*names(), *SHOWN_IN_DOCS]},
        "returned": {name: describe(cls, received=True) for name, cls in returned_classes().items()},
        "commands": commands(),
    }
