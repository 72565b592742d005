"""Maximum likelihood for one series."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from offline.estimation.options import FitOptions, Optimizer, read_start, with_fixed
from offline.estimation.result import Fit
from offline.estimation.search import maximise
from offline.estimation.series import Sample, Series, as_series
from offline.estimation.surface import Surface, role
from streamfilter.errors import InputError
from streamfilter.kalman.filtering import Method
from streamfilter.kalman.inputs import require_model
from streamfilter.model.model import Model
from streamfilter.model.state import State


def without_unused_noise(model: Model, samples: Sequence[Sample]) -> Model:
    """Where every reading brings its own noise, the model's cannot be estimated, and gets their mean."""
    noises = [sample.own_noise for sample in samples if sample.own_noise is not None]
    if len(noises) < len(samples):
        return model
    typical = np.diag(np.mean(noises, axis=0))
    unused = [each for each in model.parameters if role(each) in ("obs_var", "obs_cov", "D")]
    roots = np.sqrt(typical)
    return model.with_params(
        {
            each.name: float(
                (roots if each.kind == "scale" else typical)[each.index[0], each.index[1] % len(roots)]
            )
            for each in unused
        }
    )


def fit_alike(
    model: Model, samples: Sequence[Sample], starts: Sequence[Any], options: FitOptions
) -> list[Fit | InputError]:
    """A fit for each of some samples that share their matrices and their starting state."""
    model = without_unused_noise(model, samples)
    surface = Surface(model, samples, options.method)
    common = read_start(model, options.start)
    given = np.array([common if start is None else read_start(model, start) for start in starts])
    outcomes = maximise([surface], surface.sums, [[sample] for sample in samples], given, options)
    # It speeds up the standard errors, but cannot check covariances, and is large for a varying model.
    simple = (
        surface.affine
        and len(surface.affine.origin.starts) == 1
        and not any(each.kind == "covariance" for each in model.family.parameters)
    )
    shortcut = surface.affine if simple else None
    return [
        outcome if isinstance(outcome, InputError) else Fit(model, outcome, sample, options, shortcut)
        for outcome, sample in zip(outcomes, samples, strict=True)
    ]


def fit_series(model: Model, series: Series, options: FitOptions) -> Fit:
    model, options = with_fixed(model, options)
    (outcome,) = fit_alike(model, [Sample(model, series, options.presample)], [None], options)
    if isinstance(outcome, InputError):
        raise outcome
    return outcome


def fit(
    model: Model,
    y: Any,
    exog: Any = None,
    start: Any = None,
    bounds: Any = None,
    seed: int | None = 0,
    *,
    fixed: Any = None,
    times: Any = None,
    obs_var: Any = None,
    design: Any = None,
    state: State | None = None,
    presample: int = 0,
    method: Method = "standard",
    starts: int | None = None,
    tolerance: float = 1e-8,
    max_iterations: int = 500,
    optimizer: Optimizer | None = None,
    errors: str = "opg",
    verbose: str = "quiet",
) -> Fit:
    """Estimate a model's unknowns by maximum likelihood, with L-BFGS from several seeded starts.

    Args:
        model: The model with its unknowns.
        y: (n, p), or a `Series`.
        start: Values to search from: a map for some unknowns, or a list in the order of `param_names`.
        bounds: A map from name to (low, high), with None for no limit, or a list of such pairs.
        seed: What the other starts are drawn from; None for new ones each time.
        fixed: A map from name to a value that is not to be estimated.
        starts: How many; by default it depends on the unknowns. The first is `start`.
        tolerance: A start ends when it expects to gain less log-likelihood than this.
        max_iterations: For each start.
        optimizer: Your own, in place of L-BFGS.
        errors: The standard errors: "opg" (outer product of gradients), "hessian" or "sandwich".
        verbose: "quiet", "progress" (a bar) or "log" (a line per iteration), on stderr.

    `exog`, `times`, `obs_var`, `design` and `state` are as in `Series`, and `presample` and `method`
    as in `streamfilter.filter`.

    Returns:
        The best fit found, also if the search did not converge: read its `warnings`.

    Raises:
        InputError: There is too little data, or an argument does not suit the model.

    Example:
        >>> found = offline.fit(sf.local_level(), [1, 2, 3, 4, 5], fixed={"level_var": 0})
        >>> round(found.params["obs_var"], 4)  # around a constant level, the sample variance
        2.5
    """
    settings = FitOptions(
        start,
        bounds,
        seed,
        fixed,
        presample,
        method,
        starts,
        tolerance,
        max_iterations,
        optimizer,
        errors,
        verbose,
    )
    series = as_series(y, exog=exog, times=times, obs_var=obs_var, design=design, state=state)
    return fit_series(require_model(model), series, settings)
