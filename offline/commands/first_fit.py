"""Shortening the wait for the compiler, which is nearly all of a first `streamfilter fit`."""

import gc
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial

import click

import streamfilter as sf
from offline.estimation.parallel import worker_count
from offline.estimation.sweep import compile_sweep
from streamfilter.cli.status import OWN_PROCESS
from streamfilter.compile.ahead import compiling_ahead
from streamfilter.compile.sparing import sparing_optimiser
from streamfilter.model.families.structural import StructuralFamily
from streamfilter.model.model import Model

#: Up to so many periods × (size × unknowns)², a fit spends too little time in kernels to optimise them.
SMALL_FIT = 1_000_000


def is_small(model: Model, periods: int) -> bool:
    """Each further observed value costs as a state does, and a model without unknowns is still filtered."""
    size = len(model.state_names) + model.obs_dim - 1
    return periods * (size * max(len(model.parameters), 1)) ** 2 <= SMALL_FIT


def _compile_the_rest(model: Model) -> None:
    """What a fit needs after its likelihood loop. The filter comes first, as the two share most helpers."""
    state = sf.filter(sf.local_level().with_params([1.0, 1.0]), [0.0, 0.0]).state
    compile_sweep(model.transition if isinstance(model.family, StructuralFamily) else None, loop=False)
    _ = state.cov


@contextmanager
def _keeping_garbage() -> Iterator[None]:
    """The compiler leaves millions of objects, which a short command need never collect."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


@contextmanager
def compiling_quickly(model: Model | None, periods: int, workers: int | None) -> Iterator[None]:
    """For a block that fits `model` to one series. A program that calls the command is left as it is."""
    with ExitStack() as ending:
        if model is not None and click.get_current_context().obj is OWN_PROCESS:
            if is_small(model, periods):
                ending.enter_context(sparing_optimiser())
                ending.enter_context(_keeping_garbage())
            job = partial(_compile_the_rest, model)
            ending.enter_context(compiling_ahead(job, partial(worker_count, workers)))
        yield
