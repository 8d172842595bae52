"""Each crash point of docs/operations.md, injected on a real broker. Every row must count once."""

import json
import signal

import numpy as np
import pytest

from cuped_stream.service.coordination import changelog
from cuped_stream.service.publisher import Publisher
from cuped_stream.service.shards.shard import Shard
from tests.support.reference import one, select
from tests.support.service import units_in, wait_for
from tests.support.shop import assert_shop_results, messages_of, shop_config, shop_units

UNITS = shop_units(4000)
MESSAGES = messages_of(UNITS)


class Crash(BaseException):
    pass


def crash_in(patch, owner, method, when):
    original = getattr(owner, method)

    def crashing(self, *arguments, **options):
        if when(self):
            raise Crash
        return original(self, *arguments, **options)

    patch.setattr(owner, method, crashing)


def write_first_chunk_only(self, sender, name, data):
    sender.send(self.topic, 0, json.dumps([*name, 0, 2], separators=(",", ":")).encode(), data[:100])
    sender.confirm()
    raise Crash


def has_read_more(shard):
    return shard.positions[0] > 1000


POINTS = {
    "before the checkpoint": lambda patch: crash_in(patch, Shard, "write", has_read_more),
    "between its chunks": lambda patch: patch.setattr(changelog.Changelog, "write", write_first_chunk_only),
    "before the old one is erased": lambda patch: crash_in(patch, Shard, "erase_covered", has_read_more),
    "before publishing": lambda patch: crash_in(patch, Publisher, "_write_differences", lambda _: True),
    "after publishing": lambda patch: crash_in(
        patch, Publisher, "_write_coverage", lambda publisher: units_in(publisher._records.values()) > 2000
    ),
}


@pytest.mark.parametrize("point", POINTS)
def test_a_crash(rig, point):
    rig.create(2)
    rig.send(MESSAGES[:2000])
    rig.catch_up(shop_config())
    rig.send([*MESSAGES[2000:], b"junk"])
    with pytest.MonkeyPatch.context() as patch, pytest.raises(Crash):
        POINTS[point](patch)
        rig.catch_up(shop_config())
    records = rig.catch_up(shop_config())
    assert_shop_results(records, UNITS)
    assert (one(records, "health")["rejected"], len(rig.table("rejected"))) == ({"invalid_json": 1}, 1)
    assert rig.live_status.vitals.messages <= 2001


def test_state_over_the_message_limit_goes_in_chunks(rig):
    random = np.random.default_rng(0)
    names = [f"x{index}" for index in range(40)]
    units = UNITS.assign(group=random.integers(40, size=4000))
    units[names] = np.where(random.random((4000, 40)) < 0.2, np.nan, random.normal(size=(4000, 40)))
    metrics = {"wide": {"value": "revenue", "covariates": names}, "revenue": {"value": "revenue"}}
    rig.create()
    rig.send(messages_of(units[:3900]))
    config = shop_config(metrics, segments=["group"])
    rig.catch_up(config)
    assert sum(len(value) for key, value in rig.table("shards").items() if b'"shard"' in key) > 2 << 20
    rig.send(messages_of(units[3900:]))
    assert_shop_results(rig.catch_up(config), units, {"revenue": metrics["revenue"]})
    assert rig.live_status.vitals.messages == 100


def test_a_zombies_checkpoint_then_compaction_then_a_cold_start(rig):
    shards = f"{rig.name}.shards"
    compacting = {"segment_ms": 100, "min_cleanable_dirty_ratio": 0, "delete_retention_ms": 0}
    rig.create(topic=shards, cleanup_policy="compact", **compacting)
    rig.create()
    rig.send(MESSAGES[:1000])
    rig.catch_up(shop_config())
    stale = {key: value for key, value in rig.table("shards").items() if b'"shard"' in key}
    rig.send(MESSAGES[1000:])
    rig.catch_up(shop_config())
    rig.send(stale.values(), shards, keys=list(stale))

    def is_compacted():
        rig.send([b"rolls the segment"], shards, keys=[b"filler"])
        return sum(message.key in stale for message in rig.read(shards)) == 1

    wait_for(is_compacted, pause=0.5)
    rig.trim(4000)
    records = rig.catch_up(shop_config())
    assert_shop_results(records, UNITS)
    assert one(records, "health")["complete"]
    assert not stale.keys() & rig.table("shards").keys()


def test_a_restore_reads_to_the_end_and_ends_where_the_last_offsets_hold_no_message(rig):
    rig.create()
    rig.send(MESSAGES)
    rig.catch_up(shop_config())
    shards = f"{rig.name}.shards"
    state = rig.table("shards")
    rig.send([None] * len(state), shards, keys=list(state))
    rig.send([bytes(900_000)] * 12, shards, keys=[b"more than one fetch"] * 12)
    producer = rig.producer(transactional_id=rig.name)
    producer.init_transactions()
    producer.begin_transaction()
    for key, value in state.items():
        producer.send(shards, value, key)
    producer.commit_transaction()
    producer.close()
    assert_shop_results(rig.catch_up(shop_config()), UNITS)
    assert rig.live_status.vitals.messages == 0


def test_workers_share_partitions_and_survive_a_frozen_publisher(rig):
    harmed = shop_units(6000, lifts=(0, 0, -0.5))
    config = shop_config({"revenue": {"value": "revenue", "guardrail": 0}})
    rig.create(4)
    rig.send(messages_of(harmed[:3000]))
    first = rig.start(config)
    alert = one(rig.results_when(lambda records: select(records, "alert")), "alert")
    second = rig.start(config)
    wait_for(lambda: [len(worker.series("cuped_lag")) for worker in (first, second)] == [2, 2])
    assert [bool(worker.series("cuped_units")) for worker in (first, second)] == [True, False]
    wait_for(lambda: units_in(json.loads(second.get("/api/results")[1])) == 3000)

    first.process.send_signal(signal.SIGSTOP)
    rig.send(messages_of(harmed[3000:5000]))
    assert one(rig.settled(5000), "alert") == alert
    wait_for(lambda: second.series("cuped_publisher") == {(): 1})
    first.process.send_signal(signal.SIGCONT)
    rig.send(messages_of(harmed[5000:]))
    wait_for(lambda: "stood still" in first.log and len(second.series("cuped_lag")) == 2)
    records = rig.settled(6000)
    assert_shop_results(records, harmed, config["metrics"])
    assert one(records, "alert") == alert


def test_the_publisher_repairs_what_a_predecessor_overwrites(rig):
    rig.create()
    rig.send(MESSAGES[:1000])
    rig.catch_up(shop_config())
    stale = rig.table("results") | {b'["health","gone"]': b'{"type": "other"}'}
    rig.send(MESSAGES[1000:])
    with rig.running(shop_config()):
        rig.settled(4000)
        current = rig.table("results")
        rig.send(stale.values(), f"{rig.name}.results", keys=list(stale))
        assert wait_for(lambda: rig.table("results") == current)
