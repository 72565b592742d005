"""The examples in the engine's pages do what the pages say."""

import json
import re
import tomllib
from pathlib import Path

from streamfilter.engine import Catalog, Engine
from streamfilter.model.document import Document
from tests.engine.streams import decoded, engine_for, send

DOCS = Path(__file__).parents[2] / "docs"


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (DOCS / page).read_text(), re.DOTALL)


def test_the_python_example_runs():
    (code,) = blocks("messages.md", "python")
    names = {}
    exec(code, names)
    assert len(names["successor"]) == 2


def test_the_documents_take_the_messages_shown_with_them():
    meter, gps = (Document.from_dict(tomllib.loads(text)) for text in blocks("streams.md", "toml"))
    fixes, nested = (text.encode().splitlines() for text in blocks("streams.md", "json"))
    meter = meter.replace(model=meter.model.with_params([1.0, 1.0, 1.0]))
    (reading,) = decoded(send(Engine(Catalog([meter])), nested, key=None))
    assert (reading["series"], reading["estimate"]) == ("17", [3.2])
    assert [row["status"] for row in decoded(send(Engine(Catalog([gps])), fixes))] == ["warming"] * 2 + ["ok"]


def test_the_table_of_late_messages_holds():
    table = re.findall(r"^\| `(\{.*\})` \| (.*) \|$", (DOCS / "streams.md").read_text(), re.MULTILINE)
    engine = engine_for(lateness=3)
    assert len(table) == 6
    for message, promised in table:
        outcome = send(engine, [json.loads(message)])
        answers = [f"{row['t']} ({row['revision']})" for row in decoded(outcome)]
        answers += [f"dead letter: `{rejection.code}`" for rejection in outcome.rejections]
        assert ", ".join(answers) == promised.partition(", with")[0]
