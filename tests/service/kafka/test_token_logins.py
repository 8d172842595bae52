"""A real broker with logins by token and by ticket, as managed clusters have."""

import base64
import logging
import socket
import ssl
import sys
import threading
from contextlib import ExitStack, closing, suppress

import pytest
from kafka import KafkaAdminClient, errors

from cuped_stream.config.kafka import Kafka
from cuped_stream.errors import BrokerError, RegistryError
from cuped_stream.service.kafka.clients import Clients
from cuped_stream.service.kafka.connecting import CredentialsError
from cuped_stream.service.kafka.login import login_options
from cuped_stream.service.kafka.tokens import MskTokens, aws_region
from tests.support.broker import LocalBroker, free_port
from tests.support.decoding import decode, numbers, record
from tests.support.identity import (
    REALM,
    TokenServer,
    has_kerberos,
    kerberos_realm,
    role_server,
    serving_tls,
    write_lax_certificate,
)
from tests.support.managed import compile_plugin, run_once
from tests.support.registry import MockRegistry
from tests.support.service import Rig, wait_for
from tests.support.shop import assert_shop_results, messages_of, shop_config, shop_units

UNITS = shop_units(2000)
LISTENERS = {name: f"127.0.0.1:{free_port()}" for name in ("OAUTH", "IAM", "KERBEROS")}
AWS_SECRET, REGION = "made-up-aws-secret", "eu-north-1"
OAUTH = "org.apache.kafka.common.security.oauthbearer"


@pytest.fixture(scope="module")
def node(tmp_path_factory):
    folder = compile_plugin(tmp_path_factory.mktemp("logins"), "IamValidator")
    write_lax_certificate(folder)
    with ExitStack() as stack:
        tokens = stack.enter_context(TokenServer(folder))
        module = f'{OAUTH}.OAuthBearerLoginModule required unsecuredLoginStringClaim_sub="broker"'
        protocols = "CONTROLLER:PLAINTEXT,PLAINTEXT:PLAINTEXT,OAUTH:SASL_PLAINTEXT,IAM:SASL_SSL"
        properties = {
            "listener.security.protocol.map": f"{protocols},KERBEROS:SASL_PLAINTEXT",
            "ssl.keystore.type": "PEM",
            "ssl.keystore.location": folder / "both.pem",
            "sasl.enabled.mechanisms": "OAUTHBEARER",
            "connections.max.reauth.ms": 3_600_000,  # a session then ends with its token
            "sasl.oauthbearer.jwks.endpoint.url": tokens.url,
            "sasl.oauthbearer.expected.audience": "kafka",
            "sasl.oauthbearer.expected.issuer": "test",
            "sasl.oauthbearer.clock.skew.seconds": 0,
            "listener.name.oauth.oauthbearer.sasl.jaas.config": f"{module};",
            "listener.name.oauth.oauthbearer.sasl.server.callback.handler.class": (
                f"{OAUTH}.OAuthBearerValidatorCallbackHandler"
            ),
            "listener.name.iam.oauthbearer.sasl.jaas.config": (
                f'{module} region="{REGION}" secret="{AWS_SECRET}";'
            ),
            "listener.name.iam.oauthbearer.sasl.server.callback.handler.class": "IamValidator",
            "listener.name.kerberos.sasl.enabled.mechanisms": "GSSAPI",
            "listener.name.kerberos.gssapi.sasl.jaas.config": (
                "com.sun.security.auth.module.Krb5LoginModule required useKeyTab=true storeKey=true "
                f'keyTab="{folder}/kafka.keytab" principal="kafka/127.0.0.1@{REALM}" serviceName="kafka";'
            ),
        }
        if has_kerberos():
            stack.enter_context(kerberos_realm(folder))
        listeners = [
            f"{name}://{at}" for name, at in LISTENERS.items() if name != "KERBEROS" or has_kerberos()
        ]
        options = [
            f"-Dorg.apache.kafka.sasl.oauthbearer.allowed.urls={tokens.url}",
            f"-Djava.security.krb5.conf={folder}/krb5.conf",
        ]
        node = LocalBroker(
            folder, extra_listeners=listeners, classes=[folder], java_options=options, **properties
        )
        node.tokens = tokens
        yield stack.enter_context(node)


