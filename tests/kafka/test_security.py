"""TLS, mutual TLS, SASL and ACLs against a real broker."""

import os
import shutil

import pytest
from confluent_kafka.admin import (
    AclBinding,
    AclBindingFilter,
    AclOperation,
    AclPermissionType,
    ResourcePatternType,
    ResourceType,
)

from streamfilter.errors import InputError
from streamfilter.kafka.connection import Connection
from tests.kafka.check.support import Check
from tests.kafka.judge import SECONDS
from tests.kafka.pipeline import Pipeline, trend
from tests.kafka.processes import START_SECONDS, command, wait_for
from tests.kafka.tools.test_notify import notify
from tests.support.alertmanager import Webhook
from tests.support.broker import LocalCluster
from tests.support.broker_fixtures import required
from tests.support.certificates import KEY_PASSWORD, issue_certificates

pytestmark = [pytest.mark.kafka, pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl")]
slow = pytest.mark.slow

PASSWORD = "horse-battery-7"
TOPIC, TRANSACTIONS = ResourceType.TOPIC, ResourceType.TRANSACTIONAL_ID
READ, WRITE = AclOperation.READ, AclOperation.WRITE


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    folder = issue_certificates(tmp_path_factory.mktemp("keys"))
    (folder / "password").write_text(PASSWORD + "\n")
    return folder


@pytest.fixture(scope="module")
def cluster(keys):
    module = "org.apache.kafka.common.security"
    settings = {
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": keys / "broker.pem",
        "ssl.truststore.type": "PEM",
        "ssl.truststore.location": keys / "ca.crt",
        "listener.name.mutual.ssl.client.auth": "required",
        "sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-256,SCRAM-SHA-512",
        "listener.name.sasl.plain.sasl.jaas.config": (
            f'{module}.plain.PlainLoginModule required user_admin="{PASSWORD}";'
        ),
        "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
        "super.users": "User:ANONYMOUS;User:admin;User:CN=client",
        # The product must not count on this being off.
        "auto.create.topics.enable": "true",
    }
    users = []
    for bits in (256, 512):
        scram = f"{module}.scram.ScramLoginModule required;"
        settings[f"listener.name.sasl.scram-sha-{bits}.sasl.jaas.config"] = scram
        users += [f"--add-scram=SCRAM-SHA-{bits}=[name={n},password={PASSWORD}]" for n in ("admin", "worker")]
    listeners = {"TLS": "SSL", "MUTUAL": "SSL", "SASL": "SASL_SSL"}
    with required(LocalCluster(settings=settings, listeners=listeners, format_args=users)) as cluster:
        yield cluster


@pytest.fixture
def pipeline(cluster, app_name, tmp_path):
    with Pipeline(cluster.bootstrap, app_name, tmp_path) as pipeline:
        yield pipeline


def worker_grants(app):
    """The table in docs/guides/security.md."""
    return [
        *((TOPIC, topic, AclOperation.DESCRIBE_CONFIGS) for topic in app.topics),
        *((TOPIC, topic, READ) for topic in app.topics),
        *((TOPIC, topic, WRITE) for topic in app.outputs),
        (ResourceType.GROUP, app.name, READ),
        (TRANSACTIONS, f"{app.name}:", WRITE),
    ]


def allow(pipeline, grants):
    """Let the user `worker` do these things. A name that ends in a colon is a prefix."""
    acls = []
    for kind, name, operation in grants:
        pattern = ResourcePatternType.PREFIXED if name.endswith(":") else ResourcePatternType.LITERAL
        acls.append(AclBinding(kind, name, pattern, "User:worker", "*", operation, AclPermissionType.ALLOW))
    for created in pipeline.judge.admin.create_acls(acls).values():
        created.result(SECONDS)
    ours = AclBindingFilter(
        ResourceType.ANY, None, ResourcePatternType.ANY, None, None, AclOperation.ANY, AclPermissionType.ANY
    )
    wait_for(lambda: set(acls) <= set(pipeline.judge.admin.describe_acls(ours).result(SECONDS)), "the ACLs")


def test_a_worker_needs_only_the_documented_acls_and_logs_no_secret(cluster, keys, pipeline):
    app = pipeline.app
    pipeline.publish().send(300)
    login = ["-b", cluster.address("SASL"), "--tls-ca", keys / "ca.crt", "--sasl-username", "worker"]
    env = os.environ | {"STREAMFILTER_SASL_PASSWORD": PASSWORD}
    stranger = pipeline.start(*login, env=env)
    assert stranger.process.wait(START_SECONDS) == 2
    assert f"not authorized for topic {app.name}." in stranger.log

    allow(pipeline, worker_grants(app))
    worker = pipeline.start(*login, "--log-level", "debug", env=env)
    pipeline.check()
    assert "Authenticated as worker" in worker.log
    assert PASSWORD not in stranger.log + worker.log + worker.get("/metrics")[1]


@slow
@pytest.mark.parametrize(
    ("withheld", "named"),
    [(ResourceType.GROUP, "consumer group"), (TRANSACTIONS, "transactional id"), (TOPIC, r"topic .*\.state")],
    ids=["group", "transactional id", "writing the state"],
)
def test_a_missing_acl_is_named(cluster, keys, pipeline, withheld, named):
    grants = worker_grants(pipeline.publish().app)
    grants.remove([grant for grant in grants if grant[0] == withheld][-1])
    allow(pipeline, grants)
    login = {"tls_ca": keys / "ca.crt", "sasl_username": "worker", "sasl_password": PASSWORD}
    pipeline.connection = Connection(cluster.address("SASL"), **login)
    with pytest.raises(InputError, match=f"not authorized for {named}.*docs/guides/security.md"):
        pipeline.refused()


def test_check_names_each_missing_acl_and_a_failed_login(cluster, keys, pipeline):
    app = pipeline.publish().app
    address = ["-b", cluster.address("SASL"), "--sasl-username", "worker"]

    def check(*arguments, password=PASSWORD):
        return Check(pipeline, *address, *arguments, env={"STREAMFILTER_SASL_PASSWORD": password})

    trusting = ["--tls-ca", keys / "ca.crt"]
    check("--tls").finds(connection="certificate is not trusted .* --tls-ca")
    check(*trusting, password="wrong").finds(connection="refused the SASL credentials")
    stranger = check(*trusting)
    assert stranger.faults.keys() == {"rights"}
    assert stranger.faults["rights"].count("grant") == 4
    assert stranger.says("skip", "workers") == f"needs Describe on group {app.name}"

    withheld = [(TOPIC, app.state, WRITE), *worker_grants(app)[-2:]]
    allow(pipeline, [grant for grant in worker_grants(app) if grant not in withheld])
    allow(pipeline, [(ResourceType.GROUP, app.name, AclOperation.DESCRIBE)])
    wanted = (
        f"Write on topic {app.state}.*Read on group {app.name}.*Write on transactional ids .* {app.name}:$"
    )
    check(*trusting).finds(rights=wanted, workers="none is running")

    def beside_a_worker_of_another_login():
        pipeline.drain()
        assert "enough to check" in check(*trusting, "--wait", 60).says("note", "rights")

    pipeline.send(10)
    pipeline.work_here(beside_a_worker_of_another_login)
    allow(pipeline, withheld)
    assert "all that a worker needs" in check(*trusting).says("ok", "rights")
    pipeline.publish(trend(alert_above=1))
    assert check(*trusting).faults["rights"].endswith(f"Read, Write, DescribeConfigs on topic {app.alerts}")


def test_check_makes_the_broker_create_no_topic(pipeline):
    Check(pipeline).finds(topics="there is no application")
    assert not [name for name in pipeline.judge.admin.list_topics().topics if pipeline.app.name in name]


@slow
def test_alerts_and_notify_need_only_the_documented_acls(cluster, keys, pipeline):
    app = pipeline.publish(trend(alert_above=10), partitions=1).app
    login = ["-b", cluster.address("SASL"), "--tls-ca", keys / "ca.crt", "--sasl-username", "worker"]
    login += ["--sasl-password-file", keys / "password"]
    allow(pipeline, [(TOPIC, app.alerts, READ), (ResourceType.GROUP, f"{app.name}:webhook", READ)])
    with Webhook() as hook, notify(pipeline, *login, "--webhook", hook.url) as log:
        wait_for(lambda: "delivering" in log.read_text(), "notify to find the topic")
        grants = [(TOPIC, app.alerts, right) for right in (WRITE, AclOperation.DESCRIBE_CONFIGS)]
        allow(pipeline, worker_grants(app) + grants)
        pipeline.start(*login)
        pipeline.produce([("a", b'{"y": 50}')])
        wait_for(hook.bodies, "the alert", START_SECONDS)
    assert [body["limit"] for body in hook.bodies()] == [10]


@slow
def test_publish_and_send_need_only_the_documented_acls(cluster, keys, pipeline):
    app = pipeline.publish().app
    login = ["-b", cluster.address("SASL"), "--tls-ca", keys / "ca.crt", "--sasl-username", "worker"]
    login += ["--sasl-password-file", keys / "password"]
    grants = [(TOPIC, topic, AclOperation.DESCRIBE) for topic in app.topics] + [(TOPIC, app.models, READ)]
    for topic in (app.input, app.models):
        grants += [(TOPIC, topic, WRITE), (TOPIC, topic, AclOperation.DESCRIBE_CONFIGS)]
    allow(pipeline, [*grants, (TRANSACTIONS, f"{app.name}:publish:", WRITE)])
    pipeline.publish(arguments=login).command("send", *login, input='{"y": 1}\n')
    assert [len(pipeline.judge.messages(topic)) for topic in (app.models, app.input)] == [2, 1]


@slow
@pytest.mark.parametrize("way", ["TLS", "MUTUAL", "PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"])
def test_the_whole_path_over(way, cluster, keys, pipeline):
    login = ["-b", cluster.address(way if way in ("TLS", "MUTUAL") else "SASL"), "--tls-ca", keys / "ca.crt"]
    if way == "MUTUAL":
        login += ["--tls-cert", keys / "client.crt", "--tls-key", keys / "client.key"]
    elif way != "TLS":
        login += [
            "--sasl-mechanism",
            way,
            "--sasl-username",
            "admin",
            "--sasl-password-file",
            keys / "password",
        ]
    secrets = {"STREAMFILTER_TLS_KEY_PASSWORD": KEY_PASSWORD}
    worker = pipeline.start(*login, "--log-level", "debug", env=os.environ | secrets).logged("waiting", 240)
    pipeline.publish().send(100)
    pipeline.check()
    shown = pipeline.command("tail", *login, "--from-beginning", "--no-follow", env=secrets).stdout
    assert len(shown.splitlines()) == len(pipeline.results())
    worker.terminate()
    assert PASSWORD not in worker.log
    assert KEY_PASSWORD not in worker.log


def test_a_failed_login_names_its_cause(cluster, keys):
    def models(listener, *arguments, password=None):
        env = {"STREAMFILTER_SASL_PASSWORD": password}
        command("models", "-b", cluster.address(listener), "--app", "any", *arguments, env=env)

    trusting = ["--tls-ca", keys / "ca.crt"]
    for mechanism in ("PLAIN", "SCRAM-SHA-512"):
        with pytest.raises(InputError, match="refused the SASL credentials") as refusal:
            models(
                "SASL",
                *trusting,
                "--sasl-username",
                "admin",
                "--sasl-mechanism",
                mechanism,
                password="wrong1",
            )
        assert "wrong1" not in str(refusal.value)
    with pytest.raises(InputError, match=r"certificate is not trusted .* --tls-ca"):
        models("TLS", "--tls")
    with pytest.raises(InputError, match="does not take SASL"):
        models("PLAINTEXT", "--sasl-username", "admin", password=PASSWORD)
    with pytest.raises(InputError, match="STREAMFILTER_TLS_KEY_PASSWORD"):
        models("MUTUAL", *trusting, "--tls-cert", keys / "client.crt", "--tls-key", keys / "client.key")
    with pytest.raises(InputError, match="holds no certificate"):
        models("TLS", "--tls-ca", keys / "password")
    for listener, arguments in (
        ("TLS", []),
        ("MUTUAL", trusting),
        ("SASL", trusting),
        ("PLAINTEXT", trusting),
    ):
        with pytest.raises(ConnectionError, match="wants --tls, --tls-cert or --sasl-username"):
            models(listener, *arguments)


def test_no_command_makes_the_broker_create_a_topic_with_its_defaults(pipeline):
    for arguments in (["models"], ["tail"], ["state", "a"]):
        with pytest.raises(InputError, match="there is no topic"):
            pipeline.command(*arguments)
    assert not any(map(pipeline.judge.topic, pipeline.app.topics))
    pipeline.publish()
    assert pipeline.judge.config(pipeline.app.state)["cleanup.policy"] == "compact"


def test_a_connection_does_not_show_its_secrets():
    connection = Connection("127.0.0.1:1", sasl_username="u", sasl_password=PASSWORD, tls_key_password="k-1")
    assert PASSWORD not in repr(connection)
    assert "k-1" not in repr(connection)
    with pytest.raises(InputError, match="takes HOST:PORT") as refusal:
        Connection(f"kafka://u:{PASSWORD}@127.0.0.1:1")
    assert PASSWORD not in str(refusal.value)
