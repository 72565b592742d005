"""The deployment files, as far as they can be checked without a container engine or a cluster."""

import os
import re
import subprocess
import sys
import tomllib
from itertools import islice
from pathlib import Path

import click
import kubernetes_validate
import pytest
import yaml

from offline.demo import telegraf
from streamfilter.cli import main
from streamfilter.kafka.worker.worker import STOP_SECONDS
from streamfilter.monitor.metrics import Metrics
from streamfilter.monitor.sources import SourceMetrics
from tests.deploy.support import DEPLOY, TROUBLES, dashboard_queries, program, read_yaml, rules
from tests.kafka.processes import command, json_lines

MANIFESTS = [item for name in ("worker", "refit") for item in read_yaml(f"kubernetes/{name}.yaml")]
WORKER_POD = MANIFESTS[0]["spec"]["template"]["spec"]
REFIT_POD = MANIFESTS[2]["spec"]["jobTemplate"]["spec"]["template"]["spec"]
(KUSTOMIZATION,) = read_yaml("kubernetes/kustomization.yaml")
SERVICES = read_yaml("compose.yaml")[0]["services"]


def succeed(*command, **settings):
    done = subprocess.run(command, capture_output=True, text=True, **settings)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def parse(arguments, environment, monkeypatch):
    """The options that the real command reads from these arguments and variables."""
    root = click.Context(main.program, **main.program.context_settings)  # a command caches its help flags
    command = main.program.get_command(root, arguments[0])
    assert set(environment) <= {parameter.envvar for parameter in command.params}
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    return command.make_context(arguments[0], arguments[1:], root).params


def test_each_alert_fires_when_it_should_and_not_otherwise():
    promtool = program("promtool", "prometheus")
    succeed(promtool, "check", "config", "prometheus.yml", cwd=DEPLOY / "prometheus")
    succeed(promtool, "test", "rules", "alerts_test.yml", cwd=DEPLOY / "prometheus")
    tested = set(re.findall(r'alertname="(\w+)"', (DEPLOY / "prometheus/alerts_test.yml").read_text()))
    assert tested == {rule["alert"] for rule in rules() if "alert" in rule}


def test_a_source_serves_what_the_dashboard_and_the_rules_name():
    SourceMetrics(metrics := Metrics(), ["metrics"]).own("metrics").offsets = {0: 5}
    served = {
        sample.name: sample.labels for family in metrics.registry.collect() for sample in family.samples
    }
    for expressions in (dashboard_queries(), [rule["expr"] for rule in rules()]):
        names = set(re.findall(r"streamfilter_source_\w+", " ".join(expressions)))
        assert names and all("topic" in served[name] for name in names)


def test_the_memory_panel_shows_only_workers_in_a_job_for_all_pods(tmp_path):
    [query] = [query for query in dashboard_queries() if "process_resident_memory_bytes" in query]
    worker, other = (f'{{job="streamfilter",instance="{name}"}}' for name in ("worker", "database"))
    memory = "process_resident_memory_bytes"
    series = [memory + worker, memory + other, "streamfilter_ready" + worker]
    case = {
        "interval": "1m",
        "input_series": [{"series": name, "values": "1"} for name in series],
        "promql_expr_test": [{"expr": query, "exp_samples": [{"labels": memory + worker, "value": 1}]}],
    }
    (tmp_path / "panel.yml").write_text(yaml.safe_dump({"tests": [case]}))
    succeed(program("promtool", "prometheus"), "test", "rules", tmp_path / "panel.yml")


def test_prometheus_operator_is_given_the_workers_port_and_the_same_rules():
    [monitor] = read_yaml("kubernetes/prometheus-operator/pod-monitor.yaml")
    assert monitor["spec"]["selector"] == MANIFESTS[0]["spec"]["selector"]
    [endpoint] = monitor["spec"]["podMetricsEndpoints"]
    assert endpoint["port"] in [port["name"] for port in WORKER_POD["containers"][0]["ports"]]
    [job] = endpoint["relabelings"]
    assert (job["targetLabel"], job["replacement"]) == ("job", "streamfilter-$1")

    rule = yaml.safe_load(succeed("sh", DEPLOY / "kubernetes/prometheus-operator/rules.sh"))
    assert (rule["kind"], [rule["spec"]]) == ("PrometheusRule", read_yaml("prometheus/alerts.yml"))


