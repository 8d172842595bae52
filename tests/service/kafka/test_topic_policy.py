"""A real broker with a topic policy, as managed clusters have."""

import json
import time
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta

import pytest
from kafka.admin import ConfigResource

from tests.support.broker import LocalBroker
from tests.support.managed import compile_plugin, run_once
from tests.support.service import Rig, is_settled, shown_passing, shown_when, wait_for
from tests.support.shop import assert_shop_results, messages_of, shop_config, shop_units

UNITS = shop_units(2000)
TUNING = "segment.bytes,segment.ms,min.cleanable.dirty.ratio"
DAY_MS = 86_400_000


@pytest.fixture(scope="module")
def node(tmp_path_factory):
    folder = compile_plugin(tmp_path_factory.mktemp("policy"), "TopicPolicy")
    policy = {"create.topic.policy.class.name": "TopicPolicy", "topic.policy.file": folder / "policy"}
    with LocalBroker(folder, classes=[folder], **policy) as node:
        yield node


@pytest.fixture
def rig(node, tmp_path):
    set_policy(node)
    with Rig(node.address, tmp_path) as rig:
        rig.create()
        rig.send(messages_of(UNITS[:1000]))
        yield rig


def set_policy(node, **rules):
    lines = (f"{key.replace('_', '.')}={value}\n" for key, value in rules.items())
    (node.directory / "policy").write_text("".join(lines))


def settings_of(rig, suffix):
    name = f"{rig.name}.{suffix}"
    found = rig.admin.describe_configs([ConfigResource("topic", name)], config_filter="all")["topic"][name]
    return {
        key: setting["value"]
        for key, setting in found.items()
        if setting["config_source"] == "DYNAMIC_TOPIC_CONFIG"
    }


@pytest.mark.parametrize(
    ("rules", "granted"),
    [
        ({"locked": "segment.bytes,min.cleanable.dirty.ratio"}, {"segment.ms", "max.message.bytes"}),
        ({"locked": TUNING, "words": "Not on this plan"}, set()),
    ],
)
def test_tuning_that_is_refused_is_left_out(node, rig, cli, rules, granted):
    set_policy(node, **rules)
    checked = cli("check", "-c", rig.config_file(shop_config()))
    assert checked.status == 0
    assert "can be created, without segment.bytes, " in checked.out
    assert f"{rig.name}.shards" not in rig.admin.list_topics()
    assert_shop_results(rig.catch_up(shop_config()), UNITS[:1000])
    for suffix in ("shards", "results"):
        assert settings_of(rig, suffix).keys() == {"cleanup.policy", *granted}
        assert settings_of(rig, suffix)["cleanup.policy"] == "compact"


@pytest.mark.parametrize(
    ("rules", "kafka", "words", "advice"),
    [
        ({"locked": "cleanup.policy"}, {}, "'cleanup.policy' cannot be set here", "must be compacted"),
        ({"replicas": 3}, {"replication_factor": 1}, "factor must be 3", "kafka.replication_factor"),
    ],
)
def test_what_cannot_be_left_out_is_refused_in_the_brokers_words(node, rig, cli, rules, kafka, words, advice):
    set_policy(node, **rules)
    config = shop_config() | {"kafka": kafka}
    ran, checked = run_once(cli, rig, config), cli("check", "-c", rig.config_file(config))
    assert (ran.status, checked.status) == (1, 1)
    for text in (ran.err, checked.out):
        assert words in text
        assert advice in text
        assert ("replication" in text) == ("replicas" in rules)


def events_config(days, keep="2d", **changes):
    """Experiment "live" began yesterday, lasts so many days, and has a pre-period of 7 days."""
    start = datetime.now(UTC).replace(microsecond=0) - timedelta(days=1)
    experiment = {"control": "a", "start": start, "end": start + timedelta(days=days)} | changes
    names = {key: key for key in ("arm", "unit", "time", "event", "exposure")} | {"event_id": "id"}
    return {
        "input": {"kind": "events", "experiment": "experiment", **names},
        "metrics": {"orders": {"value": {"event": "order", "aggregate": "count"}, "pre_period": "7d"}},
        "experiments": {
            "live": {key: value for key, value in experiment.items() if value},
            "long over": {"control": "a", "end": start - timedelta(days=400)},
        },
        "kafka": {"shuffle_partitions": 1} | ({"keep": keep} if keep else {}),
    }


@pytest.mark.parametrize(
    ("config", "cause"),
    [
        (events_config(14, keep=None), "kafka.keep is not set"),
        (events_config(14, end=None), "experiment 'live' has no end"),
        (events_config(14, start=None), "experiment 'live' has no start"),
        (events_config(22), "of experiment 'live' come to 31 days"),
    ],
)
def test_a_cap_on_retention_refuses_what_outlasts_it(node, rig, cli, config, cause):
    set_policy(node, most_retention_ms=30 * DAY_MS)
    outcome = run_once(cli, rig, config)
    assert f"'retention.ms' must be between 0 and {30 * DAY_MS}" in outcome.err
    assert cause in outcome.err
    rig.create(topic=f"{rig.name}.shuffle", retention_ms=30 * DAY_MS)
    ran, checked = run_once(cli, rig, config), cli("check", "-c", rig.config_file(config))
    assert (ran.status, checked.status) == (1, 1)
    for text in (ran.err, checked.out):
        assert "(30 days), under which the broker would delete state" in text
        assert cause in text


@pytest.mark.parametrize(("cap", "days", "retention"), [(45, 5, 31), (23, 14, 23)])
def test_a_cap_on_retention_serves_what_fits(node, rig, cap, days, retention):
    topic = f"{rig.name}-events"
    rig.create(topic=topic)
    common = {"event": "exposure", "experiment": "live", "time": time.time()}
    rig.send(
        [json.dumps(common | {"unit": unit, "arm": "ab"[unit % 2]}).encode() for unit in range(300)], topic
    )
    set_policy(node, most_retention_ms=cap * DAY_MS, most_retention_bytes=2**38, locked=TUNING)
    config = events_config(days)
    config["kafka"]["topics"] = [topic]
    assert is_settled(rig.catch_up(config), 300)
    assert settings_of(rig, "shuffle")["retention.ms"] == str(retention * DAY_MS)


def test_a_broker_that_joins_is_followed_and_meets_a_required_replication_factor(node, rig, tmp_path):
    """It comes last, since the cluster goes on naming the second broker for a while after its end."""
    with ExitStack() as later:
        with rig.running(shop_config()) as live_status:
            shown_when(live_status, lambda records: is_settled(records, 1000))
            later.enter_context(LocalBroker(tmp_path / "second", joins=node, node_id=2))
            later.callback(rig.close)
            rig.admin.create_partitions({rig.topic: {"count": 2, "assignments": [[2]]}})
            wait_for(lambda: len(rig.ends()) == 2)
            rig.send(messages_of(UNITS[1000:]))
            shown_passing(live_status, assert_shop_results, UNITS)

        set_policy(node, replicas=2, locked=TUNING)
        rig.name += "-replicated"
        assert_shop_results(rig.catch_up(shop_config()), UNITS)
        (topic,) = rig.admin.describe_topics([f"{rig.name}.shards"])
        assert len(topic["partitions"][0]["replica_nodes"]) == 2
