"""The page in a real Chromium."""

import re
import time
import tomllib
from contextlib import ExitStack
from datetime import UTC, datetime

import numpy as np
import pytest
from msgspec.structs import replace
from selenium.webdriver import Keys
from selenium.webdriver.support.select import Select

from cuped_stream.web.server import serving
from tests.support.accidents import RAMP, REVENUE, events_config, rows_config, sooner
from tests.support.browser import chromium, console_errors, resize, text_of
from tests.support.live_status import HOSTILE, FedStatus
from tests.support.reference import split_sample
from tests.support.service import wait_for
from tests.support.shop import COVARIATES, messages_of, shop_config, shop_units

METRIC = {"value": "revenue", "covariates": COVARIATES, "guardrail": 0.02}
UNITS = shop_units(12_000, lifts=(0, 0.15, -0.2))


@pytest.fixture(scope="module")
def _chromium():
    with chromium() as browser:
        yield browser


@pytest.fixture
def browser(_chromium):
    _chromium.get("about:blank")
    console_errors(_chromium)
    resize(_chromium, 1280, 900)
    return _chromium


def shows(browser, words, selector="body"):
    return wait_for(lambda: words in text_of(browser, selector), seconds=30)


def test_it_updates_in_place_shows_an_alert_and_notices_a_lost_service(browser):
    live_status = FedStatus(shop_config({"revenue": METRIC}, segments=["country"], target_lift=0.02))
    with ExitStack() as stack:
        url = stack.enter_context(serving("127.0.0.1:0", live_status))
        browser.get(url)
        shows(browser, "No results yet")
        live_status.feed(UNITS[:600])
        shows(browser, "600 units")
        assert "Alert" not in text_of(browser)
        browser.execute_script("document.querySelector('details').open = true")
        live_status.feed(UNITS[600:])
        shows(browser, "Alert: Harm")
        lift = split_sample(UNITS, "arm", "control", "revenue", COVARIATES)["b"].lift
        assert all(words in text_of(browser, ".row.better") for words in ("▲ Better", f"{lift:+.1%}"))
        assert all(words in text_of(browser, ".decision.better") for words in ("▲ Ship", f"{lift:+.1%}"))
        assert "▼ Roll back" in text_of(browser, ".decision.worse")
        assert browser.execute_script("return document.querySelector('details').open")
        assert browser.execute_script("return document.querySelector('#chart').data[4].x") == [600, 12_000]
        assert browser.execute_script("return document.querySelector('#chart').offsetHeight") == 300
        loaded = browser.execute_script(
            "return performance.getEntriesByType('resource').map(resource => resource.name)"
        )
        assert all(name.startswith(url) for name in loaded)
        assert console_errors(browser) == []
        live_status.trouble = "Cannot reach Kafka."
        shows(browser, "Cannot reach Kafka.", "#banner")
    shows(browser, "The service does not answer", "#banner")
    assert "12,000 units" in text_of(browser)


def test_trouble_comes_first_and_it_fits_a_phone(browser):
    config = shop_config({"revenue": METRIC}, {"experiment": "test"})
    config["experiments"] = {f"test {index}": config["experiments"]["shop"] for index in range(50)}
    live_status = FedStatus(config)
    live_status.feed(
        shop_units(25_000, lifts=(0, 0, 0)).assign(test=np.resize(list(config["experiments"]), 25_000))
    )
    live_status.feed(shop_units(9000, seed=1, lifts=(0, 0, -0.3)).assign(test="test 37"))
    key = b'["health","test 3"]'
    live_status.records[key] = replace(live_status.records[key], final=True)
    resize(browser, 360, 700)
    with serving("127.0.0.1:0", live_status) as url:
        browser.get(url)
        shows(browser, "49 live, 1 final", "#count")
        last = browser.execute_script("return document.querySelector('nav a:last-child').textContent")
        assert last.startswith("test 3Final")
        assert all(
            words in text_of(browser, "nav a") for words in ("test 37", "Live", "Roll back: c", "Harm")
        )
        browser.find_element("id", "search").send_keys("roll BACK")
        shows(browser, "1 of 50 match", "#count")
        browser.find_element("id", "search").send_keys(Keys.BACKSPACE * 9, "test 8")
        shows(browser, "5 of 50 match", "#count")
        assert browser.execute_script("return document.documentElement.scrollWidth") <= 360
        browser.execute_script("document.querySelector('a[href=\"#test%208\"]').click()")
        shows(browser, "test 8", "h1")
        assert browser.execute_script("return document.documentElement.scrollWidth") <= 360
        assert console_errors(browser) == []


