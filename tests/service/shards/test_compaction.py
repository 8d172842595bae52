"""What a topic's cleanup policy does to the input, and to the results."""

import pytest

from tests.support.reference import one, select
from tests.support.service import wait_for
from tests.support.shop import assert_shop_results, messages_of, shop_config, shop_units

UNITS = shop_units(1000)
MESSAGES = messages_of(UNITS)
BEFORE = {"revenue": {"value": "revenue"}}
AFTER = BEFORE | {"orders": {"value": "orders"}}


def completeness(records):
    return {comparison["metric"]: comparison["complete"] for comparison in select(records, "comparison")}


@pytest.fixture
def compacted(rig):
    """All rows have been read, and since then all but the last of each of 100 keys have gone."""
    rig.create(cleanup_policy="compact", segment_ms=100, min_cleanable_dirty_ratio=0)
    rig.send(MESSAGES, keys=[b"%d" % (row % 100) for row in range(1000)], batch_size=1 << 20, linger_ms=1000)
    assert_shop_results(rig.catch_up(shop_config(BEFORE)), UNITS, BEFORE)

    def is_compacted():
        rig.send([None], keys=[b"rolls the segment"])
        return len(rig.read(rig.topic)) < 200

    wait_for(is_compacted, pause=0.3)
    return rig


def test_a_replay_that_finds_fewer_rows_is_a_gap_until_a_reset(compacted, cli):
    rig, path = compacted, compacted.config_file(shop_config(AFTER))
    assert "is compacted" in cli("check", "-c", path).out
    records = rig.catch_up(shop_config(AFTER))
    assert completeness(records) == {"revenue": True, "orders": False}
    health = one(records, "health")
    assert [warning.split()[:3] for warning in health["warnings"][:2]] == [
        ["Compaction", "deleted", "rows"],
        ["Topic", repr(rig.topic), "is"],
    ]
    assert health["rejected"].keys() == {"delete_marker"}
    assert cli("reset", "shop", "-c", path).status == 0
    records = rig.catch_up(shop_config(AFTER))
    assert completeness(records) == {"revenue": True, "orders": True}
    assert sum(one(records, "health")["units"].values()) == 100


@pytest.mark.parametrize(
    "change",
    [shop_config(BEFORE, {"unit": "country"}), shop_config(BEFORE) | {"kafka": {"start_from": "2020-01-01"}}],
    ids=["input", "start_from"],
)
def test_so_is_a_replay_of_everything(compacted, change):
    assert completeness(compacted.catch_up(change)) == {"revenue": False}


def test_the_holes_that_transactions_leave_are_no_gap(rig):
    rig.create()
    producer = rig.producer(transactional_id=rig.name)
    producer.init_transactions()
    for messages, finish in (
        (MESSAGES[:50], producer.abort_transaction),
        (MESSAGES, producer.commit_transaction),
    ):
        producer.begin_transaction()
        for message in messages:
            producer.send(rig.topic, message)
        producer.flush()
        finish()
    producer.close()
    wait_for(lambda: sum(rig.ends().values()) == 1052)
    rig.catch_up(shop_config(BEFORE))
    assert_shop_results(rig.catch_up(shop_config(AFTER)), UNITS, AFTER, complete=True)


def test_results_that_the_broker_deletes_are_written_again(rig, cli):
    rig.create()
    rig.create(topic=(results := f"{rig.name}.results"))
    rig.send(MESSAGES)
    checked = cli("check", "-c", rig.config_file(shop_config()))
    assert checked.status == 1
    assert "has cleanup.policy=delete, under which the broker would delete results" in checked.out
    with rig.running(shop_config()):
        rig.settled(1000)
        for _ in range(2):
            rig.trim(*rig.ends(results).values(), results)
            assert_shop_results(rig.settled(1000), UNITS)
