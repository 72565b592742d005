"""Which model serves a series, and what becomes of its state when that changes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import streamfilter as sf
from streamfilter.engine import Catalog, Engine
from streamfilter.engine.model_group import system_of
from streamfilter.errors import InputError
from streamfilter.model.clock.clock import Clock
from streamfilter.model.document import Document, End
from tests.engine.streams import (
    LEVEL,
    SEASONAL,
    TREND,
    codes,
    decoded,
    end_of,
    engine_for,
    field,
    readings,
    restarted,
    results,
    send,
    walk,
)

Y = walk(40)
either_lateness = pytest.mark.parametrize("lateness", [0, 3])


def test_an_exact_id_wins_and_then_the_longest_pattern():
    patterns = ["*", "shop-*", "shop-1?", "shop-*-north-*", "shop-12"]
    served = {
        "x": "*",
        "shop-": "shop-*",
        "shop-13": "shop-1?",
        "shop-1-north-": "shop-*-north-*",
        "shop-12": "shop-12",
    }
    for order in (patterns, patterns[::-1]):
        catalog = Catalog(Document(LEVEL, name=pattern, series=pattern) for pattern in order)
        rows = decoded(Engine(catalog).process([series.encode() for series in served], [{"y": 1}] * 5))
        assert {row["series"]: row["model"] for row in rows} == served
        assert {series: catalog.match(series).name for series in served} == served


def test_a_model_fitted_to_an_id_with_brackets_serves_that_id_alone():
    catalog = Catalog([Document(LEVEL, series="cpu[0]", end=end_of(LEVEL, Y, "cpu[0]"))])
    assert catalog.match("cpu[0]") is not None
    assert catalog.match("cpu0") is None


def test_a_catalog_gives_back_the_documents_it_holds():
    first, second = Document(LEVEL, series="a"), Document(TREND, series="b", end=end_of(TREND, Y, "b"))
    catalog = Catalog([Document(SEASONAL, series="a"), second, Document(LEVEL, series="c"), first])
    catalog.remove("c")
    catalog.remove("never there")
    assert (len(catalog), catalog.documents()) == (2, [second, first])
    assert list(catalog.versions()) == [("b", "model", second.version), ("a", "model", first.version)]


@pytest.mark.parametrize(
    ("model", "lateness", "complaint"),
    [
        (sf.local_level(), 0, "unknown parameters"),
        (
            sf.Model(design=np.ones((1, 201)), transition=np.eye(201), state_cov=np.eye(201), obs_cov=1),
            0,
            "201 states",
        ),
        (
            sf.Model(design=np.eye(20), transition=np.eye(20), state_cov=np.eye(20), obs_cov=np.eye(20)),
            900,
            "lower lateness",
        ),
    ],
)
def test_a_model_that_cannot_be_streamed_leaves_the_last_good_one(model, lateness, complaint):
    catalog = Catalog([Document(LEVEL)])
    with pytest.raises(InputError, match=complaint):
        catalog.put(Document(model, lateness=lateness))
    assert catalog.documents() == [Document(LEVEL)]


@pytest.mark.parametrize(
    "model",
    [
        sf.local_level(exog=2),
        sf.linear_trend(continuous=True),
        sf.linear_trend(damped=True),
        sf.structural([7, 52.18], harmonics=[0, 3]),
    ],
)
def test_the_quick_packing_of_a_fleet_gives_the_bits_of_the_model(model):
    rng = np.random.default_rng(0)
    for _ in range(20):
        count = len(model.param_names)
        fitted = model.with_params(rng.random(count) ** 30 * (rng.random(count) < 0.8))
        assert_array_equal(system_of(fitted).rows, fitted.system.rows)
        assert_array_equal(system_of(fitted).initial, fitted.system.initial)


def test_a_fleet_steps_each_series_by_its_own_model():
    models = {f"s{i}": TREND.with_params({"obs_var": 1.0 + i}) for i in range(300)}
    documents = [
        Document(model, name=f"group{i % 2}", series=key) for i, (key, model) in enumerate(models.items())
    ]
    engine, keys = Engine(Catalog(documents)), [key.encode() for key in models]
    for message in readings(Y[:5]):
        outcome = engine.process(keys, [message] * 300)
    rows = decoded(outcome)
    assert [(row["model"], row["version"]) for row in rows] == [(one.name, one.version) for one in documents]
    assert_array_equal(
        field(rows, "state"), [sf.update(model, Y[:5]).state.mean for model in models.values()]
    )
    assert outcome.health["group1"][:2] == (150, pytest.approx(field(rows, "loglik")[1::2].sum()))


@either_lateness
@pytest.mark.parametrize("first", [20, 23])
def test_an_end_state_warm_starts_its_own_series(first, lateness):
    engine = engine_for(SEASONAL, end=end_of(SEASONAL, Y[:20]), lateness=lateness)
    rows, y = results(engine, readings(Y)[first:]), Y.copy()
    y[20:first] = np.nan
    assert rows[0]["gap"] == first - 20
    assert_allclose(field(rows, "loglik"), sf.filter(SEASONAL, y).loglik[first:], rtol=1e-12)
    assert results(engine, readings(Y)[first:], key=b"other")[0]["status"] == "warming"


@either_lateness
def test_a_first_message_inside_the_history_starts_from_nothing(lateness):
    rows = results(engine_for(end=end_of(TREND, Y[:20]), lateness=lateness), readings(Y)[19:])
    assert_array_equal(field(rows, "loglik"), sf.filter(TREND, Y[19:]).loglik)


@either_lateness
def test_a_warm_start_counts_on_from_the_history_and_never_goes_back_into_it(lateness):
    engine = engine_for(end=end_of(TREND, Y[:20]), lateness=lateness)
    assert [(row["t"], row["status"]) for row in results(engine, [{"y": 50}])] == [(20, "ok")]
    assert codes(send(engine, [{"t": 19, "y": 50}])) == ["late"]


@either_lateness
def test_a_new_version_of_the_same_layout_keeps_the_state(lateness):
    engine, calmer = engine_for(lateness=lateness), TREND.with_params({"level_var": 0.001})
    old = results(engine, readings(Y)[:20])
    document = Document(calmer, end=end_of(calmer, Y[:10]))
    engine.catalog.put(document)
    new = results(engine, readings(Y)[20:])
    assert old[-1]["version"] != new[0]["version"] == document.version
    assert_array_equal(field(new, "loglik"), sf.filter(calmer, Y[20:], sf.filter(TREND, Y[:20]).state).loglik)


@either_lateness
@pytest.mark.parametrize(("model", "transform"), [(LEVEL, None), (TREND, "log")])
def test_another_layout_or_transform_starts_afresh_but_repeats_nothing(model, transform, lateness):
    engine = engine_for(lateness=lateness)
    results(engine, readings(Y)[:20])
    engine.catalog.put(Document(model, transform=transform, lateness=lateness))
    outcome = send(engine, readings(Y)[18:])
    assert codes(outcome) == ["late", "duplicate"]
    assert_array_equal(
        field(decoded(outcome), "loglik"), sf.filter(model, (np.log(Y) if transform else Y)[20:]).loglik
    )


@either_lateness
@pytest.mark.parametrize("live", [20, 26])
def test_a_new_structure_goes_on_from_the_end_of_its_refit(live, lateness):
    engine, store = engine_for(lateness=lateness), {}
    results(engine, readings(Y)[:live])
    engine.catalog.put(Document(SEASONAL, end=end_of(SEASONAL, Y[:20]), lateness=lateness))
    assert codes(send(engine, readings(Y)[live - 1 : live])) == ["duplicate"]
    engine = restarted(engine, store)
    rows, y = results(engine, readings(Y)[live:]), Y.copy()
    y[20:live] = np.nan
    assert (rows[0]["status"], rows[0]["gap"], len(engine)) == ("ok", 0, 1)
    assert_allclose(field(rows, "loglik"), sf.filter(SEASONAL, y).loglik[live:], rtol=1e-12)


def test_a_continuous_handover_bridges_the_elapsed_time():
    level, trend = (build(continuous=True) for build in (sf.local_level, sf.linear_trend))
    level, trend, seconds = (
        level.with_params([1.0, 1.0]),
        trend.with_params([1.0, 0.1, 0.1]),
        [0, 1.5, 4, 7, 7.5],
    )
    engine, messages = engine_for(level), [{"t": 1.7e9 + t, "y": y} for t, y in zip(seconds, Y, strict=False)]
    results(engine, messages[:4])
    end = End("a", 1_700_000_004_000_000, sf.filter(trend.observed_at(seconds[:3]), Y[:3]).state)
    engine.catalog.put(Document(trend, end=end))
    whole = sf.filter(trend.observed_at([*seconds[:3], 7.5]), Y[[0, 1, 2, 4]])
    assert_allclose(results(engine, messages[4:])[0]["state"], whole.state.mean, rtol=1e-12)


def test_a_version_that_is_rolled_back_before_any_reading_leaves_no_trace():
    engine = engine_for()
    results(engine, readings(Y)[:20])
    engine.catalog.put(Document(SEASONAL))
    assert codes(send(engine, [{"t": 20, "y": 1e200}])) == ["numerical"]
    engine.catalog.remove("*")
    assert codes(send(engine, readings(Y)[20:21])) == ["no_model"]
    engine.catalog.put(Document(TREND))
    assert_array_equal(field(results(engine, readings(Y)[20:]), "loglik"), sf.filter(TREND, Y).loglik[20:])


def test_a_new_origin_keeps_the_state_and_a_new_period_does_not():
    engine = engine_for(LEVEL, clock=Clock("1h", origin="2026-01-01T00:00:00"))
    results(engine, [{"t": "2026-03-01T00:00:00", "y": 1}])
    engine.catalog.put(Document(LEVEL, clock=Clock("1h", origin="2026-02-01T05:00:00")))
    (kept,) = results(engine, [{"t": "2026-03-01T01:00:00", "y": 1}])
    engine.catalog.put(Document(LEVEL, clock=Clock("1d")))
    (fresh,) = results(engine, [{"t": "2026-03-02", "y": 1}])
    assert [(row["status"], row["gap"]) for row in (kept, fresh)] == [("ok", 0), ("warming", 0)]


def test_models_fitted_from_different_dates_on_one_grid_step_together():
    origins = {"a": "2025-01-01", "b": "2025-06-17"}
    catalog = Catalog(
        Document(LEVEL, series=key, clock=Clock("1d", origin=day)) for key, day in origins.items()
    )
    assert Engine(catalog).step([b"a", b"b"], [1.0, 2.0], ticks=20_000)["state"].tolist() == [[1.0], [2.0]]


def test_a_draft_counts_only_once_it_is_adopted():
    def noise(series, obs_var, **settings):
        return Document(LEVEL.with_params({"obs_var": obs_var}), series=series, **settings)

    def versions(engine):
        outcome = engine.process([b"a", b"b", b"c"], [{"y": 1.0}] * 3)
        return [row["version"] for row in decoded(outcome)]

    old, new = (
        [noise("a", 1.0), noise("b", 2.0), noise("c", 3.0)],
        [noise("a", 4.0), noise("b*", 5.0, lateness=2)],
    )
    engine = Engine(catalog := Catalog(old))
    draft = catalog.draft()
    for name in "abc":
        draft.remove(name)
    for document in new:
        draft.put(document)
    assert versions(engine) == [document.version for document in old]
    assert (catalog.extras, draft.extras) == (set(), {"lateness"})
    catalog.adopt(draft)
    draft.put(old[2])
    assert versions(engine) == [document.version for document in new]
    assert catalog.documents() == new


def test_only_series_that_can_give_many_results_shorten_what_a_host_may_pass():
    engine = Engine(Catalog([Document(LEVEL), Document(LEVEL, series="sum*", combine="sum")]))
    assert engine.affordable([b"a"] * 3000, 2500) == 2500
    for costly in (b"sum", None):  # 1,001 results each, at worst
        assert engine.affordable([b"a", costly] * 10, 2500) == 5
    assert engine.affordable([b"sum"] * 10, 8) == 1
    assert engine.changes() == ([], [])


def test_a_series_is_under_way_once_it_has_a_state_and_while_it_has_a_model():
    catalog = Catalog([Document(LEVEL, series="pump*"), Document(LEVEL, series="fan")])
    engine, reading = Engine(catalog), b'{"y": 1, "series": "pump1"}'
    engine.process([b"pump1", b"fan"], [reading] * 2)
    catalog.remove("fan")
    for other in (b"pump2", b"fan", b"valve", b"\xff"):
        assert engine.newcomers([b"pump1", None, other, b"pump1"], [reading] * 4).tolist() == [2]
    assert (engine.newcomers([b"pump1"], [reading]).size, engine.newcomers([], []).size) == (0, 0)
    assert len(engine) == 2
