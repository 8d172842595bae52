"""Raw events through the shuffle, against the DuckDB query in support/events.py."""

import shutil

import pytest

from cuped_stream.service.kafka.sender import Sender
from cuped_stream.service.shards import outbox
from cuped_stream.service.shards.ledger import LedgerShard
from tests.support.events import METRICS, assert_results_of_query, event_messages, events_config, random_log
from tests.support.reference import select
from tests.support.service import is_settled

# With no ids, only the ledgers' source offsets stand between a crash and a double count.
LOG = random_log(900, seed=1).drop_duplicates("id")
MESSAGES = event_messages(LOG)
HALF = len(LOG) // 2


def config_of(rig, metrics=METRICS, topics=()):
    config = events_config(metrics) | {"kafka": {"shuffle_partitions": 3, "topics": [rig.topic, *topics]}}
    del config["input"]["event_id"]
    return config


def has_every_event(records):
    try:
        assert_results_of_query(records, LOG)
    except (AssertionError, ValueError):
        return False
    return is_settled(records)


def test_three_workers_on_two_unkeyed_topics(rig):
    is_exposure = (LOG["event"] == "exposure").to_numpy()
    exposures = f"{rig.name}-exposures"
    rig.create(3)
    rig.create(2, exposures)
    rig.send(event_messages(LOG[~is_exposure]))
    config = config_of(rig, topics=[exposures])
    with rig.running(config) as first, rig.running(config) as second, rig.running(config) as third:
        rig.results_when(lambda _: all(2 <= len(worker.vitals.lag) <= 3 for worker in (first, second, third)))
        rig.send(event_messages(LOG[is_exposure]), exposures)
        assert_results_of_query(rig.results_when(has_every_event), LOG)


def test_a_new_metric_replays_its_own_events_and_repeats_no_others(rig):
    rig.create(2)
    rig.send(MESSAGES[:HALF])
    rig.catch_up(config_of(rig, {"revenue": METRICS["revenue"]}))
    rig.send(MESSAGES[HALF:])
    records = rig.catch_up(config_of(rig))
    assert_results_of_query(records, LOG)
    assert is_settled(records)


@pytest.mark.parametrize("shipped", [4, 10**6], ids=["amid shipping", "after shipping"])
def test_a_crash_before_the_source_checkpoint_counts_nothing_twice(rig, shipped):
    rig.create()
    rig.send(MESSAGES)
    sent = 0
    send = Sender.send

    def crashing(self, topic, *record):
        nonlocal sent
        if topic.endswith(".shuffle") and sent < shipped:
            sent += 1
        elif sent:
            raise KeyboardInterrupt
        send(self, topic, *record)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(outbox, "_FACTS_IN_A_MESSAGE", 500)
        patch.setattr(Sender, "send", crashing)
        rig.catch_up(config_of(rig))
    assert min(rig.ends(f"{rig.name}.shuffle").values()) > 0
    assert_results_of_query(rig.catch_up(config_of(rig)), LOG)


@pytest.mark.parametrize("copy", ["kept", "deleted", "damaged"])
def test_the_local_checkpoint_only_shortens_a_restart(rig, copy, monkeypatch):
    rig.create()
    rig.send(MESSAGES[:HALF])
    rig.catch_up(config_of(rig))
    before = sum(rig.ends(f"{rig.name}.shuffle").values())
    state = rig.folder / "state"
    assert len(list(state.iterdir())) == 3
    if copy == "deleted":
        shutil.rmtree(state)
    elif copy == "damaged":
        for path in state.glob("*/ledger"):
            path.write_bytes(path.read_bytes()[:-1])
    rig.admin.create_partitions({f"{rig.name}.shuffle": 5})  # which must not change where a unit goes
    rig.send(MESSAGES[HALF:])
    received = []
    receive = LedgerShard._receive
    monkeypatch.setattr(LedgerShard, "_receive", lambda *arguments: received.append(receive(*arguments)))
    assert_results_of_query(rig.catch_up(config_of(rig)), LOG)
    assert sum(rig.ends(f"{rig.name}.shuffle").values()) - len(received) == (before if copy == "kept" else 0)


def test_a_trimmed_shuffle_is_a_gap_and_deleting_it_rebuilds_it(rig):
    rig.create()
    rig.send(MESSAGES)
    rig.catch_up(config_of(rig))
    shutil.rmtree(rig.folder / "state")
    rig.trim(1, f"{rig.name}.shuffle")
    assert not any(record["complete"] for record in select(rig.catch_up(config_of(rig)), "comparison"))
    rig.delete(f"{rig.name}.shuffle")
    assert has_every_event(rig.catch_up(config_of(rig)))


def test_a_reset_forgets_the_events_that_the_topic_no_longer_holds(rig, cli):
    rig.create()
    rig.send(MESSAGES)
    config = config_of(rig)
    rig.catch_up(config)
    rig.trim(2000)
    for experiment in ("x", "y"):
        assert cli("reset", experiment, "-c", rig.config_file(config)).status == 0
    assert_results_of_query(rig.catch_up(config), LOG[2000:])
