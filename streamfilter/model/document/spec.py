"""From the model's keys of a document to a model. `Model.to_spec` is the inverse."""

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from streamfilter.errors import InputError
from streamfilter.model.families.matlab import ssm
from streamfilter.model.families.regimes import Regimes
from streamfilter.model.families.structural import structural
from streamfilter.model.model import Model
from streamfilter.text import suggestion


def _regimes(regimes: Any) -> Model:
    if not isinstance(regimes, list) or not all(
        isinstance(item, Mapping) and "start" in item for item in regimes
    ):
        raise InputError("`regimes` must be a list of models, each with the `start` of its first period")
    if any(item.get("kind") == "regimes" for item in regimes):
        raise InputError("a regime cannot hold regimes; list them all at one level")
    specs = [{key: value for key, value in item.items() if key != "start"} for item in regimes]
    return Regimes(
        [(item["start"], model_from_spec(spec)) for item, spec in zip(regimes, specs, strict=True)]
    )


def _linear_trend(damped: Any = False, **keys: Any) -> Model:
    if not isinstance(damped, bool):
        raise InputError(f"damped must be true or false, not {damped!r}")
    return structural(trend="damped" if damped else "linear", **keys)


def _keywords(builder: Callable[..., Model]) -> tuple[frozenset[str], frozenset[str]]:
    parameters = inspect.signature(builder).parameters
    required = frozenset(
        name for name, parameter in parameters.items() if parameter.default is parameter.empty
    )
    return frozenset(parameters), required


_TREND_KEYS = frozenset({"dim", "exog", "exog_drift", "fixed_exog", "continuous", "control"})
#: Each kind's builder, the keys it takes and the keys it needs.
_KINDS: dict[str, tuple[Callable[..., Model], frozenset[str], frozenset[str]]] = {
    "local_level": (partial(structural, trend="level"), _TREND_KEYS, frozenset()),
    "linear_trend": (_linear_trend, _TREND_KEYS | {"damped"}, frozenset()),
    "structural": (structural, *_keywords(structural)),
    "custom": (Model, *_keywords(Model)),
    "ssm": (ssm, *_keywords(ssm)),
    "regimes": (_regimes, *_keywords(_regimes)),
}
KINDS = tuple(_KINDS)
#: Every key that some kind of model takes.
SPEC_KEYS = frozenset({"kind", "params"}).union(*(keys for _, keys, _ in _KINDS.values()))


def model_from_spec(spec: Mapping[str, Any]) -> Model:
    keys = dict(spec)
    kind, params = keys.pop("kind", None), keys.pop("params", {})
    if not isinstance(kind, str) or kind not in _KINDS:
        problem = "the model has no `kind`" if kind is None else f"there is no kind of model {kind!r}"
        raise InputError(f"{problem}; {suggestion(str(kind), sorted(_KINDS))}")
    builder, allowed, required = _KINDS[kind]
    continuous = False if "continuous" in allowed else keys.pop("continuous", False)
    for key in keys:
        if key not in allowed:
            raise InputError(f"a {kind} model has no key {key!r}; {suggestion(str(key), sorted(allowed))}")
    if absent := sorted(key for key in required if keys.get(key) is None):
        raise InputError(f"a {kind} model needs {', '.join(absent)}")
    if not isinstance(params, Mapping):
        raise InputError("`params` must be a map from parameter names to numbers")
    model = builder(**keys)
    if continuous and not model.continuous:
        raise InputError(
            'a continuous model of your own has kind "custom" and a `drift` in place of `transition`'
        )
    return model.with_params(params) if params else model
