"""Simulated series whose true parameters are known, and their trials without a broker."""

import msgpack
import msgspec
import numpy as np

from offline.refit.lockstep import hold_trials
from offline.refit.recipe import Recipe
from offline.refit.spool import Backlog
from streamfilter.model.document import Document

LEVEL_VAR = 0.05
WEEK = np.array([6.0, 3, 0, -2, -5, -4, 2])


def level(obs_var=1.0, **keys):
    params = {"obs_var": obs_var, "level_var": LEVEL_VAR}
    return Document.from_dict({"name": "fleet", "kind": "local_level", "params": params, **keys})


def walk(seed, *stretches):
    """A local level, seen for each (length, standard deviation of the noise)."""
    random = np.random.default_rng(seed)
    noise = np.concatenate([random.normal(0, deviation, length) for length, deviation in stretches])
    return 50 + np.cumsum(random.normal(0, LEVEL_VAR**0.5, len(noise))) + noise


def weekly(seed, length):
    return walk(seed, (length, 1)) + np.resize(WEEK, length)


def rows(y, first=0):
    return [{"t": t, "y": value} for t, value in enumerate(np.asarray(y).tolist(), first)]


def backlog(messages, series="a", **state):
    values = [each if isinstance(each, bytes) else msgpack.packb(each) for each in messages]
    return Backlog(
        series, [msgspec.msgpack.encode([(i, 0, value) for i, value in enumerate(values)])], **state
    )


def trial(messages, document=None, **recipe):
    given = messages if isinstance(messages, Backlog) else backlog(messages)
    return hold_trials([(given, document or level())], Recipe.of(**recipe))[0]


def trials(ys, document=None, **recipe):
    return hold_trials([(backlog(rows(y)), document or level()) for y in ys], Recipe.of(**recipe))


def proposed(verdict):
    assert verdict.decision == "would publish", verdict.reason
    return Document.from_json(verdict.document)
