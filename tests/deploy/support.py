import json
import os
import shutil
from pathlib import Path

import pytest
import yaml

DEPLOY = Path(__file__).parents[2] / "deploy"
#: What is wrong in the demo's feed, as series and kind of alert.
TROUBLES = {
    ("web-2/cpu/usage_user", "anomaly"),
    ("db-1/disk/used_percent", "limit"),
    ("api-1/temp/temp", "silent"),
}


def program(name, package):
    """The program's path. Without it the test is skipped, or in CI fails."""
    if path := shutil.which(name):
        return path
    give_up = pytest.fail if os.environ.get("CI") else pytest.skip
    give_up(f"{name} is not installed (Debian package {package})")


def read_yaml(name):
    return list(yaml.safe_load_all((DEPLOY / name).read_text()))


def rules():
    return read_yaml("prometheus/alerts.yml")[0]["groups"][0]["rules"]


def dashboard_queries():
    panels = json.loads((DEPLOY / "grafana/dashboard.json").read_text())["panels"]
    queries = (target["expr"] for panel in panels for target in panel["targets"])
    return [query.replace("$job", "streamfilter").replace("$__rate_interval", "1m") for query in queries]