@pytest.fixture
def rig(node, tmp_path):
    node.tokens.reset()
    with Rig(node.address, tmp_path) as rig:
        rig.create()
        rig.send(messages_of(UNITS[:1000]))
        yield rig


def login(listener, mechanism, **keys):
    kafka = {"bootstrap_servers": LISTENERS[listener], "security_protocol": "SASL_PLAINTEXT"}
    return shop_config() | {"kafka": kafka | {"sasl_mechanism": mechanism} | keys}


def oauth(node, **changes):
    keys = {
        "sasl_oauth_token_url": f"{node.tokens.url}/token",
        "sasl_oauth_client_id": TokenServer.CLIENT,
        "sasl_oauth_client_secret": TokenServer.SECRET,
        "sasl_oauth_scope": "read write",
        "sasl_oauth_extensions": {"logicalCluster": "lkc-1"},
    }
    return login("OAUTH", "OAUTHBEARER", **keys | changes)


def test_oauth_tokens_are_renewed_while_it_runs_and_an_outage_is_waited_out(node, rig, monkeypatch):
    tokens = node.tokens
    tokens.seconds = 4
    monkeypatch.setenv("CUPED_KAFKA__SASL_OAUTH_CLIENT_SECRET", TokenServer.SECRET)
    worker = rig.start(oauth(node, sasl_oauth_client_secret="overridden"))
    rig.settled(1000)
    wait_for(lambda: len(tokens.issued) >= 3)  # the first has expired by then
    rig.send(messages_of(UNITS[1000:1500]))
    rig.settled(1500)
    assert "Starting again" not in worker.log
    assert tokens.forms[0] == {"grant_type": ["client_credentials"], "scope": ["read write"]}
    tokens.reply = (503, "<html>")
    wait_for(lambda: "answered 503" in worker.get("/readyz")[1])
    tokens.reply = None
    rig.send(messages_of(UNITS[1500:]))
    assert_shop_results(rig.settled(2000), UNITS)
    shown = [worker.get(path)[1] for path in ("/", "/metrics", "/api/results", "/page/view")]
    assert worker.stop() == 0
    for secret in ("oauth-secret", "Traceback", *tokens.issued):
        assert secret not in f"{worker.log}{shown}{rig.table('shards')}"


@pytest.mark.parametrize(
    ("server", "changes", "cause"),
    [
        ({}, {"sasl_oauth_client_secret": "wrong-secret"}, "answered 401 (invalid_client: *** is wrong)"),
        (
            {"audience": "another"},
            {},
            "refused the login of client 'app': authentication failed ({\"status\"",
        ),
        ({"reply": (200, "<html>")}, {}, "answered with no access_token"),
        ({"reply": (302, "")}, {}, "answered 302"),
        ({}, {"bootstrap_servers": LISTENERS["KERBEROS"]}, "does not offer OAUTHBEARER"),
    ],
)
def test_a_failed_oauth_login_ends_the_start_with_its_cause(node, rig, cli, server, changes, cause):
    if "bootstrap_servers" in changes and not has_kerberos():
        pytest.skip("no KDC: install krb5-kdc and krb5-admin-server")
    vars(node.tokens).update(server)
    outcome = run_once(cli, rig, oauth(node, **changes))
    assert outcome.status == 1
    assert cause in outcome.err
    assert "-secret" not in outcome.err
    assert len(node.tokens.forms) <= 1


@pytest.fixture
def iam(node, monkeypatch):
    """tests/conftest.py has switched off every other source of AWS credentials."""
    pytest.importorskip("aws_msk_iam_sasl_signer")
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "MADEUPKEY")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", AWS_SECRET)
    monkeypatch.setenv("AWS_REGION", REGION)
    return login(
        "IAM", "AWS_MSK_IAM", security_protocol="SASL_SSL", ssl_cafile=str(node.directory / "ca.pem")
    )


def test_iam_signs_what_an_independent_check_accepts(rig, cli, iam, monkeypatch):
    assert_shop_results(rig.catch_up(iam), UNITS[:1000])
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "wrong-secret")
    outcome = run_once(cli, rig, iam)
    assert "refused the login of this AWS identity" in outcome.err
    assert "access_denied" in outcome.err
    assert "-secret" not in outcome.err


