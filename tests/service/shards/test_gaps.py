"""Rows that can no longer be counted make the records say so."""

import json

import pytest

from cuped_stream.service.kafka.cluster import Cluster
from cuped_stream.service.session import Session
from cuped_stream.web.exposition import exposition
from tests.support.reference import one, select
from tests.support.service import samples_of, units_in, wait_for
from tests.support.shop import METRICS, assert_shop_results, messages_of, shop_config, shop_units

UNITS = shop_units(4000).assign(at=[1_767_225_600 + 60 * row for row in range(4000)])
MESSAGES = messages_of(UNITS)


def completeness(records):
    return {record["complete"] for record in records if record["type"] != "alert"}


@pytest.fixture
def half_read(rig):
    rig.create()
    rig.send(MESSAGES[:2000])
    rig.catch_up(shop_config())
    return rig


def test_retention_past_the_checkpoint_shows_everywhere_until_a_reset(half_read, cli, caplog):
    rig, path = half_read, half_read.config_file(shop_config())
    rig.send(MESSAGES[2000:])
    rig.trim(2500)
    with rig.running(shop_config()) as live_status:
        records = rig.results_when(lambda records: units_in(records) == 3500)
        assert completeness(records) == {False}
        assert samples_of(exposition(live_status).decode(), "cuped_complete") == {("shop",): 0}
        assert "Retention deleted rows of partition 0" in caplog.text
        assert "Retention deleted rows" in cli("status", "-c", path).err
        assert cli("reset", "shpo", "-c", path).status == 2
        assert cli("reset", "shop", "-c", path).status == 0
        assert_shop_results(rig.settled(1500), UNITS[2500:])


def test_a_topic_trimmed_before_the_first_read_is_no_gap_unless_it_passed_the_start(rig):
    rig.create()
    rig.send(MESSAGES)
    rig.trim(1440)
    config = shop_config(source={"time": "at", "experiment": "country"})
    starts = {"DE": {}, "NA": {"start": "2026-01-01T12:00:00Z"}, "007": {"start": "2026-01-02T06:00:00Z"}}
    config["experiments"] = {name: {"control": "control", **start} for name, start in starts.items()}
    healths = {health["experiment"]: health for health in select(rig.catch_up(config), "health")}
    assert {name: health["complete"] for name, health in healths.items()} == {
        "DE": True,
        "NA": False,
        "007": True,
    }
    assert healths["DE"]["data_since"].startswith("2026-01-02T00:")


def test_an_event_that_no_metric_uses_still_shows_that_the_topic_reaches_back_to_the_start(rig):
    rig.create()
    events = [("Page Viewed", "01")] * 3 + [("Experiment Viewed", "03")]
    rig.send(
        [
            json.dumps({"event": name, "at": f"2026-01-{day}", "user": 1, "arm": "a"}).encode()
            for name, day in events
        ]
    )
    rig.trim(1)
    source = {
        "kind": "events",
        "event": "event",
        "exposure": "Experiment Viewed",
        "time": "at",
        "unit": "user",
    }
    config = {
        "input": source | {"arm": "arm"},
        "metrics": {"orders": {"value": {"event": "Order Completed", "aggregate": "count"}}},
        "experiments": {"shop": {"control": "a", "start": "2026-01-02T00:00:00Z"}},
    }
    assert [(health["complete"], health["units"]) for health in select(rig.catch_up(config), "health")] == [
        (True, {"a": 1})
    ]


def test_a_metric_added_after_retention_is_incomplete_and_the_others_are_not(half_read):
    half_read.trim(500)
    records = half_read.catch_up(shop_config(METRICS | {"orders": {"value": "orders"}}))
    assert {comparison["metric"] for comparison in select(records, "comparison", complete=False)} == {
        "orders"
    }
    assert_shop_results(records, UNITS[:2000])


@pytest.mark.parametrize("while_running", [False, True])
def test_a_topic_deleted_and_created_again(half_read, while_running):
    def recreate():
        half_read.delete(half_read.topic)
        half_read.create()
        half_read.send(MESSAGES[2000:] + MESSAGES[:100])

    if not while_running:
        recreate()
    with half_read.running(shop_config()) as live_status:
        if while_running:
            wait_for(lambda: live_status.is_publisher)
            recreate()
        records = half_read.results_when(lambda records: units_in(records) == 4100)
    assert completeness(records) == {False}
    assert "deleted and created again" in one(records, "health")["warnings"][0]


@pytest.mark.parametrize("step", ["find", "ends"])
def test_a_topic_created_again_amid_the_first_round_does_not_end_the_start(half_read, monkeypatch, step):
    survey, original = Session.survey, getattr(Cluster, step)

    def disturbed(cluster, asked):
        monkeypatch.undo()
        half_read.delete(half_read.topic)
        try:
            if step == "ends":
                original(cluster, asked)
        finally:
            half_read.create()
            half_read.send(MESSAGES[2000:])
        return original(cluster, asked)

    def disturbed_survey(session):
        monkeypatch.setattr(Cluster, step, disturbed)
        survey(session)

    monkeypatch.setattr(Session, "survey", disturbed_survey)
    records = half_read.catch_up(shop_config())
    assert (units_in(records), completeness(records)) == (4000, {False})


def test_added_partitions_are_incomplete_until_they_are_picked_up(half_read, cli):
    with half_read.running(shop_config()) as live_status:
        wait_for(lambda: live_status.is_publisher)
        half_read.admin.create_partitions({half_read.topic: 3})
        half_read.results_when(lambda _: len(half_read.ends()) == 3)
        half_read.send(MESSAGES[2000:])
        assert_shop_results(half_read.settled(4000), UNITS)
    half_read.admin.create_partitions({half_read.topic: 4})
    half_read.results_when(lambda _: len(half_read.ends()) == 4)
    status = cli("status", "-c", half_read.config_file(shop_config()), "--json")
    assert [shard["complete"] for shard in status.records] == [True, True, True, False]
    assert "No worker has reported on partition 3" in status.err


@pytest.mark.parametrize("is_trimmed", [False, True])
@pytest.mark.parametrize(
    "damage", [lambda value: value[:50] + b"!" + value[51:], lambda _: None], ids=["bit", "gone"]
)
def test_a_lost_checkpoint_leads_to_a_replay_or_to_a_gap(half_read, damage, is_trimmed):
    rig = half_read
    with rig.running(shop_config()):
        rig.results_when(lambda _: rig.admin.list_group_offsets(rig.name)[rig.name])
    state = rig.table("shards")
    rig.send(map(damage, state.values()), f"{rig.name}.shards", keys=list(state))
    if is_trimmed:
        rig.trim(300)
    records = rig.catch_up(shop_config())
    first_row = 300 if is_trimmed else 0
    assert_shop_results(records, UNITS[first_row:2000])
    assert completeness(records) == {not is_trimmed}
