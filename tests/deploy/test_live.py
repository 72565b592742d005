"""The demo's two workers on a real broker, scraped by a real Prometheus with the shipped rules."""

import json
import re
import shutil
import signal
import subprocess
import sys
import urllib.parse
import urllib.request
from contextlib import ExitStack
from itertools import islice

import numpy as np
import pytest
import yaml

from streamfilter.model.document import Document
from tests.deploy.support import DEPLOY, TROUBLES, dashboard_queries, program, read_yaml, rules
from tests.local.support import wait_until
from tests.support.broker import free_port
from tests.ui.support import Served

pytestmark = pytest.mark.kafka
LOOPBACK = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def start_demo(broker, stack, *arguments):
    command = [sys.executable, "-m", "deploy.demo_kafka", "-b", broker, *arguments]
    demo = stack.enter_context(
        subprocess.Popen(command, cwd=DEPLOY.parent, stdout=subprocess.PIPE, text=True)
    )
    stack.callback(demo.terminate)
    return demo


def start_prometheus(binary, folder, targets, stack):
    """The shipped configuration, pointed at the targets and made quicker. Gives a function to ask it."""
    (config,) = read_yaml("prometheus/prometheus.yml")
    config["global"] = {"scrape_interval": "2s", "evaluation_interval": "1s"}
    del config["alerting"]  # it names a host of the Compose stack
    config["scrape_configs"][0]["static_configs"][0]["targets"] = targets
    (folder / "prometheus.yml").write_text(yaml.safe_dump(config))
    shutil.copy(DEPLOY / "prometheus/alerts.yml", folder)
    address = f"127.0.0.1:{free_port()}"
    flags = ["--config.file=prometheus.yml", "--storage.tsdb.path=data", f"--web.listen-address={address}"]
    stack.callback(stack.enter_context(subprocess.Popen([binary, *flags], cwd=folder)).kill)

    def ask(query):
        try:
            with LOOPBACK.open(
                f"http://{address}/api/v1/query?{urllib.parse.urlencode({'query': query})}"
            ) as reply:
                return [float(item["value"][1]) for item in json.load(reply)["data"]["result"]]
        except OSError as error:
            assert getattr(error, "code", 503) == 503, f"Prometheus refuses {query}"
            return []

    return ask


def test_prometheus_finds_all_that_the_dashboard_and_the_rules_name(broker, tmp_path):
    prometheus, promtool = program("prometheus", "prometheus"), program("promtool", "prometheus")
    queries = dashboard_queries()
    expressions = " ".join(queries + [rule["expr"] for rule in rules()])
    names = set(re.findall(r"\b(?:job_model:|streamfilter_|process_)[\w:]+", expressions))
    assert len(names) > 15
    with ExitStack() as stack:
        demo = start_demo(broker, stack, "--duration", "240")
        urls = list(
            islice((line.split()[-1] for line in demo.stdout if line.rstrip().endswith("/metrics")), 2)
        )
        ask = start_prometheus(
            prometheus, tmp_path, [urllib.parse.urlparse(url).netloc for url in urls], stack
        )
        wait_until(lambda: ask("sum(increase(streamfilter_model_readings_total[1m])) > 100"))
        wait_until(lambda: ask("job_model:streamfilter_nis:ratio_rate1h"))
        assert [query for query in [*names, *queries] if not ask(query)] == []
        for url in urls:
            with LOOPBACK.open(url) as page:
                subprocess.run([promtool, "check", "metrics"], input=page.read(), check=True)
        demo.send_signal(signal.SIGINT)
        assert "Every reading has exactly one of the two." in demo.communicate()[0]
        assert demo.returncode == 0


def test_readings_that_follow_their_model_have_an_innovation_ratio_of_one(pipeline):
    rng = np.random.default_rng(0)
    values = rng.normal(0, 0.1, 2000).cumsum() + rng.normal(0, 0.5, 2000)
    level = {"name": "level", "kind": "local_level", "params": {"obs_var": 0.25, "level_var": 0.01}}
    pipeline.publish(Document.from_dict(level), partitions=1)
    pipeline.produce([("a", json.dumps({"y": y})) for y in values.tolist()])
    metrics = pipeline.work_here()
    total, degrees = (
        metrics.get_sample_value(f"streamfilter_model_{name}_total", {"model": "level"})
        for name in ("nis", "nis_degrees")
    )
    assert degrees == 1999
    assert 0.9 < total / degrees < 1.1  # its standard error is 0.03


@pytest.mark.slow
def test_the_demo_shows_its_page_and_its_three_troubles_and_ends_by_itself(broker):
    with ExitStack() as stack:
        demo = start_demo(broker, stack, "--duration", "240")
        page = next(line.split()[-1] for line in demo.stdout if line.startswith("The page is at"))
        assert Served(page).chart("web-1/cpu/usage_user")["value"]
        unseen = set(TROUBLES)
        while unseen:
            words = set(next(demo.stdout).split())
            unseen = {trouble for trouble in unseen if not {*trouble, "firing"} <= words}
        demo.send_signal(signal.SIGINT)
        assert ", 0 dead letters." in demo.communicate()[0]
        demo = start_demo(broker, stack, "--duration", "1")
        assert demo.communicate()[0].endswith("Stopped.\n")
        assert demo.returncode == 0
