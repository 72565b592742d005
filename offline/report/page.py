"""`write_report`: filling the templates, and writing the file."""

import math
import os
import re
from collections.abc import Iterable, Mapping
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import numpy as np

from offline.report.assessment import SIGNIFICANT, Assessment, Grade, assess
from offline.report.figures import Figures
from offline.report.overview import MOST_DETAILED, FleetOverview, sparkline
from offline.report.subject import Subject
from streamfilter.atomic import atomic_write
from streamfilter.errors import InputError, NumericalError
from streamfilter.kalman.filtering import update
from streamfilter.kalman.forecasting import interval_width

MOST_PARAMETERS = 60
#: How many of a series' observed values get figures: on a page of its own, and within a fleet.
MOST_VALUES, MOST_VALUES_IN_FLEET = 8, 2
_UNPRINTABLE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]")
_MEANINGS = {
    "obs_var": "Noise on each reading",
    "level_var": "Shifts of the level",
    "slope_var": "Changes of the slope",
    "season_var": "Drift of the seasonal pattern",
    "cycle_var": "Shocks to the cycle",
    "slope_damping": "Share of the slope that lasts a period",
    "cycle_damping": "Share of the cycle that lasts a period",
    "cycle_frequency": "Radians per period",
    "exog_coef": "Effect of a regressor",
}


class Estimate(NamedTuple):
    name: str
    meaning: str
    value: float
    error: float
    remark: str


def _text(value: object, most: int = 200) -> str:
    """A user's text, cut to a length that cannot swell the page. The template escapes it."""
    text = str(value)
    return _UNPRINTABLE.sub("\ufffd", text if len(text) <= most else text[: most - 1] + "…")


def _number(value: float, form: str = "") -> str:
    if not math.isfinite(value):
        return "–"
    if abs(value) >= 1e9 and not form.endswith("%"):
        form = ".3g"
    return format(value, form or (",.0f" if abs(value) >= 1000 else ".4g")).replace("-", "−")


def _estimates(subject: Subject) -> list[Estimate]:
    fit, rows = subject.fit, []
    errors, held = (fit.stderr, fit.at_boundary) if fit else ({}, [])
    for name, value in (fit.model if fit else subject.model).params.items():
        remark = "given" if name not in errors else "at its limit" if name in held else "undetermined"
        meaning = _MEANINGS.get(name.partition("[")[0], "")
        rows.append(Estimate(name, meaning, value, errors.get(name, math.nan), remark))
    return rows + _coefficients(subject)


def _coefficients(subject: Subject) -> list[Estimate]:
    """Regression coefficients that are states, as they stand after the last period."""
    model = subject.model
    if model.matrices.exog_states is None:
        return []
    state, rows = update(model, subject.values, exog=subject.inputs).state, []
    columns = (subject.labels and subject.labels.regressors) or subject.exog_names
    for (j, _), i in np.ndenumerate(model.matrices.exog_states):
        if i >= 0:
            value, error = (state.mean[i], state.std[i]) if state.std[i] < math.inf else (math.nan, math.nan)
            meaning = f"Effect of {_text(columns[j])}" if j < len(columns) else _MEANINGS["exog_coef"]
            rows.append(Estimate(model.state_names[i], meaning, value, error, "undetermined"))
    return rows


def _shown_values(assessment: Assessment, most: int) -> list[int]:
    """The worst of the observed values, in their own order."""
    badness = [judgement.badness(assessment.level) for judgement in assessment.judgements]
    return sorted(sorted(range(len(badness)), key=badness.__getitem__, reverse=True)[:most])


def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("offline.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"text": _text, "number": _number}
    environment.globals |= {
        "Grade": Grade,
        "estimates": _estimates,
        "shown_values": _shown_values,
        "sparkline": sparkline,
        "most_parameters": MOST_PARAMETERS,
        "significant": SIGNIFICANT,
    }
    return environment


def _fleet_page(subjects: Iterable[Subject], failures: Mapping[Any, str], title: str, level: float) -> str:
    environment, fleet = _environment(), FleetOverview(level)
    for subject in subjects:
        fleet.add(subject)
    fleet.failures += [(str(name), str(why)) for name, why in failures.items()]
    worst, body, details = fleet.worst(), environment.get_template("series.html"), []
    for assessment in worst[:MOST_DETAILED]:
        try:
            figures = Figures(assessment, detail=200)
            details.append(body.render(figures=figures, most_values=MOST_VALUES_IN_FLEET))
        except (InputError, NumericalError) as error:
            details.append(environment.from_string("<p>No figures: {{ why }}</p>").render(why=error))
    return environment.get_template("fleet.html").render(
        title=title, fleet=fleet, worst=worst, details=details
    )


def _checked(subject: Any) -> Subject:
    if not isinstance(subject, Subject):
        raise InputError(
            f"a report takes Subject(name, model, y) for each series, not {type(subject).__name__}"
        )
    return subject


def write_report(
    path: str | os.PathLike[str],
    subjects: Subject | Iterable[Subject],
    *,
    title: str = "",
    failures: Mapping[Any, str] | None = None,
    level: float = 0.95,
) -> None:
    """Write one HTML file that needs nothing else: a page on one series, or an overview of many.

    Args:
        path: The file, which is replaced in one step.
        subjects: One or many. They are read once, so a generator will do.
        title: The page's heading.
        failures: A map from each series that has no fit to the reason. It is read after `subjects`.
        level: The probability of every interval.

    Raises:
        InputError: The file cannot be written, or the only subject's data do not suit its model.
    """
    interval_width(level)
    remaining = map(_checked, subjects if isinstance(subjects, Iterable) else [subjects])
    first = list(islice(remaining, 2))
    if len(first) == 1 and not failures:
        template = _environment().get_template("single.html")
        page = template.render(title=title, figures=Figures(assess(first[0], level)), most_values=MOST_VALUES)
    else:
        page = _fleet_page(chain(first, remaining), {} if failures is None else failures, title, level)
    try:
        with atomic_write(Path(path)) as file:
            file.write(page.encode())
    except OSError as error:
        raise InputError(f"cannot write {os.fspath(path)}: {error.strerror}; choose another path") from None
