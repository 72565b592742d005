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

import pytest
import yaml

from tests.deploy.support import DEPLOY, dashboard_queries, program, read_yaml, rules
from tests.local.support import wait_until
from tests.support.broker import free_port

pytestmark = pytest.mark.kafka
LOOPBACK = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def start_demo(broker, stack, *arguments):
    command = [sys.executable, "-m", "deploy.demo_kafka", "-b", broker, *arguments]
    demo = stack.enter_context(
        subprocess.Popen(command, cwd=DEPLOY.parent, stdout=subprocess.PIPE, text=True)
    )
    stack.callback(demo.terminate)
    return demo


def start_prometheus(binary, folder, target, stack):
    """The shipped configuration, pointed at the target and made quicker. Gives a function to ask it."""
    (config,) = read_yaml("prometheus/prometheus.yml")
    config["global"] = {"scrape_interval": "2s", "evaluation_interval": "1s"}
    del config["alerting"]  # it names a host of the Compose stack
    config["scrape_configs"][0]["static_configs"][0]["targets"] = [target]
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


def innovations(ask, least):
    """The sum of the normalised squared innovations and its degrees, once those reach `least`."""
    wait_until(lambda: ask(f"streamfilter_model_nis_degrees_total >= {least}"))
    # One query, so that both come from one scrape.
    negated = 'label_replace(-streamfilter_model_nis_total, "part", "sum", "", "")'
    total, degrees = sorted(ask(f"{negated} or streamfilter_model_nis_degrees_total"))
    return -total, degrees


def test_prometheus_finds_all_that_the_dashboard_and_the_rules_name(broker, tmp_path):
    prometheus, promtool = program("prometheus", "prometheus"), program("promtool", "prometheus")
    queries = dashboard_queries()
    expressions = " ".join(queries + [rule["expr"] for rule in rules()])
    names = set(re.findall(r"\b(?:job_model:|streamfilter_|process_)[\w:]+", expressions))
    assert len(names) > 15
    with ExitStack() as stack:
        demo = start_demo(broker, stack, "--duration", "240")
        url = next(line.split()[-1] for line in demo.stdout if line.rstrip().endswith("/metrics"))
        ask = start_prometheus(prometheus, tmp_path, urllib.parse.urlparse(url).netloc, stack)
        wait_until(lambda: ask("increase(streamfilter_model_readings_total[1m]) > 500"))
        wait_until(lambda: ask("job_model:streamfilter_nis:ratio_rate1h"))
        # The demo has no source.
        assert [query for query in [*names, *queries] if not ask(query) and "_source_" not in query] == []
        # One sensor starts on a spike, which costs its fifth reading dearly. From then on the feed follows
        # its model, and the standard error of 500 readings is 0.06.
        before = innovations(ask, 600)
        after = innovations(ask, before[1] + 500)
        assert 0.7 < (after[0] - before[0]) / (after[1] - before[1]) < 1.3
        with LOOPBACK.open(url) as page:
            subprocess.run([promtool, "check", "metrics"], input=page.read(), check=True)
        demo.send_signal(signal.SIGINT)
        assert "Every reading has exactly one of the two." in demo.communicate()[0]
        assert demo.returncode == 0


@pytest.mark.slow
def test_the_demo_ends_by_itself(broker):
    with ExitStack() as stack:
        demo = start_demo(broker, stack, "--duration", "3")
        assert "Sent 600 readings" in demo.communicate()[0]
        assert demo.returncode == 0
