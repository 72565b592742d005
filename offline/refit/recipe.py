"""What a refit is asked to do, and the model that this makes it estimate for a series."""

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import msgspec

from offline.commands.template import Structure, read_spec, structure_keys
from streamfilter.errors import InputError
from streamfilter.model.document import Columns, Document
from streamfilter.model.document.patterns import covers
from streamfilter.model.model import Model

DEFAULT_MESSAGES = 2000
CYCLES = 3  # two to fit a season, and the held-out readings
MOST_MESSAGES = 100_000  # of one series, however long the window of time

_BUILT_IN = ("local_level", "linear_trend", "structural")
_SETTINGS = ("name", "transform", "max_gap", "lateness", "outlier_threshold", "local_seasons", "adaptive")


@dataclass(frozen=True)
class Recipe:
    """`since` is in seconds. `spec` is the document in the file that `structure` names."""

    last: int | None = None
    since: float | None = None
    holdout: float = 0.25
    whole_window: bool = False
    only_drifted: bool = False
    force: bool = False
    series: tuple[str, ...] = ()
    structure: Structure | None = None
    spec: Document | None = None

    @classmethod
    def of(
        cls,
        kind: str | None = None,
        seasons: tuple[float | str, ...] = (),
        harmonics: tuple[int, ...] = (),
        spec: Path | None = None,
        **settings: Any,
    ) -> Self:
        """From the command's options."""
        if not 0 < settings.get("holdout", cls.holdout) <= 0.5:
            raise InputError("--holdout is a share above 0 and up to 0.5")
        if kind is None and spec is None:
            if seasons or harmonics:
                raise InputError("--season and --harmonics go with --model; add that, or leave them out")
            return cls(**settings)
        structure = Structure(kind, seasons, harmonics, spec)
        return cls(structure=structure, spec=read_spec(structure), **settings)

    @property
    def messages(self) -> int:
        """How many of a series' latest messages count."""
        return self.last or (MOST_MESSAGES if self.since else DEFAULT_MESSAGES)

    def holding(self, season: float) -> Self:
        """Unless the user has set the window, it holds enough cycles of a season of so many periods."""
        needed = round(min(CYCLES * season, MOST_MESSAGES))
        return self if self.last or needed <= self.messages else replace(self, last=needed)

    @property
    def auto(self) -> bool:
        return self.structure is not None and self.structure.kind == "auto"

    @cached_property
    def digest(self) -> bytes:
        """Of all that decides what the estimates are."""
        wish = self.structure and (self.structure.kind, self.structure.seasons, self.structure.harmonics)
        facts = (self.messages, self.since, self.holdout, self.whole_window, wish)
        return hashlib.sha256(msgspec.msgpack.encode([facts, self.spec and self.spec.version])).digest()

    def covers(self, series: str) -> bool:
        groups = [self.series or ("*",), (self.spec.series if self.spec else "*",)]
        return all(any(covers(each, series) for each in group) for group in groups)

    def template(self, current: Document) -> Document:
        """The next document, with its parameters unknown. Under auto, the structure is still to choose."""
        bare = current.replace(fit=None, end=None)
        if self.spec is not None:
            return _under_spec(bare, self.spec)
        if self.structure is None or self.auto:
            return bare.replace(model=with_fixed(current.model.without_params(), current))
        document = _with_model(bare, structure_keys(self.structure, current.clock))
        return document.replace(model=with_fixed(document.model, current, anew=True))


def with_fixed(model: Model, current: Document, anew: bool = False) -> Model:
    """The model with those parameters set that the fit behind `current` did not estimate.

    A document that was written by hand has no record of a fit, so all its numbers are first guesses.
    What `--model auto` has set is part of the structure it chose, and does not outlast one named `anew`.
    """
    estimated = (current.fit or {}).get("stderr")
    if not isinstance(estimated, dict) or (anew and "chosen" in (current.fit or {})):
        return model
    fixed = {name: value for name, value in current.model.params.items() if name not in estimated}
    return model.with_params({name: fixed[name] for name in model.param_names if name in fixed})


def _with_model(document: Document, model: dict[str, Any], **changes: Any) -> Document:
    old = document.model.to_spec()
    keys = {key: value for key, value in document.to_dict().items() if key not in old}
    if model["kind"] in _BUILT_IN:
        model = {"dim": document.model.obs_dim} | model
    return Document.from_dict(keys | model | changes)


def _under_spec(current: Document, spec: Document) -> Document:
    """What the spec leaves at its default stays as it is published."""
    default, model = Columns(), spec.model.to_spec()
    for key in ("time", "values", "series"):
        if getattr(spec.columns, key) not in (getattr(default, key), getattr(current.columns, key)):
            raise InputError(f"the spec's columns.{key} is not that of the model in use; leave it out")
    if spec.clock.period not in (None, current.clock.period):
        raise InputError("the spec's period is not that of the model in use; leave it out")
    if spec.gathering and spec.gathering != current.gathering:
        raise InputError("the spec's combine or counter is not that of the model in use; leave it out")
    columns = current.columns.to_dict()
    if spec.columns.exog or model["kind"] not in _BUILT_IN:
        columns["exog"] = list(spec.columns.exog)
    if spec.columns.control or model["kind"] not in _BUILT_IN:
        columns["control"] = list(spec.columns.control)
    settings = {key: value for key in _SETTINGS if (value := getattr(spec, key)) != getattr(Document, key)}
    document = _with_model(current, model, columns=columns, **settings)
    if document.model.obs_dim != current.model.obs_dim:
        raise InputError(
            f"the spec observes {document.model.obs_dim} value(s) and the model in use "
            f"{current.model.obs_dim}; make them agree"
        )
    return document
