"""The manual's tables and messages do what the pages say."""

import json
import re
import tomllib

from streamfilter.engine import CODES, STATUSES, Catalog, Engine
from streamfilter.model.document import Document
from tests.docs.pages import ROOT, texts
from tests.engine.streams import decoded, engine_for, send

STREAMS = "docs/guides/streams.md"


def first_column(page, header):
    table = (ROOT / page).read_text(encoding="utf-8").partition(f"| {header} |")[2].partition("\n\n")[0]
    return re.findall(r"^\| `(\w+)` \|", table, re.MULTILINE)


def test_every_code_and_status_is_explained():
    assert first_column("docs/reference/dead-letters.md", "Code") == list(CODES)
    assert first_column("docs/reference/messages.md", "Status") == list(STATUSES)


def test_a_spec_leaves_the_parameters_that_it_does_not_give_to_be_estimated():
    (spec,) = texts("docs/reference/documents.md", "toml")
    assert Document.from_dict(tomllib.loads(spec)).model.param_names == [
        "level_var",
        "slope_var",
        "season_var",
    ]


def test_the_documents_take_the_messages_shown_with_them():
    meter, gps = (Document.from_dict(tomllib.loads(text)) for text in texts(STREAMS, "toml"))
    fixes, nested = (text.encode().splitlines() for text in texts(STREAMS, "json"))
    meter = meter.replace(model=meter.model.with_params([1.0, 1.0, 1.0]))
    (reading,) = decoded(send(Engine(Catalog([meter])), nested, key=None))
    assert (reading["series"], reading["estimate"]) == ("17", [3.2])
    assert [row["status"] for row in decoded(send(Engine(Catalog([gps])), fixes))] == ["warming"] * 2 + ["ok"]


def messages_under(heading):
    section = (ROOT / STREAMS).read_text().partition(f"## {heading}\n")[2].partition("\n## ")[0]
    return re.findall(r"^\| `(\{.*\})` \| (.*) \|$", section, re.MULTILINE)


def test_the_table_of_a_counter_holds():
    table, engine = messages_under("Counters"), engine_for(counter=True)
    assert len(table) == 5
    for message, promised in table:
        values = [row["value"][0] for row in decoded(send(engine, [json.loads(message)]))]
        assert values == json.loads(f"[{promised.partition('|')[0]}]")


def test_the_table_of_late_messages_holds():
    table = messages_under("Late and corrected data")
    engine = engine_for(lateness=3)
    assert len(table) == 6
    for message, promised in table:
        outcome = send(engine, [json.loads(message)])
        answers = [f"{row['t']} ({row['revision']})" for row in decoded(outcome)]
        answers += [f"dead letter: `{rejection.code}`" for rejection in outcome.rejections]
        assert ", ".join(answers) == promised.partition(", with")[0]
