"""Whole batches, read and written on a real broker, and the plain paths that stand in for them."""

from contextlib import closing

import pytest
from kafka import KafkaConsumer, TopicPartition

from cuped_stream.service.kafka import bulk, private
from tests.support.service import is_settled, wait_for
from tests.support.shop import assert_shop_results, messages_of, shop_config, shop_units

UNITS = shop_units(3000)
MESSAGES = messages_of(UNITS)
BOTH_PATHS = pytest.mark.parametrize("path", ["batches", "records"])


def catch_up_by(rig, path):
    """The plain path is reached as users would reach it: kafka-python's internals look unfamiliar."""
    with pytest.MonkeyPatch.context() as patch:
        if path == "records":
            patch.setattr(private, "_PARAMETERS", ["something", "else"])
        records = rig.catch_up(shop_config())
    assert rig.live_status.vitals.fetch_path == path
    assert is_settled(records)
    return records


def transact(rig, messages, *, commits):
    with closing(rig.producer(transactional_id=rig.name)) as producer:
        producer.init_transactions()
        producer.begin_transaction()
        for message in messages:
            producer.send(rig.topic, message)
        producer.flush(30)
        if commits:
            producer.commit_transaction()
        else:
            producer.abort_transaction()


@BOTH_PATHS
def test_all_four_compressions_and_aborted_transactions(rig, path):
    rig.create()
    for index, compression in enumerate(["gzip", "snappy", "lz4", "zstd", None]):
        rig.send(MESSAGES[index * 500 : index * 500 + 500], compression_type=compression)
    transact(rig, MESSAGES[:300], commits=False)
    transact(rig, MESSAGES[2500:], commits=True)
    transact(rig, MESSAGES[:300], commits=False)
    wait_for(lambda: sum(rig.ends().values()) == 3603)
    assert_shop_results(catch_up_by(rig, path), UNITS)


@BOTH_PATHS
def test_compaction_leaves_offset_gaps_and_empty_markers(rig, path):
    compacting = {"segment_ms": 100, "min_cleanable_dirty_ratio": 0, "delete_retention_ms": 0}
    rig.create(cleanup_policy="compact", **compacting)
    keys = [user.encode() for user in UNITS["user"]]
    rig.send(MESSAGES[:1000], keys=keys)
    # The marker of a producer that was fenced is all that is left of it, and is kept as an empty batch.
    fenced, successor = (rig.producer(transactional_id=rig.name) for _ in range(2))
    fenced.init_transactions()
    fenced.begin_transaction()
    fenced.send(rig.topic, MESSAGES[0], keys[0]).get(30)
    successor.init_transactions()
    for producer in (fenced, successor):
        producer.close(timeout=1)
    rig.send(MESSAGES[::2], keys=keys[::2])
    rig.send(MESSAGES[1001::2], keys=keys[1001::2])

    def trips_kafka_python():
        rig.send([b"rolls the segment"], keys=[b"filler"])
        with closing(
            KafkaConsumer(bootstrap_servers=rig.address, isolation_level="read_committed")
        ) as consumer:
            place = TopicPartition(rig.topic, 0)
            consumer.assign([place])
            consumer.seek(place, 1000)
            try:
                consumer.poll(2000)
            except RuntimeError:
                return True
        return False

    wait_for(trips_kafka_python, pause=0.6)
    assert_shop_results(catch_up_by(rig, path), UNITS)


@pytest.mark.parametrize("hitch", [None, "refused", "unfamiliar"])
def test_many_results_go_in_whole_batches_and_else_through_the_producer(rig, monkeypatch, hitch):
    offsets = []
    append = bulk.append_batch

    def watched(admin, leader, place, batch, seconds):
        if hitch == "refused" and offsets:
            place = place._replace(partition=1)
        offsets.append(append(object() if hitch == "unfamiliar" else admin, leader, place, batch, seconds))
        return offsets[-1]

    monkeypatch.setattr(bulk, "append_batch", watched)
    units = UNITS.assign(group=[row % 200 for row in range(len(UNITS))])
    metrics = {f"m{cap}": {"value": "revenue", "cap": cap} for cap in range(1000, 1004)}
    rig.create()
    rig.send(messages_of(units))
    records = rig.catch_up(shop_config(metrics, segments=["group"]))
    assert_shop_results(records, units, metrics)
    assert len(records) == 1 + len(metrics) * 2 * 201
    assert (len(offsets) > 1 and None not in offsets) == (hitch is None)
    offsets.clear()
    assert len(rig.catch_up(shop_config({"m1000": metrics["m1000"]}))) == 3
    assert offsets
