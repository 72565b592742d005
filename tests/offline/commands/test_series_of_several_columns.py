"""A series that several columns name is the same series in every command and on both hosts."""

import itertools
import json

import pytest

from streamfilter.engine import message_series
from streamfilter.engine.decode.series_ids import by_precedence, series_ids
from streamfilter.errors import InputError
from streamfilter.kafka.tools.feed import messages_of
from streamfilter.model.columns import id_parts, joined_id
from streamfilter.model.document import Columns, read_documents
from streamfilter.tables import Wanted, open_table
from tests.offline.commands.running import call, numbers, table, walk

LEVELS = {("a", "x"): 0, ("a", "b/c"): 500, ("a/b", "c"): 2000, ("7", "x"): 9000}
IDS = ["a/x", "a/b/c", "a%2Fb/c", "7/x"]
BY = ("--by", "store", "--by", "item", "--model", "local_level", "--workers", 1)


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pairs")
    rows = [
        f"{store},{item},{t},{level + y}\n"
        for (store, item), level in LEVELS.items()
        for t, y in enumerate(walk(20))
    ]
    (folder / "history.csv").write_text("Store,item,t,y\n" + "".join(rows))
    call("fit", folder / "history.csv", *BY, "--lateness", 2, "--out", folder / "models.jsonl")
    return folder / "models.jsonl"


def test_each_pair_gets_a_model_and_its_own_columns_in_a_forecast(model):
    assert [document.series for document in read_documents(model)] == IDS
    for rows in (table("forecast", model), table("forecast", model, model.with_name("history.csv"))):
        assert [(row["store"], row["item"]) for row in rows] == list(LEVELS)
        assert numbers(rows, "forecast") == pytest.approx([100 + level for level in LEVELS.values()], abs=15)


@pytest.mark.parametrize(
    "text",
    [
        "item,store,t,y\nx,a,20,1\nb/c,a,20,1\nc,a/b,20,1\nx,7,20,1\n",
        "t," + ",".join(IDS) + "\n20,1,1,1,1\n",
        "".join(
            json.dumps({"store": store, "item": item, "t": 20, "y": 1}) + "\n"
            for store, item in [*list(LEVELS)[:3], (7, "x")]
        ),
    ],
)
def test_run_and_send_give_the_ids_of_the_fit(model, tmp_path, text):
    (live := tmp_path / "live").write_text(text)
    for results in (call("run", model, live), call("run", model, stdin=text)):
        assert [json.loads(line)["series"] for line in results.stdout.splitlines()] == IDS
    wanted = Wanted.of(read_documents(model))
    with open_table(live, wanted=wanted) as opened:
        keys, values = zip(*itertools.chain(*messages_of(opened, wanted.series, None, 10**6)), strict=True)
    assert list(keys) == [name.encode() for name in IDS]
    assert message_series([None] * 4, values, [("store", "item")]) == list(keys)


def test_a_file_with_only_some_of_the_columns_is_refused(model, tmp_path):
    (live := tmp_path / "live.csv").write_text("store,t,y\na,20,1\n")
    with pytest.raises(InputError, match="no column 'item'"):
        call("run", model, live)


def test_a_message_with_only_some_of_the_fields_never_joins_the_default_series():
    values, problems = [{"store": "a"}, {"store": "a", "item": 1.5}, {}], {}
    assert series_ids([None] * 3, values, (("store", "item"),), "model", problems) == [b"", b"", b"model"]
    assert "give 'item' too" in problems[0].message
    assert "1.5" in problems[1].message


def test_more_fields_go_before_fewer():
    columns = by_precedence(["store", ("store", "item")])
    assert message_series([None] * 2, [{"store": "a", "item": "x"}, {"store": "a"}], columns) == [
        b"a/x",
        b"a",
    ]


def test_an_id_gives_back_its_parts():
    pieces = ["".join(each) for each in itertools.product(["/", "%", "2F", "25", "a"], repeat=3)]
    for parts in itertools.product(pieces, ["b", "/%2F"], ["c/", "%25"]):
        assert id_parts(joined_id(parts), 3) == list(parts)


def test_only_a_list_of_several_needs_the_second_format(model):
    document = read_documents(model)[0]
    assert document.to_dict()["format"] == 2
    assert document.replace(columns=Columns(series=["store"])).to_dict()["format"] == 1
    for series in ([], ["a", "a"], ["a", "y"], ["a", 3]):
        with pytest.raises(InputError, match="column"):
            Columns(series=series)
