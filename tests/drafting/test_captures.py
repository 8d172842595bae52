"""Drafts and the example configs on what the vendors' SDKs sent. The README beside it says how it was taken.

The right arms are those that each SDK returned to its caller, and the right revenue is the story's.
"""

import json
from pathlib import Path

import pandas as pd
import pytest

from tests.drafting.drafts import EXAMPLES, START, Tried, lines_of
from tests.support.reference import select
from tests.support.sdks.story import FLAGS, VISITORS

CAPTURES = Path(__file__).parents[1] / "samples" / "sdks"
CAPTURED = json.loads((CAPTURES / "captured.json").read_text())
LATER = "2100-01-01T00:00:00Z"


def messages_of(sdk):
    return list(map(json.loads, (CAPTURES / f"{sdk}.jsonl").read_text().splitlines()))


def assert_the_story(result, sdk, flags=FLAGS):
    assert {record["experiment"] for record in select(result.records, "comparison")} == set(flags)
    for flag in flags:
        arms = CAPTURED[sdk]["arms"][flag].split()
        units = pd.DataFrame({"arm": arms, "value": [visitor.revenue for visitor in VISITORS]})
        result.assert_means(units[units["arm"] != "-"], experiment=flag)


def orders():
    for index, visitor in enumerate(VISITORS):
        if visitor.quantity:
            yield {"id": index, "customer_id": visitor.device, "created_at": LATER, "total": visitor.revenue}


def with_device_on_exposures(sdk):
    """As `init` advises. PostHog's alias needs it too, to link the ids."""
    for message in messages_of(sdk):
        if message["event"].startswith("$"):
            anonymous = message.get("distinct_id") or message["properties"]["distinct_id"]
            message["properties"]["$device_id"] = anonymous.removeprefix("$device:")
        elif sdk == "posthog" and message["distinct_id"].startswith("d"):
            message["properties"]["$device_id"] = message["distinct_id"]
        yield message


@pytest.mark.parametrize("sdk", ["segment", "rudderstack", "amplitude", "launchdarkly"])
def test_a_trackers_events_need_no_edit(tried, sdk):
    result = tried(CAPTURES / f"{sdk}.jsonl")
    assert_the_story(result, sdk)
    assert "UNSURE" not in result.said and "ALERT" not in result.said


@pytest.mark.parametrize("sdk", ["unleash", "opentelemetry"])
def test_flags_evaluations_take_their_outcomes_from_another_file(tried, sdk):
    assert "only exposures" in tried(CAPTURES / f"{sdk}.jsonl").said
    result = tried(CAPTURES / f"{sdk}.jsonl", orders=orders())
    assert_the_story(result, sdk)
    assert "UNSURE" not in result.said


def test_spans_with_several_evaluations_and_other_events(tried):
    spans = messages_of("opentelemetry")
    other = {"name": "cache miss", "attributes": {}}
    joined = [
        first | {"events": [other, *first["events"], *second["events"]]}
        for first, second in zip(spans[::2], spans[1::2], strict=True)
    ]
    assert_the_story(tried(spans=joined, orders=orders()), "opentelemetry")


def test_evaluations_as_records_of_their_own(tried):
    events = [event for span in messages_of("opentelemetry") for event in span["events"]]
    assert_the_story(tried(logs=events, orders=orders()), "opentelemetry")


@pytest.mark.parametrize("sdk", ["posthog", "mixpanel"])
def test_a_servers_exposures_cannot_outlast_a_login_without_the_devices_id(tried, sdk):
    result = tried(CAPTURES / f"{sdk}.jsonl")
    assert 'login is lost. Send "$device_id"' in result.said
    assert result.config["experiments"]["checkout"]["goals"] == []
    mended = tried(events=with_device_on_exposures(sdk))
    assert_the_story(mended, sdk)
    assert "UNSURE" not in mended.said


@pytest.mark.parametrize("sdk", ["segment", "rudderstack", "amplitude", "posthog", "mixpanel"])
def test_the_example_configs(cli, save, sdk):
    path, config = CAPTURES / f"{sdk}.jsonl", EXAMPLES / f"{sdk}.toml"
    if sdk in ("posthog", "mixpanel"):
        assert cli("check", path, "-c", config).status == 1
        path = save(lines_of(with_device_on_exposures(sdk)), "events.jsonl")
    records = cli("analyze", path, "-c", config, "--json").records
    assert_the_story(Tried({"metrics": ["revenue"]}, "", records), sdk, ["checkout"])


def test_amplitudes_assignments_serve_only_where_there_is_no_exposure(tried):
    result = tried(
        events=[event for event in messages_of("amplitude") if "Exposure" not in event["event_type"]]
    )
    assert "whether or not a user sees the arm" in result.said
    assert_the_story(result, "amplitude")


@pytest.mark.parametrize(("name", "advice"), [("otlp", "one span"), ("snowplow", "the enriched topic")])
def test_what_cannot_be_read_is_named(cli, name, advice):
    refused = cli("init", CAPTURES / f"{name}.jsonl")
    assert (refused.status, advice in refused.err) == (1, True)


def test_statsig(tried):
    """The events are as statsig_logger.py and statsig_event.py of statsig 0.72.1 build them."""

    def event(unit, name, seconds=0, **more):
        return {"user": {"userID": f"u{unit}"}, "eventName": name, "time": (START + seconds) * 1000} | more

    def events(unit, rule):
        config = {"config": "checkout", "ruleID": rule, "rulePassed": "true", "reason": "Network"}
        yield event(unit, "statsig::config_exposure", metadata=config, secondaryExposures=[])
        gate = {
            "gate": "menu",
            "gateValue": ["false", "true"][unit % 2],
            "ruleID": "4kR",
            "reason": "Network",
        }
        yield event(unit, "statsig::gate_exposure", metadata=gate, secondaryExposures=[])
        yield event(unit, "purchase", 60, value=unit + 0.5, metadata={"variant": "red"})

    rules = pd.Series(["7xQ", "2bN", "targetingGate"] * 10)
    log = [event for unit, rule in rules.items() for event in events(unit, rule)]
    assert "Set control, or give --control" in tried(log=log).said
    result = tried(log=log, options=["--control", "7xQ"])
    units = pd.DataFrame({"arm": rules, "value": rules.index + 0.5})
    result.assert_means(units[rules != "targetingGate"], experiment="checkout", control="7xQ")
    result.assert_means(units.assign(arm=["false", "true"] * 15), experiment="menu")
    assert "UNSURE" not in result.said
