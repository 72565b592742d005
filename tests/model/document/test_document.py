import contextlib
import json
import random
import time
from pathlib import Path

import numpy as np
import pytest

from streamfilter.errors import FormatTooNewError, InputError
from streamfilter.model.clock.clock import Clock
from streamfilter.model.document import Columns, Document, End, read_documents, write_documents
from streamfilter.model.document.files import load
from streamfilter.model.families.structural import local_level, structural
from streamfilter.model.model import Model
from streamfilter.model.state import State

SAMPLE = Path(__file__).parent / "samples" / "document-format-1.json"
SPEC = """\
name = "Wärme"  # Fernwärme für Köln
kind = "structural"
season = 7
period = "1d"
timezone = "Europe/Berlin"
origin = 2026-01-05
[columns]
time = "date"
values = ["Größe"]
exog = ["temperature"]
[params]
obs_var = 4
"""
LEVEL = local_level().with_params([2.0, 0.1])


def read(tmp_path, content, name="spec.toml"):
    path = tmp_path / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_documents(path)


def test_a_spec_takes_its_sizes_from_its_columns(tmp_path):
    (spec,) = read(tmp_path, SPEC.replace('["Größe"]', '["a", "b"]').replace("obs_var = 4", ""))
    assert (spec.model.obs_dim, spec.model.exog_dim, spec.model.state_dim) == (2, 1, 2 * (2 + 6 + 1))
    assert spec.clock == Clock("1d", "Europe/Berlin", origin="2026-01-05")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_a_spec_reads_the_same_however_it_was_saved(tmp_path, encoding, newline):
    (clean,) = read(tmp_path, SPEC)
    assert (clean.name, clean.columns.values, clean.model.params) == ("Wärme", ("Größe",), {"obs_var": 4})
    for text in (SPEC, json.dumps(clean.to_dict(), indent=2, ensure_ascii=False)):
        assert read(tmp_path, text.replace("\n", newline).encode(encoding), "spec.txt") == [clean]


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("Потребление тепла в городе", "cp1251"),
        ("東京の電力の需要と気温", "cp932"),
        ("température", "cp1252"),
    ],
)
def test_a_legacy_code_page_is_recognised(tmp_path, name, encoding):
    assert read(tmp_path, f'name = "{name}"\nkind = "local_level"'.encode(encoding))[0].name == name


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("period", "peroid", "unknown key 'peroid'; did you mean 'period'"),
        ("season", "Seasons", "did you mean 'season'"),
        ("values", "value", "in columns; did you mean 'values'"),
        ("[columns]", "[colums]", "did you mean 'columns'"),
        ("[columns]", "", r"put it in the table \[columns\]"),
        ("structural", "structual", "did you mean 'structural'"),
        ("obs_var = 4", "obs_var = 4\nlateness = 2", "move it above"),
        ("obs_var = 4", "obs_var = 4,5", "line 12.*decimal point"),
        ('"1d"', "“1d”", "curly quotes"),
        ("season = 7", "season = 7\nlateness = 100000", "lateness"),
        ("season = 7", "season = 7\noutlier_threshold = 3", "probability"),
        ("season = 7", "season = 7\nmax_gap = -1", "max_gap"),
        ("season = 7", "season = 7\nexog = 2", "2 regressor"),
        ("season = 7", "season = 7\ndim = 100000000", "dim"),
        ('"temperature"', '"date"', "named twice"),
        (SPEC, "", "empty"),
    ],
)
def test_a_mistake_in_a_spec_is_named_with_its_cure(tmp_path, old, new, message):
    with pytest.raises(InputError, match=f"spec.toml: .*{message}"):
        read(tmp_path, SPEC.replace(old, new))


def test_a_stray_byte_is_named_rather_than_taken_for_a_code_page(tmp_path):
    with pytest.raises(InputError, match="line 13 is not utf-8"):
        read(tmp_path, SPEC.encode() + b"# \xe9\n")


