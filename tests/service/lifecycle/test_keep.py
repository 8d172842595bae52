"""Final experiments, and letting go of old events, against the DuckDB query in support/seasons.py."""

import shutil

import numpy as np
import pandas as pd
import pytest

from cuped_stream.service.shards import trimming
from tests.support import seasons
from tests.support.reference import one, select
from tests.support.seasons import DAY, ORIGIN, assert_exact, days_in_shuffle, experiment, facts_kept, finals
from tests.support.service import shown, shown_when, wait_for

PERIODS = {"old": (10, 20), "new": (45, 70)}
EXPERIMENTS = {name: experiment(*days) for name, days in PERIODS.items()}
CONFIG = seasons.season_config(EXPERIMENTS)
LOG, MORE = seasons.season_log(0, 60, PERIODS), seasons.season_log(60, 64, PERIODS)
HORIZON = 45 - seasons.PRE_PERIOD


def send(rig, *logs):
    rig.send(seasons.messages_of(pd.concat(logs)))


def lose_the_disk_and_the_input(rig):
    shutil.rmtree(rig.folder / "state")
    rig.admin.delete_records(rig.ends())


def test_an_experiment_becomes_final_and_its_events_go(rig, cli):
    ahead = LOG[LOG["event"] == "order"][:3].assign(time=ORIGIN + np.array([61, 62, 40_000]) * DAY)
    log = pd.concat([ahead, LOG])
    rig.create()
    send(rig, log)
    records = rig.catch_up(CONFIG)
    assert finals(records) == {"old"}
    assert_exact(records, log, "old", 10, 20)
    usable = log[(log["time"] >= ORIGIN + HORIZON * DAY) & (log["event"] != "visit")]
    assert facts_kept(rig, cli, CONFIG) == len(usable)
    assert days_in_shuffle(rig).min(initial=HORIZON) >= HORIZON

    lose_the_disk_and_the_input(rig)
    send(rig, LOG[(LOG["time"] >= ORIGIN + 12 * DAY) & (LOG["event"] != "visit")][:25], MORE)
    experiments = EXPERIMENTS | {"old": experiment(10, 20, alpha=0.001)}
    after = rig.catch_up(seasons.season_config(experiments, ("revenue", "visits")))
    before, now = (one(results, "comparison", experiment="old") for results in (records, after))
    assert (now["alpha"], now["effect"]["estimate"]) == (0.001, before["effect"]["estimate"])
    assert now["effect"]["ci"][0] < before["effect"]["ci"][0]
    health = one(after, "health", experiment="old")
    assert (health["final"], health["complete"], health["late"]) == (True, True, 25)
    assert "without metric 'visits'" in " ".join(health["warnings"])
    assert_exact(rig.catch_up(CONFIG), pd.concat([log, MORE]), "new", 45, 70)
    assert facts_kept(rig, cli, CONFIG) == len(usable) + len(MORE)


def test_what_needs_expired_events_is_incomplete(rig, cli):
    rig.create()
    log = seasons.season_log(0, 60, PERIODS | {"early": (40, 55), "timely": (46, 55)})
    send(rig, log)
    with rig.reloading(CONFIG) as (live_status, change):
        wait_for(lambda: len(rig.read(f"{rig.name}.shuffle")) and days_in_shuffle(rig).min() > 30)
        added = {"early": experiment(40, None), "timely": experiment(None, None), "old": experiment(10, 90)}
        change(seasons.season_config(EXPERIMENTS | added))
        records = shown_when(live_status, lambda records: len(select(records, "health", caught_up=True)) == 4)
        assert {health["experiment"] for health in select(records, "health", complete=False)} == {
            "early",
            "old",
        }
        advice = one(records, "health", experiment="early")["warnings"][0]
        assert f"Move its start to {seasons.moment(45)}Z or later" in advice

        change(CONFIG)
        shown_when(live_status, lambda records: finals(records) == {"old"})
        assert cli("reset", "old", "-c", rig.config_file(CONFIG)).status == 0
        shown_when(live_status, lambda records: not finals(records))
        assert_exact(shown_when(live_status, lambda records: finals(records) == {"old"}), log, "old", 10, 20)


def test_a_trim_that_is_cut_short_counts_nothing_twice(rig):
    rig.create()
    send(rig, LOG)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(trimming, "delete_before", lambda *_: "TopicAuthorizationFailedError")
        rig.catch_up(CONFIG)
    assert days_in_shuffle(rig).min() < 1
    repeated = rig.read(f"{rig.name}.shuffle")
    with rig.producer() as producer:  # as a source does that died before its checkpoint
        for message in repeated:
            producer.send(message.topic, message.value, partition=message.partition)
    lose_the_disk_and_the_input(rig)
    send(rig, MORE)
    assert_exact(rig.catch_up(CONFIG), pd.concat([LOG, MORE]), "new", 45, 70)
    assert days_in_shuffle(rig).min(initial=HORIZON) >= HORIZON


def test_a_damaged_final_state_or_cutoff_is_never_taken_for_whole(rig):
    rig.create()
    send(rig, seasons.season_log(0, 60, PERIODS | {"early": (40, 55)}))
    rig.catch_up(CONFIG)
    keys = [key for key in rig.table("shards") if key.startswith((b'["final"', b'["retention"'))]
    rig.send([b"damaged"] * 2, f"{rig.name}.shards", keys=keys)
    records = rig.catch_up(seasons.season_config(EXPERIMENTS | {"early": experiment(40, None)}))
    assert {health["experiment"] for health in select(records, "health", complete=False)} == {"old", "early"}


def test_what_a_frozen_publisher_writes_late_takes_nothing_back(rig):
    discover = {"pattern": "old", "controls": ["a"], "idle": "5d"}
    config = seasons.season_config({"new": EXPERIMENTS["new"]}, discover=discover)
    rig.create()
    send(rig, seasons.season_log(0, 60, PERIODS | {"early": (40, 55)}))
    with rig.reloading(config) as (live_status, change):
        wait_for(lambda: finals(shown(live_status)) and days_in_shuffle(rig).min(initial=100) > 30)
        firsts = {message.key: message.value for message in reversed(rig.read(f"{rig.name}.shards"))}
        stale = {
            key: value for key, value in firsts.items() if key.startswith((b'["discovered"', b'["retention"'))
        }
        rig.send(stale.values(), f"{rig.name}.shards", keys=list(stale))
        change(config | {"experiments": config["experiments"] | {"early": experiment(40, None)}})
        records = shown_when(live_status, lambda records: len(select(records, "health", caught_up=True)) == 3)
        assert (len(stale), finals(records)) == (2, {"old"})
        assert one(records, "health", complete=False)["experiment"] == "early"


def test_observations_become_final_too(rig):
    rows = LOG[LOG["event"] == "exposure"].assign(amount=lambda exposures: exposures["unit"] % 11)
    config = CONFIG | {"input": {"arm": "arm", "experiment": "test", "time": "time"}}
    config["metrics"] = {"amount": {"value": "amount"}}
    config["experiments"] = {"old": EXPERIMENTS["old"]}
    rig.create(2)
    send(rig, rows)
    old = rows[rows["test"] == "old"]
    assert finals(rig.catch_up(config)) == {"old"}
    send(rig, old[:7])
    records = rig.catch_up(config)
    health = one(records, "health")
    assert (health["units"], health["late"]) == (old["arm"].value_counts().to_dict(), 7)
    assert one(records, "comparison")["raw_mean"] == pytest.approx(old[old["arm"] == "b"]["amount"].mean())
    assert health["complete"]
