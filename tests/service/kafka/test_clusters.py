"""A broker of this module's own, with TLS, logins and permissions, which the tests may also stop."""

import json
import os
import signal
import threading
import time
from contextlib import closing

import pytest
from kafka import KafkaConsumer, TopicPartition
from kafka.admin import ACL, ACLOperation, ACLPermissionType, ResourcePattern, ResourceType
from kafka.net.transport import KafkaSSLTransport

from cuped_stream.config.kafka import Kafka
from cuped_stream.service.kafka.clients import Clients
from cuped_stream.service.kafka.sender import Sender
from tests.support.broker import LocalBroker, NoBroker, free_port, kafka_jars
from tests.support.identity import write_certificate
from tests.support.reference import one
from tests.support.service import Rig, units_in, wait_for
from tests.support.shop import assert_shop_results, messages_of, shop_config, shop_units

UNITS = shop_units(2000)
PASSWORD = "hunter2-secret"
SECURE = f"127.0.0.1:{free_port()}"


@pytest.fixture(scope="module")
def node(tmp_path_factory):
    try:
        kafka_jars()
    except NoBroker as reason:
        pytest.skip(f"no local Kafka: {reason}")
    folder = tmp_path_factory.mktemp("secure")
    write_certificate(folder)
    login, listener = "org.apache.kafka.common.security", "listener.name.sasl_ssl"
    properties = {
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": folder / "both.pem",
        "sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-512",
        f"{listener}.plain.sasl.jaas.config": (
            f'{login}.plain.PlainLoginModule required user_app="{PASSWORD}";'
        ),
        f"{listener}.scram-sha-512.sasl.jaas.config": f"{login}.scram.ScramLoginModule required;",
        "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
        "super.users": "User:ANONYMOUS",
    }
    scram = ["--add-scram", f"SCRAM-SHA-512=[name=app,password={PASSWORD}]"]
    with LocalBroker(
        folder, extra_listeners=[f"SASL_SSL://{SECURE}"], format_arguments=scram, **properties
    ) as node:
        yield node


@pytest.fixture
def rig(node, tmp_path):
    with Rig(node.address, tmp_path) as rig:
        rig.create()
        rig.send(messages_of(UNITS[:1000]))
        yield rig


def secure_config(node, **changes):
    kafka = {
        "bootstrap_servers": SECURE,
        "security_protocol": "SASL_SSL",
        "sasl_mechanism": "SCRAM-SHA-512",
        "sasl_plain_username": "app",
        "sasl_plain_password": PASSWORD,
        "ssl_cafile": str(node.directory / "cert.pem"),
    }
    return shop_config() | {"kafka": {key: value for key, value in (kafka | changes).items() if value}}


def grant(rig, kind, name, *operations):
    resource = ResourcePattern(kind, name)
    acls = [
        ACL("User:app", "*", ACLOperation[operation], ACLPermissionType.ALLOW, resource)
        for operation in operations
    ]
    assert not rig.admin.create_acls(acls)["failed"]


def grant_what_the_manual_lists(rig):
    grant(rig, ResourceType.TOPIC, rig.topic, "READ")
    grant(rig, ResourceType.GROUP, rig.name, "READ")
    for suffix in ("shards", "results"):
        grant(rig, ResourceType.TOPIC, f"{rig.name}.{suffix}", "READ", "WRITE", "CREATE")
    grant(rig, ResourceType.TOPIC, f"{rig.name}.rejected", "WRITE", "CREATE")


@pytest.mark.parametrize("mechanism", ["SCRAM-SHA-512", "PLAIN"])
def test_tls_with_a_login_and_the_least_permissions(node, rig, mechanism):
    grant_what_the_manual_lists(rig)
    worker = rig.start(secure_config(node, sasl_mechanism=mechanism))
    worker.get("/readyz")
    assert_shop_results(rig.settled(1000), UNITS[:1000])
    shown = [worker.get(path)[1] for path in ("/", "/metrics", "/api/results", "/page/view")]
    assert worker.stop() == 0
    assert PASSWORD not in f"{worker.log}{shown}{rig.table('shards')}"


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"sasl_plain_password": "wrong-secret"}, "refused the login of 'app'"),
        ({"sasl_plain_password": "wrong-secret", "sasl_mechanism": "PLAIN"}, "refused the login of 'app'"),
        ({"ssl_cafile": None}, "CERTIFICATE_VERIFY_FAILED"),
        ({"ssl_cafile": "/no/such.pem"}, "kafka.ssl_cafile"),
        ({}, "denied access"),
    ],
)
def test_a_refusal_ends_the_start_with_its_cause(node, rig, cli, changes, cause):
    outcome = cli("run", "-c", rig.config_file(secure_config(node, **changes)), "--listen", "127.0.0.1:0")
    assert outcome.status in (1, 2)
    assert cause in outcome.err
    assert "-secret" not in outcome.err


