"""What must never make an experiment final or let go of its events. Each test then removes the hazard,
and sees both happen, so it cannot pass by not waiting for long enough.
"""

import time

import pandas as pd
import pytest

from cuped_stream.common import clock
from cuped_stream.service import curator
from cuped_stream.service.shards.source import SourceShard
from tests.support import seasons
from tests.support.reference import one, select
from tests.support.seasons import DAY, ORIGIN, assert_exact, days_in_shuffle, experiment, finals
from tests.support.service import is_settled, shown, shown_passing, shown_when, wait_for

PERIODS = {"x": (10, 20)}
CONFIG = seasons.season_config({"x": experiment(10, 20)})
LOG = seasons.season_log(0, 60, PERIODS)
EARLY, LATER = LOG[LOG["time"] < ORIGIN + 22 * DAY], LOG[LOG["time"] >= ORIGIN + 22 * DAY]


def send(rig, *logs):
    rig.send(seasons.messages_of(pd.concat(logs)))


def first_day(rig):
    days = days_in_shuffle(rig, with_carried=True)
    return days[days >= 0].min(initial=1000)


def let_rounds_pass(*workers, rounds=15):
    """Three times as many as a decision needs."""
    for _ in range(rounds):
        for worker in workers:
            before = worker.vitals.checkpointed_at
            wait_for(lambda: worker.vitals.checkpointed_at != before, pause=0.01)  # noqa: B023


def assert_nothing_is_lost(rig, *workers):
    let_rounds_pass(*workers)
    assert not any(key.startswith(b'["final"') for key in rig.table("shards"))
    assert first_day(rig) < 10 - seasons.PRE_PERIOD


def assert_it_ends_well(rig, worker, log=LOG):
    assert_exact(shown_when(worker, lambda records: finals(records) == {"x"}), log, "x", 10, 20)
    wait_for(lambda: first_day(rig) > 30)


def early_config():
    """Under it the clock may pass day 21 with no event expiring."""
    return seasons.season_config({"x": experiment(10, 20)}, keep=20)


def test_misdated_events_and_a_wall_clock_that_is_years_ahead(rig, monkeypatch):
    real = time.time_ns
    monkeypatch.setattr(clock, "time", type("Ahead", (), {"time_ns": lambda: real() + 10**18}))
    days = [59, 300, 2000, 5000, 9000, 90_000]
    misdated = LOG[LOG["event"] == "order"][:6].assign(time=[ORIGIN + day * DAY for day in days])
    rig.create(2)
    send(rig, misdated, EARLY)
    with rig.running(early_config()) as worker:
        shown_when(worker, is_settled)
        assert_nothing_is_lost(rig, worker)
        send(rig, LATER)
        assert_it_ends_well(rig, worker)


def test_a_lagging_partition(rig, monkeypatch):
    fold, stuck = SourceShard.fold, {1}

    def fold_unless_stuck(shard, fetched):
        if shard.id.partition not in stuck:
            fold(shard, fetched)

    monkeypatch.setattr(SourceShard, "fold", fold_unless_stuck)
    rig.create(2)
    send(rig, LOG)
    with rig.running(CONFIG) as worker:
        shown_when(worker, lambda records: sum(one(records, "health")["units"].values()) > 0)
        assert_nothing_is_lost(rig, worker)
        stuck.clear()
        assert_it_ends_well(rig, worker)


def test_a_worker_with_an_older_config(rig):
    rig.create(2)
    with rig.running(CONFIG) as publisher:
        wait_for(lambda: publisher.is_publisher)
        with rig.reloading(seasons.season_config(CONFIG["experiments"], keep=90)) as (other, change):
            wait_for(lambda: len(other.vitals.lag) == len(publisher.vitals.lag) == 2)
            send(rig, LOG)
            shown_passing(publisher, assert_exact, LOG, "x", 10, 20)
            assert_nothing_is_lost(rig, publisher, other)
            change(CONFIG)
            assert_it_ends_well(rig, publisher)


