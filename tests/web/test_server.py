import json
import shutil
import socket
import subprocess
from contextlib import ExitStack
from http.client import HTTPConnection
from urllib.parse import urlsplit

import pytest

from cuped_stream import Config
from cuped_stream.web.server import serving
from tests.support.live_status import HOSTILE, FedStatus
from tests.support.reference import split_sample
from tests.support.service import http_get, samples_of
from tests.support.shop import shop_config, shop_units

UNITS = shop_units(3000, lifts=(0, 0, -0.5))
ARM = f"{HOSTILE}\\ud800"


@pytest.fixture
def live_status():
    live_status = FedStatus(
        shop_config({"revenue": {"value": "revenue", "guardrail": 0}}, arms=None, segments=["country"])
    )
    live_status.feed(UNITS.astype(object).replace({"c": f"{HOSTILE}\ud800"}))
    return live_status


@pytest.fixture
def url(live_status):
    with serving("127.0.0.1:0", live_status) as url:
        yield url


def test_a_scrape_carries_the_references_numbers_under_hostile_names(url):
    _, text = http_get(f"{url}metrics")
    expected = split_sample(UNITS, "arm", "control", "revenue")
    effects = {(ARM, "shop", "revenue"): expected["c"].effect, ("b", "shop", "revenue"): expected["b"].effect}
    assert samples_of(text, "cuped_effect") == pytest.approx(effects, rel=1e-9)
    assert samples_of(text, "cuped_alert") == {(ARM, "shop", "harm", "revenue"): 1}
    if not shutil.which("promtool"):
        pytest.skip("promtool is not installed")
    checked = subprocess.run(["promtool", "check", "metrics"], input=text, text=True, capture_output=True)
    assert (checked.returncode, checked.stderr) == (0, "")


def test_only_a_publisher_that_is_awake_exports_results(live_status, url):
    assert samples_of(http_get(f"{url}metrics")[1], "cuped_units")
    for is_publisher, silent_seconds in ((False, 0), (True, 11)):
        live_status.is_publisher, live_status.silent_seconds = is_publisher, silent_seconds
        assert samples_of(http_get(f"{url}metrics")[1], "cuped_units") == {}
        assert len(json.loads(http_get(f"{url}api/results")[1])) == len(live_status.records)
    assert [http_get(url + path)[0] for path in ("healthz", "readyz")] == [200, 503]
    live_status.silent_seconds = 1000
    assert http_get(f"{url}healthz")[0] == 503


def test_it_only_reads_serves_no_other_file_and_defaults_to_loopback(url):
    def status(method, path):
        connection = HTTPConnection(urlsplit(url).netloc, timeout=10)
        connection.request(method, path)
        return connection.getresponse().status

    assert [status(method, "/api/results") for method in ("POST", "DELETE", "HEAD")] == [405, 405, 200]
    assert [status("GET", path) for path in ("/page/../server.py", "/page/index.html")] == [404, 404]
    assert Config.from_dict(shop_config()).http.listen.startswith("127.0.0.1:")


def test_slow_clients_hold_up_no_other(url):
    with ExitStack() as stack:
        for request in (b"GET / HT", b"GET /page/plotly.min.js HTTP/1.0\r\n\r\n") * 5:
            stack.enter_context(socket.create_connection(("127.0.0.1", urlsplit(url).port))).sendall(request)
        assert http_get(f"{url}healthz") == (200, "ok\n")
