"""Kernels that run as Python give their compiled bits, or are compiled after all."""

import math

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import streamfilter as sf
from streamfilter.compile import TUNED
from streamfilter.compile.jit import kernel
from streamfilter.compile.sparing import sparing_compiler
from streamfilter.engine import Catalog, Engine, Options
from streamfilter.engine.step import stepper
from streamfilter.model.document import Document
from tests.compile.workload import gappy_walk, known

pytestmark = pytest.mark.skipif(not TUNED, reason="the plain fallback always compiles")


def count_and_log(values):
    values[0] += 1.0
    values[1] = math.log(values[1])


def count_and_square(values):
    values[0] += 1.0
    values[1] **= 2


def uncached(function):
    from numba.core.caching import NullCache

    made = kernel(function)
    made._cache = NullCache()
    return made


@pytest.mark.parametrize(
    ("function", "values", "seconds", "result", "compiles"),
    [
        (count_and_log, np.array([0.0, 1.0]), 600, [1, 0], False),
        (count_and_log, np.array([0.0, 1.0]), -1, [1, 0], True),
        (count_and_log, np.array([0.0, 0.0]), 600, [1, -math.inf], True),
        (count_and_log, np.array([0, 1], np.float32), 600, [1, 0], True),
        (count_and_square, np.array([0.0, 3.0]), 600, [1, 9], True),
    ],
)
def test_what_python_cannot_match_in_time_is_compiled_and_done_once(
    function, values, seconds, result, compiles
):
    spared = uncached(function)
    with sparing_compiler(spared, seconds=seconds):
        spared(values)
    assert_array_equal(values, result)
    assert bool(spared.signatures) == compiles


def test_after_the_block_a_kernel_is_compiled():
    spared = uncached(count_and_log)
    with sparing_compiler(spared):
        spared(np.ones(2))
    spared(np.ones(2))
    assert spared.signatures


def messages(document, method):
    """Results and states, from a diffuse start and through gaps, missing values and an outlier."""
    engine, y = (
        Engine(Catalog([document]), Options(horizon=2, method=method)),
        gappy_walk(2, 400 if document.adaptive else 24, len(document.model.design)),
    )
    y[15::60] += 50.0
    ticks = np.cumsum(np.random.default_rng(0).choice([1, 1, 1, 3, 40], len(y))).tolist()
    outcome = engine.process(
        [b"series"] * len(y), [{"t": t, "y": row} for t, row in zip(ticks, y.tolist(), strict=True)]
    )
    assert len(outcome.values) == len(y)
    return list(outcome.values), list(engine.changes())


@pytest.mark.parametrize("method", ["standard", "square_root"])
@pytest.mark.parametrize(
    "document",
    [
        Document(known(sf.local_level())),
        Document(known(sf.linear_trend())),
        Document(known(sf.linear_trend()), adaptive=True),
        Document(known(sf.structural(7))),
        Document(known(sf.structural(5.5, harmonics=1))),
        Document(
            sf.Model(
                design=[[1, 0.5], [0.3, 1]],
                transition=np.eye(2),
                state_cov=np.eye(2),
                obs_cov=np.eye(2) + 0.2,
            )
        ),
    ],
)
def test_the_engines_step_gives_its_compiled_bits(document, method, monkeypatch):
    from streamfilter.compile.tuned.interpreter import Interpreter

    compiled, interpreter, source, calls = (
        messages(document, method),
        Interpreter(600),
        stepper.step_batch.py_func,
        [],
    )

    def interpreted(*arguments):
        calls.append(interpreter.run(source, lambda *_: pytest.fail("it would be compiled"), *arguments))

    monkeypatch.setattr(stepper, "step_batch", interpreted)
    assert messages(document, method) == compiled
    assert calls
