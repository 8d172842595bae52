"""What the page and the series show of a ramp and of open windows."""

import tomllib

import pytest

from cuped_stream.web.exposition import exposition
from cuped_stream.web.server import serving
from tests.support.accidents import RAMP, REVENUE, events_config, rows_config, sooner
from tests.support.browser import chromium, console_errors, text_of
from tests.support.live_status import FedStatus
from tests.support.service import samples_of, wait_for


def fed(config, *parts):
    live_status = FedStatus(config)
    for part in parts:
        live_status.feed(part)
    return live_status


WINDOWED = events_config({"revenue": REVENUE | {"window": "7d"}})


def test_the_page():
    with chromium() as browser:
        with serving("127.0.0.1:0", fed(rows_config(), RAMP)) as url:
            browser.get(f"{url}#test")
            lines = wait_for(lambda: text_of(browser, ".notice pre"), seconds=30)
            assert [phase["arms"] for phase in tomllib.loads(lines)["phases"]] == [
                {"a": 95, "b": 5},
                {"a": 50, "b": 50},
            ]
            bars = browser.execute_script("return document.querySelector('#entries').data")
            assert {bar["name"]: sum(bar["y"]) for bar in bars} == RAMP["arm"].value_counts().to_dict()
            assert console_errors(browser) == []
        with serving("127.0.0.1:0", fed(WINDOWED, *sooner())) as url:
            browser.get(f"{url}#test")
            closed = wait_for(lambda: text_of(browser, ".row.closed"), seconds=30)
            assert "Not sure yet" in closed and "% still open" in closed


def test_the_series():
    text = exposition(fed(WINDOWED, *sooner())).decode()
    key = ("b", "test", "revenue")
    assert samples_of(text, "cuped_open_share")[key] == pytest.approx(0.7, abs=0.02)
    assert (samples_of(text, "cuped_verdict")[key], samples_of(text, "cuped_closed_verdict")[key]) == (1, 0)
    for mute, marked in (([], "cuped_alert_suspect"), (["allocation_changed"], "cuped_alert_muted")):
        text = exposition(fed(rows_config(mute=mute), RAMP)).decode()
        for name in ("cuped_alert_suspect", "cuped_alert_muted"):
            assert sum(samples_of(text, name).values()) == (1 if name == marked else 0)
