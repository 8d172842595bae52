"""The login and TLS, seen by clients on loopback."""

import socket
import ssl
import subprocess
from base64 import b64encode
from http.client import HTTPSConnection
from urllib.parse import urlsplit

import pytest

from cuped_stream import Config, CupedError
from cuped_stream.config.http import Http
from cuped_stream.web.access import Access
from cuped_stream.web.server import serving
from tests.support.live_status import FedStatus
from tests.support.shop import shop_config, shop_units

LOGIN = {"username": "team", "password": "sésame: open"}


def certificate(folder):
    files = {"ssl_certfile": str(folder / "cert.pem"), "ssl_keyfile": str(folder / "key.pem")}
    command = "openssl req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256 -subj /CN=page"
    options = [
        "-addext",
        "subjectAltName=IP:127.0.0.1",
        "-out",
        files["ssl_certfile"],
        "-keyout",
        files["ssl_keyfile"],
    ]
    subprocess.run([*command.split(), *options], check=True, capture_output=True)
    return files


@pytest.fixture
def url(tmp_path):
    live_status = FedStatus(shop_config())
    live_status.feed(shop_units(6000, lifts=(0, 0.3, 0)))
    with serving("127.0.0.1:0", live_status, Http(**LOGIN, **certificate(tmp_path))) as url:
        yield url


def status_of(url, path, context, login=None, method="GET"):
    connection = HTTPSConnection(urlsplit(url).netloc, timeout=5, context=context)
    connection.request(
        method,
        path,
        headers={"Authorization": f"Basic {b64encode(login.encode()).decode()}"} if login else {},
    )
    reply = connection.getresponse()
    assert (reply.status == 401) == ("WWW-Authenticate" in reply.headers)
    return reply.status


def test_all_but_the_probes_needs_the_login_and_a_stalled_handshake_holds_up_nobody(url, tmp_path):
    context = ssl.create_default_context(cafile=tmp_path / "cert.pem")
    with socket.create_connection(("127.0.0.1", urlsplit(url).port)):
        assert [status_of(url, path, context) for path in ("/healthz", "/readyz")] == [200, 200]
        for path in ("/", "/metrics", "/api/results", "/api/decisions/shop/b", "/page/view", "/page/app.js"):
            logins = (None, "team:", "team:sésame", "other:sésame: open", "team:sésame: open")
            assert [status_of(url, path, context, login) for login in logins] == [401, 401, 401, 401, 200]
        assert status_of(url, "/api/decisions/shop/b", context, method="POST") == 401


def test_a_renewed_certificate_is_taken_up_and_a_broken_one_is_not(url, tmp_path, caplog):
    certificate(tmp_path)
    context = ssl.create_default_context(cafile=tmp_path / "cert.pem")
    assert status_of(url, "/readyz", context) == 200
    (tmp_path / "key.pem").write_text("half written")
    assert status_of(url, "/readyz", context) == 200
    assert "last good certificate" in caplog.text


def test_the_gate_logs_in_and_checks_the_certificate(url, cli, tmp_path, monkeypatch):
    gate = ("gate", "shop", "b", "--url", url)
    assert "is not trusted" in cli(*gate).err
    gate += ("--cafile", tmp_path / "cert.pem")
    refused = cli(*gate)
    assert refused.status == 2
    assert refused.err == (
        f"cuped-stream: {urlsplit(url).netloc} refuses the login. "
        "Set CUPED_HTTP__USERNAME and CUPED_HTTP__PASSWORD.\n"
    )
    for key, value in LOGIN.items():
        monkeypatch.setenv(f"CUPED_HTTP__{key.upper()}", value)
    assert cli(*gate).status == 0


def test_the_service_takes_its_login_from_the_environment_and_never_logs_it(rig, monkeypatch):
    monkeypatch.setenv("CUPED_HTTP__PASSWORD", "hunter2")
    rig.create()
    worker = rig.start(shop_config() | {"http": {"username": "team"}})
    assert [worker.get(path)[0] for path in ("/api/results", "/healthz")] == [401, 200]
    assert "hunter2" not in worker.log


def test_an_open_address_is_warned_of(tmp_path):
    """Nothing here listens: the warning is asked for by address."""
    assert [Access(Http()).warning(address) for address in ("127.0.0.1", "::1")] == [None, None]
    assert "no login" in Access(Http()).warning("0.0.0.0")
    assert "unencrypted" in Access(Http(**LOGIN)).warning("::")
    assert Access(Http(**LOGIN, **certificate(tmp_path))).warning("0.0.0.0") is None


def test_run_logs_that_warning(rig, cli, monkeypatch):
    monkeypatch.setattr(Access, "warning", lambda _, address: f"Open on {address}.")
    rig.create()
    outcome = cli("run", "-c", rig.config_file(shop_config()), "--until-caught-up", "--listen", "127.0.0.1:0")
    assert "WARNING Open on 127.0.0.1." in outcome.err


@pytest.mark.parametrize(
    ("http", "words"),
    [
        ({"username": "team"}, "both username and password"),
        ({"username": "", "password": ""}, "neither may be empty"),
        ({"username": "a:b", "password": "hunter2"}, "colon"),
        ({"ssl_keyfile": "key.pem"}, "ssl_certfile"),
        ({"ssl_certfile": "absent.pem", "ssl_password": "hunter2"}, "cannot be loaded"),
    ],
)
def test_half_a_setting_is_refused(http, words):
    with pytest.raises(CupedError, match=words) as caught:
        Access(Config.from_dict(shop_config() | {"http": http}).http)
    assert "hunter2" not in str(caught.value)
