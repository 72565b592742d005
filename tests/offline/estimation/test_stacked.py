import numpy as np
import pytest
from numpy.testing import assert_array_equal

import offline
import streamfilter as sf
from offline.estimation.stacked import is_stackable, stacked_systems

NAN = np.nan
FACTOR = {"design": np.full((3, 1), NAN), "transition": [[NAN]], "state_cov": [[1.0]]}
TWO = {"design": [[1.0, NAN]], "transition": [[NAN, NAN], [0.0, NAN]], "state_cov": np.eye(2), "obs_cov": NAN}
MODELS = {
    "a factor": sf.Model(**FACTOR, obs_cov=np.diag([NAN] * 3)),
    "a start for each root": sf.Model(**TWO, state_intercept=[NAN, 1.0]),
    "a given start": sf.Model(**TWO, initial={"mean": [1.0, 2.0], "cov": np.eye(2)}),
    "inputs and loadings": sf.Model(**TWO, selection=[[NAN, 0], [NAN, 1]], exog_coef=[NAN], control=[NAN, 1]),
    "only the design": sf.Model(design=[[NAN]], transition=1.0, state_cov=1.0, obs_cov=1.0),
    "ssm": sf.ssm([[NAN, 0], [NAN, 1]], [[NAN], [1]], [[1, NAN], [NAN, 1]], [[NAN, 0], [NAN, NAN]]),
}


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_each_point_has_the_bits_of_its_own_model(model):
    # Zeros change the pattern of T, and 1 or more makes a state diffuse.
    values = np.random.default_rng(0).choice([0.0, 0.3, 0.77, 1.0, 1.2], size=(60, len(model.param_names)))
    assert is_stackable(model)
    systems = stacked_systems(model, values)
    for point, rows, state in zip(values, systems.rows, systems.states, strict=True):
        own = model.with_params(point).system
        assert_array_equal(rows, own.rows)
        assert_array_equal(state, own.initial)


@pytest.mark.parametrize(
    "changes",
    [
        {"state_cov": np.linspace(1, 2, 5)[:, None, None] * np.eye(2)},
        {"initial": {"mean": [NAN, 0.0]}},
        {"transition": None, "drift": [[NAN, 0], [0, -1.0]]},
    ],
    ids=["time-varying", "unknown start", "continuous"],
)
def test_other_models_are_built_one_by_one(changes):
    assert not is_stackable(sf.Model(**TWO | changes))


def test_a_search_that_meets_invalid_points_ends_as_without_stacking(monkeypatch):
    rng = np.random.default_rng(1)
    y = 1.1 ** np.arange(60)[:, None] + rng.normal(size=(60, 3))
    model = sf.Model(**FACTOR, obs_cov=np.diag([NAN] * 3), initial="stationary")
    refused = []

    def watched(model, values):
        refused.append(True)
        systems = stacked_systems(model, values)
        refused[-1] = False
        return systems

    monkeypatch.setattr("offline.estimation.surface.stacked_systems", watched)
    stacked = offline.fit(model, y, starts=2)
    assert 0 < sum(refused) < len(refused)
    monkeypatch.setattr("offline.estimation.surface.is_stackable", lambda model: False)
    assert offline.fit(model, y, starts=2).params == stacked.params


@pytest.mark.parametrize("shocks", [2, 4, 5, 9])
def test_products_of_loadings_are_summed_as_in_a_single_model(shocks):
    model = sf.ssm(0.5, np.full((1, shocks), NAN), 1.0, np.full((1, shocks), NAN))
    values = np.random.default_rng(0).normal(size=(40, 2 * shocks))
    own = [model.with_params(point).system.rows for point in values]
    assert_array_equal(stacked_systems(model, values).rows, own)