def test_the_lift_over_time_marks_phases_and_alerts_and_the_notice_has_todays_figure(browser):
    start = int(time.time()) - 4000
    weights = {"control": 2, "b": 1, "c": 1}
    phases = [
        {"start": datetime.fromtimestamp(start + seconds, UTC), "arms": weights} for seconds in (0, 2000)
    ]
    metric = {"value": "revenue", "guardrail": 0.02}
    live_status = FedStatus(shop_config({"revenue": metric}, {"time": "at"}, arms=None, phases=phases))
    for part, lift in enumerate((-0.6, -0.1, -0.1, -0.1), 1):
        live_status.feed(
            shop_units(3000, part, (0, 0, lift)).assign(at=start + 1000 * part - np.arange(3000) % 2 - 1)
        )
    with serving("127.0.0.1:0", live_status) as url:
        browser.get(url)
        shows(browser, "Now, after", ".notice")
        then, now = map(float, re.findall(r"−([\d.]+)%", text_of(browser, ".notice")))
        assert then > 50 > 30 > now
        assert f"−{now}%" in text_of(browser, ".row.worse .figure")
        chart = "document.querySelector('#chart')"
        marks = browser.execute_script(f"return {chart}.layout.annotations.map(mark => [mark.text, mark.x])")
        assert [text for text, _ in marks] == ["Phase 2", "⚠ Harm: c"]
        assert marks[0][1] == f"{phases[1]['start']:%FT%T}.000"
        assert browser.execute_script(f"return {chart}.data[4].x.length") == 4
        assert "CUPED" not in text_of(browser)
        Select(browser.find_element("id", "axis")).select_by_value("units")
        wait_for(
            lambda: browser.execute_script(f"return {chart}.data[4].x") == [3000, 6000, 9000, 12_000], 10
        )
        assert console_errors(browser) == []


def test_hostile_names_stay_text_live_and_in_the_saved_file(browser, cli, config_file, tmp_path):
    rows = UNITS.astype(object).replace({"c": f"{HOSTILE}\ud800", "DE": HOSTILE})
    config = shop_config({HOSTILE: METRIC}, segments=["country"], arms=None)
    config["experiments"] = {HOSTILE: config["experiments"]["shop"]}
    live_status = FedStatus(config)
    files = [tmp_path / "a.jsonl", tmp_path / "b.jsonl"]
    for path, part in zip(files, (rows[:3000], rows[3000:]), strict=True):
        live_status.feed(part)
        path.write_bytes(b"\n".join(messages_of(part)))
    assert cli("analyze", *files, "-c", config_file(config), "--html", tmp_path / "page.html").status == 0
    with serving("127.0.0.1:0", live_status) as url:
        for address in (url, (tmp_path / "page.html").as_uri()):
            browser.get(address)
            shows(browser, "Alert: Harm")
            assert browser.execute_script("return document.querySelector('h1').textContent") == HOSTILE
            legend = browser.execute_script("return document.querySelector('.legendtext').textContent")
            assert legend.startswith('<img src=x onerror="window.pwned=1">')
            assert browser.execute_script("return [window.pwned, document.images.length]") == [None, 0]
            assert console_errors(browser) == []
    assert "Saved" in text_of(browser, "#connection")


def test_it_shows_a_ramp_and_open_windows(browser):
    ramp = FedStatus(rows_config())
    ramp.feed(RAMP)
    with serving("127.0.0.1:0", ramp) as url:
        browser.get(f"{url}#test")
        lines = wait_for(lambda: text_of(browser, ".notice pre"), seconds=30)
        phases = tomllib.loads(lines)["phases"]
        assert [phase["arms"] for phase in phases] == [{"a": 95, "b": 5}, {"a": 50, "b": 50}]
        bars = browser.execute_script("return document.querySelector('#entries').data")
        assert {bar["name"]: sum(bar["y"]) for bar in bars} == RAMP["arm"].value_counts().to_dict()
        assert console_errors(browser) == []
    windowed = FedStatus(events_config({"revenue": REVENUE | {"window": "7d"}}))
    for events in sooner():
        windowed.feed(events)
    with serving("127.0.0.1:0", windowed) as url:
        browser.get(f"{url}#test")
        closed = wait_for(lambda: text_of(browser, ".row.closed"), seconds=30)
        assert "Not sure yet" in closed and "% still open" in closed