@pytest.mark.parametrize(
    ("before", "typo"),
    [
        (early_config(), {"z": experiment(55, 70)}),
        (early_config(), {"x": experiment(58, 70)}),
        (seasons.season_config(CONFIG["experiments"], keep=None), {"z": experiment(55, 70)}),
    ],
    ids=["in its name", "in its start", "as keep is first set"],
)
def test_a_typo_that_hides_an_experiment(rig, before, typo):
    rig.create()
    send(rig, EARLY)
    with rig.reloading(before) as (worker, change):
        shown_when(worker, is_settled)
        change(seasons.season_config(typo))
        send(rig, LATER)
        shown_when(
            worker,
            lambda records: is_settled(records) and one(records, "health")["data_until"] > seasons.moment(59),
        )
        let_rounds_pass(worker)
        assert first_day(rig) < 10 - seasons.PRE_PERIOD + 0.5
        change(CONFIG)
        assert_it_ends_well(rig, worker)


def test_a_removed_experiment_lets_go_once_both_clocks_have_outlasted_it(rig, monkeypatch):
    rig.create()
    send(rig, EARLY)
    with rig.reloading(early_config()) as (worker, change):
        shown_when(worker, is_settled)
        change(seasons.season_config({"z": experiment(55, 70)}))
        let_rounds_pass(worker)
        real = time.time_ns
        monkeypatch.setattr(clock, "time", type("Ahead", (), {"time_ns": lambda: real() + 10**15}))
        send(rig, EARLY[-1:])
        let_rounds_pass(worker)
        assert first_day(rig) < 10 - seasons.PRE_PERIOD + 0.5
        send(rig, LATER)
        wait_for(lambda: first_day(rig) > 30)


def test_a_final_state_that_does_not_arrive(rig, monkeypatch):
    write, lost = curator.Curator._write, {"final"}

    def write_unless_lost(self, name, data):
        kind, *_ = name
        if kind not in lost:
            write(self, name, data)

    monkeypatch.setattr(curator.Curator, "_write", write_unless_lost)
    rig.create()
    send(rig, LOG)
    with rig.running(CONFIG) as worker:
        shown_when(worker, is_settled)
        let_rounds_pass(worker)
        assert (finals(shown(worker)), first_day(rig) < 10 - seasons.PRE_PERIOD + 0.5) == (set(), True)
        lost.clear()
        assert_it_ends_well(rig, worker)


def test_old_events_that_are_loaded_in_no_order(rig):
    config = CONFIG | {"kafka": CONFIG["kafka"] | {"interval": "400ms"}}
    messages = seasons.messages_of(LOG.sample(frac=1, random_state=1))
    rig.create()
    with rig.running(config) as worker, rig.producer(linger_ms=0) as producer:
        wait_for(lambda: worker.is_publisher)
        for start in range(0, len(messages), 400):
            for message in messages[start : start + 400]:
                producer.send(rig.topic, message)
            let_rounds_pass(worker, rounds=1)
        assert_it_ends_well(rig, worker)


def test_an_exposure_from_long_ago_neither_holds_the_log_nor_spoils_a_result(rig):
    log = seasons.season_log(0, 60, {"open": (45, 60)})
    stray = log[log["event"] == "exposure"][:1].assign(unit=10**6, time=ORIGIN - 9000 * DAY)
    rig.create()
    send(rig, stray, log)
    records = rig.catch_up(seasons.season_config({"open": experiment(None, None)}))
    assert_exact(records, pd.concat([stray, log]), "open")
    assert first_day(rig) > 30
    assert "long before the others" in " ".join(select(records, "health")[0]["warnings"])


def test_without_keep_nothing_is_dropped(rig):
    rig.create()
    send(rig, LOG)
    with rig.running(seasons.season_config(CONFIG["experiments"], keep=None)) as worker:
        assert one(shown_when(worker, is_settled), "health")["final"] is False
        assert_nothing_is_lost(rig, worker)
        assert len(days_in_shuffle(rig)) == (LOG["event"] != "visit").sum()
