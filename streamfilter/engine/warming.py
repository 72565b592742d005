"""Getting the kernels ready before the first batch."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from streamfilter.engine.catalog import Catalog
from streamfilter.engine.engine import Engine
from streamfilter.engine.options import Options
from streamfilter.model.document import Document
from streamfilter.model.families.structural import local_level

_NEEDING: dict[str, dict[str, Any]] = {
    "alerts": {"alert_threshold": 0.001},
    "counter": {"counter": True},
    "lateness": {"lateness": 1},
}


def warm_up(
    options: Options | None = None, *, extras: Iterable[str] = ("alerts", "counter", "lateness")
) -> None:
    """Compile or load every kernel that an engine can need, so that no later batch stalls.

    Args:
        options: Those that the engines will have.
        extras: The kernels to prepare that only some models need, as `Catalog.extras` names them.
    """
    if options and isinstance(options.horizon, str):  # which a model without a period would refuse
        options = replace(options, horizon=1)
    plain = Document(local_level().with_params({"obs_var": 1.0, "level_var": 1.0}))
    for settings in ({}, *(_NEEDING[name] for name in extras)):
        engine = Engine(Catalog([plain.replace(**settings)]), options)
        for _ in range(24):  # until stored windows or totals have been moved together
            engine.process([b"series"], [{"y": 1.0}])
        engine.changes()