@pytest.mark.parametrize("name", [None, "chosen"])
def test_iam_logs_in_again_under_a_pods_role(iam, monkeypatch, tmp_path, caplog, name):
    caplog.set_level(logging.INFO, "kafka.net.connection")
    monkeypatch.setattr("cuped_stream.service.kafka.tokens._UNSTATED_LIFE_SECONDS", 1)
    (tmp_path / "token").write_text("made-up")
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.setenv("AWS_WEB_IDENTITY_TOKEN_FILE", str(tmp_path / "token"))
    monkeypatch.setenv("AWS_ROLE_ARN", "arn:aws:iam::000000000000:role/made-up")
    if name:
        monkeypatch.setenv("AWS_ROLE_SESSION_NAME", name)
    with role_server(AWS_SECRET) as (url, sessions):
        monkeypatch.setenv("AWS_ENDPOINT_URL", url)
        with closing(Clients(Kafka(**iam["kafka"])).admin()) as admin:
            admin.list_topics()
            logins, requests = caplog.text.count("Authenticated"), len(sessions)
            wait_for(lambda: caplog.text.count("Authenticated") > logins or "failed" in caplog.text, 10)
    assert "Cannot change principals" not in caplog.text
    assert len(sessions) > requests
    assert set(sessions) == {name or sessions[0]}


def test_iam_takes_up_keys_that_are_replaced(iam, monkeypatch):
    tokens = MskTokens(Kafka(**iam["kafka"]))
    for key in ("FIRSTKEY", "SECONDKEY"):
        monkeypatch.setenv("AWS_ACCESS_KEY_ID", key)
        assert key.encode() in base64.urlsafe_b64decode(tokens.obtain()[0] + "==")


