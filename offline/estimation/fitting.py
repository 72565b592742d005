"""One set of parameters by maximum likelihood: for one series, or for many at once."""

from collections.abc import Hashable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import fields
from typing import Any

import numpy as np

from offline.estimation.marginal import Likelihood
from offline.estimation.options import FitOptions, Optimizer, read_start, with_fixed
from offline.estimation.parallel import worker_count
from offline.estimation.result import Fit, PooledFit
from offline.estimation.search import maximise
from offline.estimation.series import Sample, Series, as_series, named_series, reason
from offline.estimation.starts import DataSpread
from offline.estimation.surface import Surface, is_linear, role
from streamfilter.errors import InputError
from streamfilter.kalman.filtering import Method
from streamfilter.kalman.inputs import require_model
from streamfilter.kernels.layout import Array
from streamfilter.model.model import Model, names_of, with_names
from streamfilter.model.state import State

#: Periods per share of the work. It does not depend on the cores, so neither does the order of a sum.
SHARE = 20_000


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
    control: Any = None,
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

    `exog`, `control`, `times`, `obs_var`, `design` and `state` are as in `Series`, and `presample`
    and `method` as in `streamfilter.filter`.

    Returns:
        The best fit found, also if the search did not converge: read its `warnings`.

    Raises:
        InputError: There is too little data, or an argument does not suit the model.

    Example:
        >>> found = offline.fit(sf.local_level(), [1, 2, 3, 4, 5], fixed={"level_var": 0})
        >>> round(found.params["obs_var"], 4)  # around a constant level, the sample variance
        2.5
    """
    given = locals()
    settings = FitOptions(**{field.name: given[field.name] for field in fields(FitOptions)})
    series = as_series(
        y, exog=exog, times=times, obs_var=obs_var, design=design, state=state, control=control
    )
    return fit_series(require_model(model), series, settings)


def usable_samples(
    model: Model, series: Mapping[Hashable, Series], presample: int
) -> tuple[dict[Hashable, Sample], dict[Hashable, str]]:
    """The series that can take part, and why the others cannot."""
    samples, failures = {}, {}
    for name, each in series.items():
        try:
            sample = Sample(model, each, presample)
            if sample.periods == 0:
                raise InputError("it has no observed value")
            DataSpread.of([sample])  # Refuses values of an absurd size.
            samples[name] = sample
            if sample.labels and names_of(model) is None:
                # They share their coefficients, so the first one's names hold for all.
                model = with_names(model, sample.labels.names)
        except InputError as error:
            failures[name] = reason(error)
    if not samples:
        causes = "".join(f"; {name}: {cause}" for name, cause in list(failures.items())[:1])
        raise InputError(f"there is no usable series{causes}")
    return samples, failures


def _shares(model: Model, samples: list[Sample]) -> list[list[Sample]]:
    """Groups that can share a surface. A model that is rebuilt at each point is best rebuilt once."""
    alone = [sample for sample in samples if sample.family is not model.family or sample.state is not None]
    plain = [sample for sample in samples if sample.family is model.family and sample.state is None]
    count = 1 + is_linear(model) * sum(len(sample.y) for sample in plain) // SHARE
    return [plain[first::count] for first in range(min(count, len(plain)))] + [[sample] for sample in alone]


def fit_shared(
    model: Model, series: Mapping[Hashable, Series], options: FitOptions, workers: int
) -> PooledFit:
    model, options = with_fixed(model, options)
    samples, failures = usable_samples(model, series, options.presample)
    members = list(samples.values())
    model = without_unused_noise(model, members)
    surfaces = [Surface(model, share, options.method) for share in _shares(model, members)]
    with ThreadPoolExecutor(workers) as executor:
        threaded = workers > 1 and all(surface.affine for surface in surfaces)

        def sums(
            _problems: Array, values: Array, exact: bool = False, likelihood: Likelihood = "diffuse"
        ) -> Array:
            each: Any = executor.map if threaded and len(surfaces) > 1 else map
            return np.asarray(sum(each(lambda surface: surface.totals(values, exact, likelihood), surfaces)))

        (outcome,) = maximise(surfaces, sums, [members], read_start(model, options.start)[None], options)
    if isinstance(outcome, InputError):
        raise outcome
    return PooledFit(model, outcome, samples, options, failures)


def fit_pooled(
    model: Model, data: Mapping[Any, Any], *, workers: int | None = None, **options: Any
) -> PooledFit:
    """Estimate one set of parameters from many series, each with its own state.

    `model` is as in `fit`, and `data`, `workers` and `options` as in `fit_many`.

    Returns:
        The maximum of the summed log-likelihoods, and why any series was left out.

    Raises:
        InputError: No series is usable, or together they are too little data.
    """
    return fit_shared(require_model(model), named_series(data), FitOptions.of(options), worker_count(workers))
