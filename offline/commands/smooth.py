"""`streamfilter smooth`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

import offline
from offline.commands.common import file_arguments, value_names
from streamfilter.cli.options import level_option, option

if TYPE_CHECKING:
    from offline.commands.cases import Case, Table
    from streamfilter.kernels.layout import Array

_SUFFIXES = ("", "_lower", "_upper")


@click.command()
@option("--smoother", type=click.Choice(["koopman", "hamilton"]), default="koopman", help="The algorithm.")
@level_option("the intervals")
@file_arguments(data_required=True)
def smooth(smoother: str, level: float, **job: Any) -> None:
    """Fill the gaps in DATA, and split it into components.

    Every period gets a row, also one that DATA skips, with estimates and bands from all the data.
    """
    from offline.commands.cases import Job, write_tables

    write_tables(Job(**job), lambda case: _table(case, smoother, level))


def _table(case: Case, method: str, level: float) -> Table:
    import numpy as np

    from offline.commands.cases import add_column

    document, own = case.document, case.history
    history = own.after(case.start, document)
    model, state = case.seen_by(history, case.start)
    result = offline.smooth(model, history.y, state, history.exog, method, keep_cov=False)
    rows = slice(len(history.y) - len(own.y), None)

    def bounded(band: offline.Band) -> list[Array]:
        """The mean and its bounds, all NaN where the data determine nothing."""
        unknown = np.where(np.isinf(band.std), np.nan, 0.0)
        return [(values + unknown)[rows] for values in (band.mean, *band.interval(level))]

    table = case.table(own.ticks)
    seen = ~np.isnan(own.y)
    as_read = _as_written(own.y) if document.transform == "log" else own.y
    filled = [np.where(seen, as_read, case.in_data_units(values)) for values in bounded(result.filled)]
    names = value_names(document)
    for name, column in zip((*names, *document.columns.exog), (*filled[0].T, *own.exog.T), strict=True):
        add_column(table, name, column)
    for index, name in enumerate(names):
        add_column(table, f"{name}_lower", filled[1][:, index])
        add_column(table, f"{name}_upper", filled[2][:, index])
    case.add(table, "filled", (~seen & ~np.isnan(filled[0])).astype(int))
    for name, band in {"estimate": result.signal, **result.components}.items():
        for suffix, values in zip(_SUFFIXES, bounded(band), strict=True):
            case.add(table, name + suffix, case.in_data_units(values))
    if not result.components.keys() - {"regression"}:
        states = bounded(offline.Band(result.mean, result.std))
        for index, name in enumerate(result.state_names):
            for suffix, values in zip(_SUFFIXES, states, strict=True):
                add_column(table, name + suffix, values[:, index])
    return table


def _as_written(logs: Array) -> Array:
    """The numbers that had these logarithms: 112, where exp gives 111.99999999999997."""
    import numpy as np

    values = np.exp(logs)
    short = np.array([float(f"{value:.13g}") for value in values.flat]).reshape(values.shape)
    return np.where(np.log(short) == logs, short, values)