@pytest.fixture
def strict_python(monkeypatch):
    """Any Python then has the default that came with 3.13."""
    create = ssl.create_default_context

    def create_strict(*arguments, **options):
        context = create(*arguments, **options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    monkeypatch.setattr(ssl, "create_default_context", create_strict)


def test_certificates_need_no_authority_key_identifier_but_are_still_checked(node, iam, strict_python):
    tls, authority = serving_tls(node.directory), str(node.directory / "ca.pem")
    with closing(Clients(Kafka(**iam["kafka"])).admin()) as admin:
        assert admin.describe_cluster()["brokers"]

    with MockRegistry(tls=tls) as registry:
        with (
            socket.create_connection(registry.server_address) as connection,
            pytest.raises(ssl.SSLCertVerificationError, match="Missing Authority Key Identifier"),
        ):
            ssl.create_default_context(cafile=authority).wrap_socket(connection, server_hostname="127.0.0.1")
        messages = [registry.register("a", record("Row", y="int")) + b"\x06"]
        assert numbers(decode(messages, "y", url=registry.url, ssl_cafile=authority), "y") == [3]
        with pytest.raises(RegistryError, match="Hostname mismatch"):
            decode(messages, "y", url=registry.url.replace("127.0.0.1", "localhost"), ssl_cafile=authority)

    with TokenServer(node.directory, tls) as server:

        def token(**keys):
            config = oauth(node, sasl_oauth_token_url=server.url, security_protocol="SASL_SSL", **keys)
            return login_options(Kafka(**config["kafka"]))["sasl_oauth_token_provider"].token()

        assert [token(ssl_cafile=authority)] == server.issued
        with pytest.raises(CredentialsError, match="CERTIFICATE_VERIFY_FAILED"):
            token()


def test_iam_says_when_there_are_no_credentials(rig, cli, iam, monkeypatch):
    monkeypatch.setattr("botocore.session.Session.get_credentials", lambda _: None)
    assert "no AWS credentials were found" in run_once(cli, rig, iam).err


@pytest.mark.parametrize(
    ("server", "region"),
    [
        ("boot-abc.c1.kafka-serverless.us-east-2.amazonaws.com:9098", "us-east-2"),
        ("b-1.shop.abc.c2.kafka.cn-north-1.amazonaws.com.cn:9098", "cn-north-1"),
        ("kafka.example.com:9098", REGION),
    ],
)
def test_the_region_is_the_brokers(monkeypatch, server, region):
    monkeypatch.setenv("AWS_REGION", REGION)
    assert aws_region(Kafka(bootstrap_servers=server)) == region


@pytest.mark.parametrize(
    ("mechanism", "module", "extra"),
    [("AWS_MSK_IAM", "aws_msk_iam_sasl_signer", "aws"), ("GSSAPI", "gssapi", "kerberos")],
)
def test_an_absent_extra_is_named(rig, cli, monkeypatch, mechanism, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    outcome = run_once(cli, rig, login("IAM", mechanism, security_protocol="SASL_SSL"))
    assert outcome.status == 2
    assert f"pip install 'cuped-stream[{extra}]'" in outcome.err


def test_kerberos_with_a_keytab(node, rig, cli, monkeypatch, tmp_path):
    pytest.importorskip("gssapi")
    if not has_kerberos():
        pytest.skip("no KDC: install krb5-kdc and krb5-admin-server")
    monkeypatch.setenv("KRB5_CONFIG", str(node.directory / "krb5.conf"))
    monkeypatch.setenv("KRB5CCNAME", str(tmp_path / "tickets"))
    monkeypatch.setenv("KRB5_CLIENT_KTNAME", str(tmp_path / "absent.keytab"))
    config = login("KERBEROS", "GSSAPI")
    assert "No Kerberos credentials available" in run_once(cli, rig, config).err
    monkeypatch.setenv("KRB5_CLIENT_KTNAME", str(node.directory / "app.keytab"))
    assert_shop_results(rig.catch_up(config), UNITS[:1000])
    outcome = run_once(cli, rig, login("KERBEROS", "GSSAPI", sasl_kerberos_service_name="other"))
    assert "not found in Kerberos database" in outcome.err


def relay_that_dies_amid_logins(stack, target, deaths):
    """Return the address of a relay that hangs up on requests with credentials, once for each of `deaths`."""
    server = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
    host, port = target.split(":")

    def frame(source):
        size = source.recv(4, socket.MSG_WAITALL)
        if not size:
            return b""
        return size + source.recv(int.from_bytes(size), socket.MSG_WAITALL)

    def serve():
        with suppress(OSError):
            while True:
                with server.accept()[0] as near, socket.create_connection((host, int(port))) as far:
                    while request := frame(near):
                        if b"Bearer" in request and deaths:
                            deaths.pop()
                            break
                        far.sendall(request)
                        near.sendall(frame(far))

    threading.Thread(target=serve, daemon=True).start()
    stack.callback(server.shutdown, socket.SHUT_RDWR)
    return f"127.0.0.1:{server.getsockname()[1]}"


def test_a_broker_that_dies_amid_a_login_has_not_refused_it(node, rig, monkeypatch):
    deaths = [None] * 2
    address = relay_that_dies_amid_logins(rig, LISTENERS["OAUTH"], deaths)
    clients = Clients(Kafka(**oauth(node, bootstrap_servers=address)["kafka"]))
    with clients.explaining(), closing(clients.admin()) as admin:
        assert rig.topic in admin.list_topics()
    assert not deaths
    deaths += [None] * 1000
    clients._common["bootstrap_timeout_ms"] = 1000
    threads = set(threading.enumerate())
    with pytest.raises(BrokerError, match=r"Cannot reach .*disconnected"), clients.explaining():
        clients.admin()
    assert not [thread for thread in set(threading.enumerate()) - threads if "kafka" in thread.name]


def test_a_host_programs_own_clients_and_logs_are_left_alone(rig, caplog):
    logger = logging.getLogger("kafka")
    assert logger.level == logging.NOTSET
    assert logger.propagate
    keys = {"sasl_mechanism": "PLAIN", "sasl_plain_username": "app", "sasl_plain_password": "wrong"}
    with pytest.raises(errors.KafkaTimeoutError):  # as kafka-python does by itself
        KafkaAdminClient(
            bootstrap_servers=LISTENERS["OAUTH"],
            security_protocol="SASL_PLAINTEXT",
            bootstrap_timeout_ms=500,
            **keys,
        )
    assert "Bootstrap connection to" in caplog.text
