"""All that the page shows of one series, as plain data."""

from collections.abc import Sequence
from typing import Any

from streamfilter.model.document import Document
from streamfilter.notices import Firing, Notice
from streamfilter.ui.incidents import describe_alert
from streamfilter.ui.results import Result, Value, forecast_times, number, value_names
from streamfilter.ui.timeline import Timeline, spell

_FORECAST = {"middle": "forecast", "lower": "forecast_lower", "upper": "forecast_upper"}
_MOST_PARAMETERS = 40
_SPANS = ("season", "lateness", "max_gap", "alert_ahead", "alert_hold", "silent_after")


def timeline_of(written: list[Result], document: Document | None) -> Timeline:
    """Only the version that made the newest result is sure to have its clock."""
    made_it = document and written[-1].get("version") in (None, document.version)
    return Timeline(written, document.clock if document and made_it else None)


def chart(
    written: list[Result], alerts: Sequence[Notice], document: Document | None, place: int
) -> dict[str, Any]:
    """The chart of the observed value at `place`, from the results as they were `written`."""
    line = timeline_of(written, document)
    results, strides = line.results, line.strides()
    names = value_names(results, document.columns.values if document else ())
    place = place if 0 <= place < len(names) else 0
    value, newest = Value(place, names[place]), results[-1]
    data = {
        "names": names,
        "place": place,
        "dated": line.dated,
        "zone": line.zone,
        "x": line.places,
        **{field: [value.now(each, field) for each in results] for field in ("value", "estimate")},
        **{side: _foretold(value, results, strides, _FORECAST[side]) for side in ("lower", "upper")},
        "outliers": [index for index, result in enumerate(results) if result.get("status") == "outlier"],
        "breaks": [index for index, stride in enumerate(strides, 1) if stride and stride > 1],
        "forecast": _forecast(value, line),
        "alerts": _episodes(alerts, line),
        "latest": {
            "t": spell(newest.get("t")),
            "status": str(newest.get("status") or ""),
            **{field: value.now(newest, field) for field in ("value", "estimate", "expected")},
            **{field: number(newest.get(field)) for field in ("rarity", "p_value")},
        },
        "model": _model(newest, document),
    }
    return data | {"gaps": _gaps(line, data), "notes": _notes(value, line, data)}


def _foretold(value: Value, results: list[Result], strides: list[int | None], field: str) -> list[Any]:
    """What the result before each one had forecast for it."""
    pairs = zip(results, strides, strict=False)
    return [None, *(value.ahead(before, field, stride) if stride else None for before, stride in pairs)]


def _forecast(value: Value, line: Timeline) -> dict[str, list[Any]]:
    newest = line.results[-1]
    horizon = value.horizon(newest)
    places = (horizon and line.ahead(horizon)) or []
    steps = [step for step, place in enumerate(places, 1) if place is not None]
    return {"x": [places[step - 1] for step in steps]} | {
        name: [value.ahead(newest, field, step) for step in steps] for name, field in _FORECAST.items()
    }


def _gaps(line: Timeline, data: dict[str, Any]) -> list[list[float]]:
    """From the last reading before skipped or missing periods to the first after them."""
    breaks, readings = set(data["breaks"]), data["value"]
    has_readings = any(reading is not None for reading in readings)
    missing = [
        reading is None if has_readings else result.get("status") == "missing"
        for reading, result in zip(readings, line.results, strict=True)
    ]
    gaps: list[list[float]] = []
    for index in range(1, len(missing)):
        if gaps and missing[index - 1]:
            gaps[-1][1] = line.places[index]
        elif index in breaks or missing[index] or missing[index - 1]:
            gaps.append(line.places[index - 1 : index + 1])
    return gaps


def _episodes(alerts: Sequence[Notice], line: Timeline) -> list[dict[str, Any]]:
    """Each alert that fired. Unless it is still open, the next record of its kind has ended it."""
    firing = Firing()
    episodes: list[dict[str, Any]] = []
    newest: dict[tuple[str, str], dict[str, Any]] = {}
    places, crossings = (
        line.place([each.fields.get(name) for each in alerts]) for name in ("t", "crosses_at")
    )
    for alert, place, crossing in zip(alerts, places, crossings, strict=True):
        if alert.incident in firing:
            newest[alert.incident].update(end=place, open=False)
        firing.take(alert)
        if alert.firing:
            where = {"start": place, "end": None, "crossing": crossing, "open": True}
            newest[alert.incident] = describe_alert(alert) | where
            episodes.append(newest[alert.incident])
    return episodes


def _model(newest: Result, document: Document | None) -> dict[str, Any]:
    """The name and version in the results, and what the document for this series says."""
    model: dict[str, Any] = {"name": newest.get("model"), "version": newest.get("version")}
    if document is None:
        return model
    keys = document.to_dict()
    parameters = keys.pop("params", None) or {}
    for name in ("format", "name", "version", "fit", "end", "origin"):
        keys.pop(name, None)
    settings = {name: _short(cell) for name, cell in keys.items() if _short(cell)}
    if not document.clock.continuous:
        for name in settings.keys() & _SPANS:
            settings[name] += " period" if settings[name] == "1" else " periods"
    return {
        "name": document.name,
        "version": document.version,
        "replaces": None if model["version"] == document.version else model["version"],
        "settings": settings,
        "params": {name: number(cell) for name, cell in list(parameters.items())[:_MOST_PARAMETERS]},
    }


def _short(setting: object) -> str:
    """A setting in a few words; none for a matrix."""
    if isinstance(setting, dict | list):
        parts = setting.values() if isinstance(setting, dict) else setting
        if isinstance(setting, dict) or any(isinstance(part, dict | list) for part in parts):
            return ""
        return ", ".join(map(_short, parts))[:80]
    if isinstance(setting, float):
        return str(setting).removesuffix(".0")
    return str(setting).lower() if isinstance(setting, bool) else "" if setting is None else str(setting)


def _notes(value: Value, line: Timeline, data: dict[str, Any]) -> list[str]:
    """What the chart lacks or had to guess, and the cure."""
    newest, notes = line.results[-1], []
    if not line.timed:
        notes.append("These results have no time, so they are counted. Add `t` to `--fields`.")
    for field, what in (("value", "readings"), ("estimate", "estimate"), ("forecast", "forecast")):
        if not any(name.startswith(field) for name in newest):
            notes.append(f"These results have no `{field}` field, so the chart has no {what}.")
    if horizon := value.horizon(newest):
        if not data["forecast"]["x"]:
            notes.append(
                "The forecast's times are not known. Add `forecast_t` to `--fields`, or give `--model`."
            )
        elif line.inferred and line.clock and line.clock.period and not forecast_times(newest, horizon):
            notes.append(
                f"The forecast is drawn {line.clock.step.in_words()} a step, as the results are spaced."
            )
        if horizon == 1:
            notes.append("The forecast is one period long. `--horizon` on `run` or `worker` looks further.")
    return notes
