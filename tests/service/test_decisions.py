"""When the service takes an experiment to have ended."""

import json

import pandas as pd

from tests.support.accidents import REVENUE, events_config, sooner
from tests.support.reference import one, select
from tests.support.shop import messages_of, results_of, shop_config, shop_units
from tests.support.strata import DAY, ORIGIN


def decisions_in(records):
    return {arm: decision["decision"] for arm, decision in one(records, "health")["decisions"].items()}


def test_the_one_look_waits_for_the_end(rig):
    config = shop_config(source={"time": "at", "experiment": "test"}, inference="fixed")
    settings = config["experiments"].pop("shop")
    config["experiments"] = {
        "over": settings | {"end": "2026-02-01"},
        "running": settings | {"end": "2200-01-01"},
    }
    units = shop_units(2000, lifts=(0, 0.4, -0.4)).assign(at="2026-01-01")
    rig.create()
    rig.send(messages_of(pd.concat(units.assign(test=name) for name in config["experiments"])))
    records = rig.catch_up(config)
    assert decisions_in(select(records, "health", experiment="over")) == {"b": "ship", "c": "roll_back"}
    assert set(decisions_in(select(records, "health", experiment="running")).values()) == {"keep_running"}
    assert {record["verdict"] for record in select(records, "comparison", experiment="running")} == {
        "undecided"
    }


def test_a_replayed_experiment_is_not_called_inconclusive_before_its_windows_are_closed(rig):
    exposures, orders = sooner()
    exposures = exposures[:4000]
    events = pd.concat([exposures, orders[orders["user"].isin(exposures["user"])]]).sort_values("time")
    config = events_config(
        {"revenue": REVENUE | {"window": "1d"}}, end=pd.Timestamp(ORIGIN + 9 * DAY, unit="s").isoformat()
    )
    assert decisions_in(results_of(config, events)) == {"b": "ship"}
    rig.create()
    rig.send(messages_of(events))
    with rig.running(config | {"kafka": {"shuffle_partitions": 2}}):
        rig.results_when(lambda records: select(records, "health") and decisions_in(records) == {"b": "ship"})
    published = [json.loads(message.value) for message in rig.read(f"{rig.name}.results") if message.value]
    for health in select(published, "health"):
        assert "inconclusive" not in decisions_in([health]).values()
