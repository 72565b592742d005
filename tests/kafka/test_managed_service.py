"""One broker with the rules of a managed service: a topic policy, low limits, expiring sessions, OAuth."""

import asyncio
import logging
import subprocess
import time
from pathlib import Path

import pytest

from streamfilter.engine import Options
from streamfilter.errors import InputError
from streamfilter.kafka.client.cluster import partition_counts
from streamfilter.kafka.connection import Connection
from streamfilter.kafka.failures import run
from tests.kafka.pipeline import Pipeline
from tests.kafka.processes import command, wait_for
from tests.kafka.token_endpoint import CLIENT, SECRET, token_endpoint
from tests.support.broker import LocalCluster, maven_jars
from tests.support.broker_fixtures import required

pytestmark = [pytest.mark.kafka, pytest.mark.slow]

SESSION_SECONDS = 4
REQUEST_BYTES = 300_000


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    module, classes = "org.apache.kafka.common.security", tmp_path_factory.mktemp("classes")
    settings = {
        "create.topic.policy.class.name": "StrictPolicy",
        "transaction.max.timeout.ms": 20_000,
        "socket.request.max.bytes": REQUEST_BYTES,
        "auto.create.topics.enable": "true",
        "connections.max.reauth.ms": SESSION_SECONDS * 1000,
        "sasl.enabled.mechanisms": "SCRAM-SHA-512,OAUTHBEARER",
        "listener.name.sasl.scram-sha-512.sasl.jaas.config": f"{module}.scram.ScramLoginModule required;",
        "listener.name.sasl.oauthbearer.sasl.jaas.config": (
            f"{module}.oauthbearer.OAuthBearerLoginModule required "
            'unsecuredLoginStringClaim_sub="broker" unsecuredValidatorRequiredScope="kafka";'
        ),
    }
    user = ["--add-scram=SCRAM-SHA-512=[name=worker,password=horse]"]

    class Compiled(LocalCluster):
        def __enter__(self):
            policy = Path(__file__).with_name("StrictPolicy.java")
            subprocess.run(["javac", "-cp", f"{maven_jars()}/*", "-d", classes, policy], check=True)
            return super().__enter__()

    with required(
        Compiled(1, settings, {"SASL": "SASL_PLAINTEXT"}, format_args=user, plugins=[classes])
    ) as up:
        yield up


@pytest.fixture
def pipeline(cluster, app_name, tmp_path):
    with Pipeline(cluster.bootstrap, app_name, tmp_path) as pipeline:
        yield pipeline


def recoveries(metrics):
    causes = ("fenced", "timeout", "error")
    return sum(metrics.get_sample_value("streamfilter_recoveries_total", {"cause": c}) for c in causes)


def test_commands_settle_for_the_settings_and_the_timeout_that_are_allowed(pipeline):
    config = pipeline.publish().judge.config(pipeline.app.state)
    assert (config["cleanup.policy"], config["max.message.bytes"]) == ("compact", str(4 << 20))
    assert config["segment.bytes"] == str(64 << 20)
    pipeline.send(100)
    pipeline.work_here()
    pipeline.check()
    assert "reset 'sensor-1'" in pipeline.command("state", "sensor-1", "--reset").stderr
    with pytest.raises(InputError, match="lower --transaction-timeout"):
        pipeline.refused(transaction_seconds=21)
    with pytest.raises(InputError, match=r"cannot create topic forbidden.*not this name"):
        pipeline.publish(arguments=["--app", "forbidden"])


def test_no_request_is_larger_than_allowed(cluster, pipeline):
    rows = "".join(f'{{"series": "s{n % 500}", "y": {n}, "note": "{"x" * 400}"}}\n' for n in range(3000))
    pipeline.publish().command("send", "--max-request-bytes", REQUEST_BYTES, input=rows)
    pipeline.sent = 3000
    pipeline.connection = Connection(cluster.bootstrap, max_request_bytes=REQUEST_BYTES)
    options = Options(horizon=24)
    assert recoveries(pipeline.work_here(options=options)) == 0
    pipeline.check(options)


def test_an_idle_connection_is_closed_in_time(cluster):
    async def still_open(seconds):
        async with Connection(cluster.bootstrap, max_idle_seconds=seconds).client() as client:
            await partition_counts(client, ["any"])
            await asyncio.sleep(2.5)
            return [link.connected() for link in client._conns.values()]

    assert (run(still_open(1)), run(still_open(60))) == ([False], [True])


def test_a_deleted_input_is_not_created_again_by_looking_for_it(pipeline, caplog):
    pipeline.publish(partitions=1).send(10)

    def delete():
        pipeline.drain()
        pipeline.judge.delete(pipeline.app.input)
        wait_for(lambda: f"topic {pipeline.app.input} is missing" in caplog.text, "the worker to notice")
        time.sleep(6)  # past the group's next look at the topic

    pipeline.work_here(until=delete)
    assert pipeline.judge.topic(pipeline.app.input) is None


@pytest.mark.parametrize("way", ["SCRAM", "client credentials"])
def test_sessions_and_tokens_that_expire_cost_no_restore(cluster, pipeline, way, caplog):
    caplog.set_level(logging.INFO)

    def work_for_three_sessions():
        pipeline.drain()
        with pipeline.load():
            time.sleep(3 * SESSION_SECONDS)
        pipeline.drain()

    with token_endpoint(seconds=8) as endpoint:
        login = {"sasl_username": "worker", "sasl_password": "horse"}
        if way != "SCRAM":
            login = {"oauth_token_url": endpoint.url, "oauth_scope": "kafka"}
            login |= {"oauth_client_id": CLIENT, "oauth_client_secret": SECRET}
        pipeline.publish(partitions=2).send(10)
        pipeline.connection = Connection(cluster.address("SASL"), **login)
        metrics = pipeline.work_here(until=work_for_three_sessions)
    pipeline.check()
    assert recoveries(metrics) == 0
    # A connection that the broker had cut would also be made again, but with an error on the way.
    assert [r.message for r in caplog.records if "Connection at" in r.message] == []
    assert way == "SCRAM" or len(endpoint.issued) > 2
    assert not any(secret in caplog.text for secret in (SECRET, *endpoint.issued))


def test_commands_log_in_with_tokens_and_name_the_cause_if_they_cannot(cluster, pipeline):
    version = pipeline.publish().document.version

    def models(*arguments, secret=SECRET):
        env = {"STREAMFILTER_OAUTH_CLIENT_SECRET": secret}
        where = ["-b", cluster.address("SASL"), "--app", pipeline.app.name]
        return command("models", *where, *arguments, env=env).stdout

    for function in ("token", "token_and_expiry"):
        provider = ["--oauth-token-provider", f"tests.kafka.token_endpoint:{function}"]
        assert version in models(*provider, "--oauth-extension", "logicalCluster=one", secret=None)
    with token_endpoint() as endpoint:
        login = ["--oauth-token-url", endpoint.url, "--oauth-client-id", CLIENT, "--oauth-scope", "kafka"]
        assert version in models(*login, "--sasl-mechanism", "OAUTHBEARER")
        assert endpoint.asked == 1
        with pytest.raises(InputError, match=r"HTTP 401, invalid_client.*the client's id and secret"):
            models(*login, secret="wrong")
        with pytest.raises(InputError, match=r"the broker refused the OAuth token .*insufficient_scope"):
            models(*login, "--oauth-scope", "mail")
        endpoint.status = 503
        with pytest.raises(ConnectionError, match=r"cannot log in to Kafka: .*HTTP 503"):
            models(*login)
