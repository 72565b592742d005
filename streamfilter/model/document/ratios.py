"""The variances that an adaptive spec may leave out, since only their ratios count."""

from streamfilter.model.document.document import Document
from streamfilter.model.families.structural import StructuralFamily

#: As shares of `obs_var`. The level then follows about the last four readings, the slope the last thirty.
_RATIOS = {"obs_var": 1.0, "level_var": 0.1, "slope_var": 1e-4}
#: A season keeps its shape for about so many cycles.
_CYCLES = 4
_DAMPING = 0.9


def with_usual_ratios(document: Document) -> Document:
    """The `document` as it is run. It stays as it is unless every unknown has a usual value.

    None has in continuous time, where it would depend on the spacing, or among values of several units.
    """
    model, family = document.model, document.model.family
    if not (document.adaptive and isinstance(family, StructuralFamily) and model.param_names):
        return document
    structure, given = family.structure, model.params
    ratios = dict(_RATIOS)
    for period, harmonics in zip(structure.season, structure.harmonics, strict=True):
        name = "season_var" if len(structure.season) == 1 else f"season_{period:g}_var"
        # A sine wave takes a shock every period; a dummy season's position, two in a cycle.
        ratios[name] = 1 / (_CYCLES * period) ** 2 if harmonics else 1 / (2 * _CYCLES**2)
    # Beside another variance, only `obs_var` could say what the shares are of.
    unit = given.get("obs_var", 0.0 if any(given.get(name) for name in ratios) else 1.0)
    usual = {name: unit * ratio for name, ratio in ratios.items()} | {"slope_damping": _DAMPING}
    if model.continuous or not unit or set(model.param_names) - usual.keys():
        return document
    return document.replace(model=model.with_params({name: usual[name] for name in model.param_names}))