def test_a_refused_login_is_named_even_when_it_arrives_with_the_hang_up(node, rig, cli, monkeypatch):
    receive = KafkaSSLTransport._sock_recv

    def receive_late(transport):
        time.sleep(0.4)
        return receive(transport)

    monkeypatch.setattr(KafkaSSLTransport, "_sock_recv", receive_late)
    path = rig.config_file(secure_config(node, sasl_plain_password="wrong", sasl_mechanism="PLAIN"))
    assert "refused the login" in cli("run", "-c", path, "--listen", "127.0.0.1:0").err


def test_check_names_each_permission_that_is_lacking(node, rig, cli):
    path = rig.config_file(secure_config(node))
    grant(rig, ResourceType.TOPIC, rig.topic, "READ")
    problems = [line for line in cli("check", "-c", path).out.splitlines() if line.startswith("PROBLEM")]
    assert len(problems) == 4
    assert "Consumer group" in problems[-1]
    grant_what_the_manual_lists(rig)
    assert wait_for(lambda: cli("check", "-c", path).status == 0, seconds=10)


def test_while_the_broker_is_down_it_serves_its_last_results_and_then_recovers(node, rig):
    worker = rig.start(shop_config())
    rig.settled(1000)
    wait_for(lambda: units_in(json.loads(worker.get("/api/results")[1])) == 1000)
    node.kill()
    try:
        wait_for(lambda: worker.get("/readyz")[0] == 503 and "Starting again" in worker.log)
        assert worker.get("/healthz")[0] == 200
        assert_shop_results(json.loads(worker.get("/api/results")[1]), UNITS[:1000])
        assert worker.series("cuped_units") == {}  # another worker may be the publisher by now
    finally:
        node.start()
    wait_for(lambda: worker.get("/readyz")[0] == 200)
    rig.send(messages_of(UNITS[1000:]))
    assert_shop_results(rig.settled(2000), UNITS)
    assert "Traceback" not in worker.log


def test_a_sender_that_is_closed_while_the_broker_hangs_leaves_no_thread(node, rig):
    threads = set(threading.enumerate())
    sender = Sender(Clients(Kafka(bootstrap_servers=node.address)))
    sender.send(rig.topic, 0, None, b"{}")
    sender.confirm()
    node.process.send_signal(signal.SIGSTOP)
    try:
        sender.send(rig.topic, 0, None, b"{}")
        sender.close()
        wait_for(lambda: set(threading.enumerate()) <= threads, 10)
    finally:
        node.process.send_signal(signal.SIGCONT)


def test_a_log_that_lost_its_end_is_a_gap_even_when_it_has_grown_back(node, rig):
    """As after a power cut, or an unclean election: other rows now stand at offsets that were counted."""
    intact = f"{rig.name}-intact"
    rig.create(topic=intact)
    rig.send(messages_of(UNITS[:1000]), intact)
    cases = {"fast": (rig.topic, True), "plain": (rig.topic, False), "intact": (intact, True)}
    configs = {
        case: shop_config() | {"kafka": {"name": f"{rig.name}-{case}", "topics": [topic], "fast_path": fast}}
        for case, (topic, fast) in cases.items()
    }
    for config in configs.values():
        rig.catch_up(config)
    node.kill()
    try:
        (segment,) = (node.directory / "data" / f"{rig.topic}-0").glob("*.log")
        os.truncate(segment, segment.stat().st_size // 2)
    finally:
        node.start()
    for topic in (rig.topic, intact):
        rig.send(messages_of(UNITS[1000:]), topic)
    assert 1000 < sum(rig.ends().values()) < 2000
    for case, config in configs.items():
        rig.catch_up(config)
        health = one(rig.live_status.records.values(), "health")
        assert health["complete"] == (case == "intact"), case
        is_warned_of = any("lost the end of partition 0" in warning for warning in health["warnings"])
        assert is_warned_of == (case != "intact")


def test_a_killed_broker_comes_back_with_its_address_and_data(node, rig):
    kept = f"{rig.name}-kept"
    rig.create(2, kept)
    with closing(rig.producer()) as producer:
        producer.send(kept, b"before the crash", partition=1).get(30)
    node.kill()
    node.start()
    options = {"auto_offset_reset": "earliest", "consumer_timeout_ms": 30_000}
    with closing(KafkaConsumer(bootstrap_servers=node.address, **options)) as consumer:
        consumer.assign([TopicPartition(kept, 1)])
        assert next(consumer).value == b"before the crash"