def test_compose_accepts_the_stack():
    listed = succeed(
        program("docker-compose", "docker-compose"), "-f", DEPLOY / "compose.yaml", "config", "--services"
    )
    assert set(listed.split()) == set(SERVICES)


def test_the_stacks_source_and_models_find_the_three_troubles_of_its_feed(tmp_path):
    dump, alerts = tmp_path / "dump.jsonl", tmp_path / "alerts.jsonl"
    rounds = islice(telegraf.seconds(1_800_000_000), telegraf.PAST)
    dump.write_bytes(b"".join(message + b"\n" for _, messages in rounds for message in messages))
    command(
        "run", DEPLOY / "demo/model.toml", dump, "--source", DEPLOY / "demo/source.toml", "--alerts", alerts
    )
    assert {(each["series"], each["kind"]) for each in json_lines(alerts.read_text())} == TROUBLES


def test_the_stack_mounts_files_that_exist_and_listens_on_loopback_only():
    mounts = [volume.split(":")[0] for service in SERVICES.values() for volume in service.get("volumes", [])]
    assert [mount for mount in mounts if not (DEPLOY / mount).exists()] == ["kafka"]
    assert {port.split(":")[0] for service in SERVICES.values() for port in service.get("ports", [])} == {
        "127.0.0.1"
    }
    (job,) = read_yaml("prometheus/prometheus.yml")[0]["scrape_configs"]
    assert job["static_configs"][0]["targets"] == [f"{name}:9464" for name in SERVICES if "worker" in name]


@pytest.mark.parametrize("name", ["publish", "worker-1", "feed", "ui", "notify"])
def test_the_commands_of_the_stack_parse(name, monkeypatch):
    arguments = [word.replace("/demo", str(DEPLOY / "demo")) for word in SERVICES[name]["command"]]
    assert "demo" in parse(arguments, SERVICES[name]["environment"], monkeypatch).values()


@pytest.mark.parametrize("manifest", MANIFESTS, ids=lambda manifest: manifest["kind"])
def test_a_manifest_fits_the_schema_of_kubernetes(manifest):
    kubernetes_validate.validate(manifest, "1.33", strict=True)
    with pytest.raises(kubernetes_validate.ValidationError):
        kubernetes_validate.validate(manifest | {"spec": manifest["spec"] | {"typo": 1}}, "1.33", strict=True)


@pytest.mark.parametrize("pod", [WORKER_POD, REFIT_POD], ids=["worker", "refit"])
def test_the_command_of_a_pod_parses(pod, monkeypatch):
    environment = dict(literal.split("=") for literal in KUSTOMIZATION["configMapGenerator"][0]["literals"])
    arguments = [word.replace("$(JOB_COMPLETION_INDEX)", "0") for word in pod["containers"][0]["args"]]
    assert "kafka:9092" in parse(arguments, environment, monkeypatch).values()


def test_a_worker_has_time_to_drain():
    assert WORKER_POD["terminationGracePeriodSeconds"] > STOP_SECONDS
    assert int(SERVICES["worker-1"]["stop_grace_period"].removesuffix("s")) > STOP_SECONDS


def test_the_manifests_name_the_image_of_this_release():
    project = tomllib.loads((DEPLOY.parent / "pyproject.toml").read_text())["project"]
    assert KUSTOMIZATION["images"][0]["newTag"] == project["version"]


@pytest.mark.slow
def test_the_images_kernels_are_used_without_compiling_again(tmp_path):
    """The Dockerfile's build step and entry point, outside a container."""
    built, used = tmp_path / "built", tmp_path / "used"
    search_path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {
        "NUMBA_CPU_NAME": "generic",
        "COMPILED_KERNELS": str(built),
        "PATH": search_path,
    }
    succeed(
        sys.executable, DEPLOY / "image/compile_kernels.py", env=environment | {"NUMBA_CACHE_DIR": str(built)}
    )
    log = succeed(
        *("sh", DEPLOY / "image/entrypoint.sh", "run", DEPLOY / "demo/model.toml"),
        input='{"series": "a", "t": 1750000000, "y": 20}\n',
        env=environment | {"NUMBA_CACHE_DIR": str(used), "NUMBA_DEBUG_CACHE": "1"},
    )
    assert '"estimate":[20' in log
    assert "data loaded" in log
    assert "data saved" not in log
