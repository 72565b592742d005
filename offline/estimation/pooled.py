"""One set of parameters for many series."""

from collections.abc import Hashable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from offline.estimation.fitting import without_unused_noise
from offline.estimation.options import FitOptions, read_start, with_fixed
from offline.estimation.parallel import worker_count
from offline.estimation.result import PooledFit
from offline.estimation.search import maximise
from offline.estimation.series import Sample, Series, named_series, reason
from offline.estimation.starts import DataSpread
from offline.estimation.surface import Surface, is_linear
from streamfilter.errors import InputError
from streamfilter.kalman.inputs import require_model
from streamfilter.kernels.layout import Array
from streamfilter.model.model import Model

#: Periods per share of the work. It does not depend on the cores, so neither does the order of a sum.
SHARE = 20_000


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

        def sums(_problems: Array, values: Array, exact: bool = False) -> Array:
            each: Any = executor.map if threaded and len(surfaces) > 1 else map
            return np.asarray(sum(each(lambda surface: surface.totals(values, exact), surfaces)))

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
