import json

import numpy as np
from click.testing import CliRunner
from matplotlib import image
from numpy.testing import assert_array_equal
from statsmodels.datasets import co2

import streamfilter as sf
from offline.demo.co2 import read_record
from streamfilter.cli.main import program


def test_the_shipped_record_is_that_of_statsmodels():
    values = np.array([row["co2"] for row in read_record()], dtype=float)
    assert_array_equal(values, co2.load().data["co2"])
    assert np.isnan(values).sum() == 59


def test_the_demo_streams_what_the_library_filters_and_can_run_again(tmp_path):
    first, second = (CliRunner().invoke(program, ["demo", "--folder", str(tmp_path)]) for _ in range(2))
    assert (first.exit_code, second.stdout) == (0, first.stdout)
    assert "restarted from SQLite" in first.stdout
    assert f"streamfilter ui {tmp_path / 'co2.jsonl'} --model {tmp_path / 'co2.json'}" in first.stdout
    results = [json.loads(line) for line in (tmp_path / "co2.jsonl").read_text().splitlines()]
    whole = sf.filter(sf.load(tmp_path / "co2.json"), co2.load().data["co2"])
    assert_array_equal([result["state"] for result in results], whole.filtered.mean[-1148:])
    assert image.imread(tmp_path / "co2.png").std() > 0.05
