"""Changing the config, and adding snapshots, on a service that has state."""

import json

import pytest

from cuped_stream.common import clock
from tests.support.reference import assert_same_results, one, select
from tests.support.service import is_settled, units_in
from tests.support.shop import METRICS, assert_shop_results, messages_of, results_of, shop_config, shop_units

UNITS = shop_units(4000)
MESSAGES = messages_of(UNITS)
MORE = METRICS | {"orders": {"value": "orders", "covariates": ["pre_orders"]}}


@pytest.fixture
def half_read(rig):
    rig.create(2)
    rig.send(MESSAGES[:2000])
    rig.catch_up(shop_config())
    return rig


def test_alpha_weights_and_estimator_need_no_replay(half_read):
    changed = shop_config(alpha=0.01, estimator="lin", arms={"control": 48, "b": 26, "c": 26})
    ignored = ("data_since", "data_until", "reasons")  # only the service has times, and reasons give a wait
    assert_same_results(half_read.catch_up(changed), results_of(changed, UNITS[:2000]), ignored)
    assert half_read.live_status.vitals.messages == 0


def test_a_new_metric_backfills_and_is_incomplete_until_it_has(half_read):
    half_read.send(MESSAGES[2000:])
    records = half_read.catch_up(shop_config(MORE))
    assert_shop_results(records, UNITS, MORE)
    assert is_settled(records, 4000)
    published = [json.loads(message.value) for message in half_read.read(f"{half_read.name}.results")]
    for record in select(published, "comparison", metric="orders", arm="b", complete=True):
        assert record["units"] >= (UNITS[:2000]["arm"] == "b").sum()
    assert all(record["complete"] for record in select(published, "comparison", metric="revenue"))


def test_a_removed_metric_is_hidden_at_once_and_deleted_only_after_a_week(half_read, monkeypatch):
    fewer = shop_config({"revenue": METRICS["revenue"]})
    assert {record["metric"] for record in select(half_read.catch_up(fewer), "comparison")} == {"revenue"}
    assert_shop_results(half_read.catch_up(shop_config()), UNITS[:2000])
    assert half_read.live_status.vitals.messages == 0

    half_read.catch_up(fewer)
    monkeypatch.setattr(clock, "now", lambda now=clock.now: now() + 8 * clock.DAY)
    half_read.catch_up(fewer)
    assert_shop_results(half_read.catch_up(shop_config()), UNITS[:2000])
    assert half_read.live_status.vitals.messages == 2000


def test_old_and_new_configs_overlap_in_a_rolling_restart(half_read):
    changed = MORE | {"revenue": {"value": "revenue", "covariates": ["pre_orders"]}}
    with half_read.running(shop_config()) as old:
        half_read.results_when(lambda _: old.is_publisher)
        with half_read.running(shop_config(changed)) as new:
            half_read.results_when(lambda _: len(new.vitals.lag) == len(old.vitals.lag) == 1)
            half_read.send(MESSAGES[2000:])
            during = half_read.results_when(lambda records: units_in(records) == 4000)
            assert {record["metric"] for record in select(during, "comparison", complete=False)} == {
                "revenue"
            }
    assert_shop_results(half_read.catch_up(shop_config(changed)), UNITS, changed)
    assert_shop_results(half_read.catch_up(shop_config()), UNITS)


@pytest.mark.parametrize("by", ["the row's time", "the message's timestamp"])
def test_published_history_and_the_topic_meet_exactly_at_start_from(rig, cli, by):
    boundary = clock.now() // clock.SECOND - 3600
    units = UNITS.assign(at=(boundary - 1) * 1000 + UNITS.index // 2)
    config = shop_config(source={"time": "at"} if "row" in by else {})
    config["kafka"] = {"start_from": clock.rfc3339(boundary * clock.SECOND)}
    rig.create()
    producer = rig.producer()
    for message, at in zip(messages_of(units[1000:]), units["at"][1000:], strict=True):
        producer.send(rig.topic, message, timestamp_ms=None if "row" in by else at)
    producer.close()
    assert_shop_results(rig.catch_up(config), UNITS[2000:])

    path = rig.config_file(config)
    history = rig.folder / "history.snapshot"
    units[:2000].to_parquet(rig.folder / "history.parquet")
    cli("snapshot", rig.folder / "history.parquet", "-c", path, "--shard", "history", "-o", history)
    for _ in range(2):
        assert cli("merge", history, "-c", path, "--publish").status == 0
    assert_shop_results(rig.catch_up(config), UNITS)
    assert cli("status", "-c", path, "--json").records[-1]["units"] == 2000

    lacking = rig.catch_up(config | {"metrics": MORE})
    assert {record["metric"] for record in select(lacking, "comparison", complete=False)} == {"orders"}
    assert "'history' was folded under another definition" in one(lacking, "health")["warnings"][0]
    assert cli("merge", "-c", path, "--withdraw", "histroy").status == 2
    assert cli("merge", "-c", path, "--withdraw", "history").status == 0
    assert_shop_results(rig.catch_up(config), UNITS[2000:])


def test_history_and_alerts_survive_a_restart(rig):
    config = shop_config({"revenue": {"value": "revenue", "covariates": ["pre_orders"], "guardrail": 0}})
    messages = messages_of(shop_units(6000, lifts=(0, 0, -0.5)))
    rig.create()
    rig.send(messages[:3000])
    alert = one(rig.catch_up(config), "alert")
    rig.send(messages[3000:])
    assert one(rig.catch_up(config), "alert") == alert
    assert [point.units for point in rig.live_status.history.series("shop")["revenue", "b"]] == [3000, 6000]