def test_unknowns_are_nan_in_toml_and_null_or_nan_in_json(tmp_path):
    toml = 'kind = "custom"\ndesign = [[1]]\ntransition = [[nan]]\nstate_cov = [[1]]\nobs_cov = [[1]]'
    (spec,) = read(tmp_path, toml)
    assert spec.model.param_names == ["transition[0,0]"]
    assert (
        Document.from_json(spec.to_json())
        == Document.from_json(spec.to_json().replace(b"null", b"NaN"))
        == spec
    )


def test_continuous_time_is_said_once(tmp_path):
    (spec,) = read(tmp_path, 'kind = "linear_trend"\nperiod = "continuous"\nmax_gap = 1.5')
    assert spec.model.continuous
    assert spec.gap_limit == 1_500_000
    assert Document(spec.model).clock.continuous
    assert Document(LEVEL, clock=Clock("continuous")).model.continuous


def test_the_version_follows_what_changes_results_and_nothing_else():
    base = Document(LEVEL, clock=Clock("1h", origin="2026-01-01T00:00"))
    same = [
        {"name": "other"},
        {"series": "a*"},
        {"fit": {"aic": 1}},
        {"clock": Clock("60min", origin="2027-05-05")},
    ]
    assert {base.replace(**change).version for change in same} == {base.version}
    different = [
        {},
        {"model": LEVEL.with_params({"obs_var": float(np.nextafter(2, 3))})},
        {"clock": Clock("1h", origin="2026-01-01T00:30")},
        {"clock": Clock("1h", "Europe/Berlin")},
        {"clock": Clock("1h", epoch_unit="ms")},
        {"columns": Columns(values="z")},
        {"transform": "log"},
        {"max_gap": 0},
        {"lateness": 1},
        {"outlier_threshold": 0.01},
        {"end": End("a", 1, State([0.0], [[1.0]]))},
    ]
    assert len({base.replace(**change).version for change in different}) == len(different)


def test_a_document_edited_by_hand_gets_a_new_version():
    document = Document(LEVEL)
    assert Document.from_json(document.to_json().replace(b"0.1", b"0.2")).version != document.version


@pytest.mark.parametrize(("count", "name"), [(1, "m.json"), (1, "m.jsonl"), (3, "m.json"), (3, "m.jsonl")])
def test_documents_come_back_from_a_file_to_the_last_bit(tmp_path, count, name):
    numbers = np.random.default_rng(0).lognormal(0, 30, (count, 4))
    documents = [
        Document(
            Model(design=1, transition=-0.0, state_cov=q, obs_cov=h),
            series=f"s\u2028{n}",
            end=End("s", np.int64(n), State([a], [[p]])),
            fit={"loglik": np.float64(a), "stderr": {"obs_var": float("nan")}},
        )
        for n, (q, h, a, p) in enumerate(numbers)
    ]
    write_documents(tmp_path / name, documents)
    assert read_documents(tmp_path / name) == documents
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_a_bare_model_is_saved_and_loaded(tmp_path):
    for model in (LEVEL, local_level(3, exog=2, fixed_exog=1), structural(365, harmonics=0)):
        model.save(tmp_path / "model.json")
        assert load(tmp_path / "model.json") == model


@pytest.mark.parametrize("model", [structural(7), local_level(2, exog=2), local_level(continuous=True)])
def test_a_model_saves_itself_as_the_document_with_default_settings(tmp_path, model):
    model.save(tmp_path / "saved.json")
    write_documents(tmp_path / "written.json", [Document(model)])
    assert (tmp_path / "saved.json").read_bytes() == (tmp_path / "written.json").read_bytes()


def test_loading_from_a_fleet_takes_a_series(tmp_path):
    path = tmp_path / "fleet.jsonl"
    write_documents(path, [Document(LEVEL, series="a"), Document(local_level(2), series="b")])
    assert load(path, series="a") == LEVEL
    with pytest.raises(InputError, match="holds 2 models"):
        load(path)


