"""The ways in which a machine asks for a decision: the route, the series and the gate."""

import json
import threading
from http.client import HTTPConnection
from urllib.parse import urlsplit

import pytest
from msgspec.structs import replace

from cuped_stream.cli.commands import gate as gate_command
from cuped_stream.records import Decision
from cuped_stream.web.server import serving
from tests.support.live_status import FedStatus
from tests.support.processes import free_port
from tests.support.service import http_get, samples_of
from tests.support.shop import shop_config, shop_units

ARM, KEY = "b/2 é?", b'["health","shop"]'


@pytest.fixture
def live_status():
    live_status = FedStatus(shop_config(arms=None))
    live_status.feed(shop_units(6000, lifts=(0, 0.3, 0)).replace({"b": ARM}))
    return live_status


@pytest.fixture
def url(live_status, monkeypatch):
    monkeypatch.setattr(gate_command, "_PAUSE_SECONDS", 0.02)
    with serving("127.0.0.1:0", live_status) as url:
        yield url


def decide(live_status, decision, harm=False, **fields):
    health = replace(
        live_status.records[KEY], decisions={ARM: Decision(decision, ("Because.",), harm)}, **fields
    )
    live_status.records = live_status.records | {KEY: health}


@pytest.mark.parametrize(
    ("decision", "fields", "status"),
    [
        ("ship", {}, 0),
        ("roll_back", {}, 3),
        ("roll_back", {"caught_up": False}, 3),
        ("investigate", {"harm": True}, 3),
        ("investigate", {}, 4),
        ("no_difference", {}, 5),
        ("inconclusive", {}, 6),
        ("keep_running", {}, 7),
        ("keep_running", {"caught_up": False}, 1),
        ("investigate", {"caught_up": False}, 1),
        ("keep_running", {"units": {ARM: 0}}, 1),
    ],
)
def test_each_decision_has_its_status(cli, live_status, url, decision, fields, status):
    decide(live_status, decision, **fields)
    outcome = cli("gate", "shop", ARM, "--url", url, "--seconds", 0)
    assert outcome.status == status
    assert outcome.out == ("" if status == 1 else f"{decision}: arm {ARM!r} of 'shop'\n  Because.\n")


def test_it_waits_while_the_results_may_be_stale(cli, live_status, url):
    assert samples_of(http_get(f"{url}metrics")[1], "cuped_decision")[ARM, "ship", "shop"] == 1
    live_status.trouble = "Cannot reach Kafka."
    assert samples_of(http_get(f"{url}metrics")[1], "cuped_decision") == {}
    assert cli("gate", "shop", ARM, "--url", url, "--seconds", 0).status == 1
    threading.Timer(1, setattr, (live_status, "trouble", None)).start()
    outcome = cli("gate", "shop", ARM, "--url", url, "--json")
    assert "Waiting. The results may be stale. Cannot reach Kafka." in outcome.err
    assert [record["decision"] for record in outcome.records] == ["ship"]


def test_what_cannot_be_asked_says_why(cli, url):
    for arguments, status, words in [
        (("shp", "c", "--url", url), 1, "Did you mean 'shop'?"),
        (("shop", "control", "--url", url), 1, f"There is one on: {ARM}, c."),
        (("shop", "c", "--url", f"{url}elsewhere"), 1, "status 404 and no decision"),
        (("shop", "c", "--url", f"http://127.0.0.1:{free_port()}"), 1, "does not answer"),
        (("shop", "c", "--url", url.replace("//", "//team:hunter2@")), 2, "A login goes in"),
        (("shop", "c", "--url", urlsplit(url).netloc), 2, "such as https://"),
    ]:
        outcome = cli("gate", *arguments, "--seconds", 0)
        assert outcome.status == status, outcome
        assert words in outcome.err
        assert "hunter2" not in outcome.err


def test_a_webhook_gets_a_success_only_for_the_decision_that_it_requires(url):
    def post(path):
        connection = HTTPConnection(urlsplit(url).netloc, timeout=10)
        connection.request(
            "POST", f"/api/decisions/{path}", json.dumps({"name": "canary", "phase": "Progressing"})
        )
        return connection.getresponse().status

    paths = (
        "shop/b%2F2%20%C3%A9%3F?require=ship",
        "shop/c?require=ship",
        "shop/c",
        "shop/c?require=shp",
        "shop",
    )
    assert list(map(post, paths)) == [200, 409, 200, 400, 404]
    assert post("shop/c?require=") == 400