@pytest.mark.parametrize("line", ['{"kind": "level"}', '{"kind": '])
def test_a_broken_document_in_a_fleet_is_named_by_its_line(tmp_path, line):
    with pytest.raises(InputError, match="line 3"):
        read(tmp_path, '{"kind": "local_level"}\n\n' + line, "fleet.jsonl")


def test_a_document_of_the_first_format_still_opens_with_its_version():
    stored = json.loads(SAMPLE.read_text())
    (document,) = read_documents(SAMPLE)
    assert document.version == stored["version"]
    assert document.model.params == stored["params"]
    assert (document.transform, document.lateness, document.outlier_threshold) == ("log", 3, 0.001)
    assert document.clock.ticks(["2026-03-01"])[0][0] == document.end.tick
    assert document.end.state.mean.tolist() == stored["end"]["state"]["mean"]


def test_a_newer_format_is_refused_before_its_keys_are_judged(tmp_path):
    with pytest.raises(FormatTooNewError, match="upgrade streamfilter"):
        read(tmp_path, '{"format": 2, "kind": "invented later", "columns": 3}')


@pytest.mark.parametrize("depth", [100, 100_000])
def test_deep_nesting_is_refused(tmp_path, depth):
    nested = "[" * depth + "]" * depth
    for text in (f'{{"kind": "local_level", "fit": {{"a": {nested}}}}}', f"fit.a = {nested}"):
        with pytest.raises(InputError, match="nests"):
            read(tmp_path, text)


ODD_VALUES = [
    None,
    True,
    -1,
    0,
    0.5,
    1e308,
    -1e308,
    10**30,
    10**400,
    "",
    "x",
    "\ud800",
    [],
    [[]],
    {},
    [1, [2]],
]
ODD_VALUES += [
    {"a": 1},
    [None],
    [[1, 2], [3, 4]],
    float("inf"),
    float("nan"),
    "continuous",
    "1b",
    "custom",
    2**63,
]


def with_one_value_replaced(value, rng):
    if not isinstance(value, dict | list) or not value or rng.random() < 0.15:
        return rng.choice(ODD_VALUES)
    changed = value.copy()
    key = rng.choice(list(value) if isinstance(value, dict) else range(len(value)))
    changed[key] = with_one_value_replaced(value[key], rng)
    if rng.random() < 0.1:
        del changed[key]
    return changed


@pytest.mark.parametrize("rounds", [3000, pytest.param(40_000, marks=pytest.mark.slow)])
def test_a_damaged_document_is_refused_or_read_whole(rounds):
    rng = random.Random(4)
    initial = {"mean": [0, 0], "cov": np.eye(2)}
    custom = Model(design=[[1, 0]], transition=np.eye(2), state_cov=np.eye(2), obs_cov=1, initial=initial)
    sources = [json.loads(SAMPLE.read_text()), Document(custom, clock=Clock("1h", origin=0)).to_dict()]
    accepted = 0
    for _ in range(rounds):
        source = rng.choice(sources)
        data = bytearray(
            json.dumps(with_one_value_replaced(source, rng) if rng.random() < 0.7 else source).encode()
        )
        if rng.random() < 0.4:
            data[rng.randrange(len(data))] = rng.randrange(256)
        document = None
        with contextlib.suppress(InputError):
            document = Document.from_json(bytes(data))
        if document is not None:
            assert Document.from_json(document.to_json()).version == document.version, data
            accepted += 1
    assert 0 < accepted < rounds


@pytest.mark.slow
def test_a_fleet_of_100_000_is_read_in_seconds(tmp_path):
    line = json.dumps(json.loads(SAMPLE.read_text()))
    (tmp_path / "fleet.jsonl").write_text("\n".join(line.replace("north", f"s{n}") for n in range(100_000)))
    started = time.process_time()
    assert len({document.series for document in read_documents(tmp_path / "fleet.jsonl")}) == 100_000
    assert time.process_time() - started < 60
