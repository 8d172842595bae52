"""Experiments that the config does not name, against the DuckDB query in support/seasons.py."""

import pandas as pd
import pytest

from cuped_stream import Config, Monitor, limits
from cuped_stream.errors import ConfigError
from tests.support import seasons
from tests.support.reference import one, select
from tests.support.seasons import DAY, ORIGIN, assert_exact, experiment, finals
from tests.support.service import shown_when, wait_for

PERIODS = {"exp_old": (5, 15), "exp_new": (40, 60), "exp_named": (30, 60), "flag": (0, 60)}
DISCOVER = {"pattern": "exp_*", "controls": ["control", "a"], "idle": "6d", "min_units": 10, "alpha": 0.1}
CONFIG = seasons.season_config({"exp_named": experiment(35, None)}, ("revenue", "visits"), discover=DISCOVER)
LOG = seasons.season_log(0, 60, PERIODS)
OLD_END = (LOG[LOG["test"] == "exp_old"]["time"].max() - ORIGIN) / DAY + 6


def assert_all_exact(records):
    assert {record["experiment"] for record in records} == {"exp_old", "exp_new", "exp_named"}
    for name, days in {"exp_old": (None, OLD_END), "exp_new": (), "exp_named": (35,)}.items():
        assert_exact(records, LOG, name, *days, metrics=("revenue", "visits"))
    alphas = {
        comparison["experiment"]: (comparison["control"], comparison["alpha"])
        for comparison in select(records, "comparison")
    }
    assert alphas == {"exp_old": ("a", 0.1), "exp_new": ("a", 0.1), "exp_named": ("a", 0.05)}


def test_two_workers_discover_end_and_finalize_while_the_input_is_deleted(rig, cli):
    rig.create(2)
    with rig.running(CONFIG) as first, rig.running(CONFIG) as second:
        wait_for(lambda: len(first.vitals.lag) == len(second.vitals.lag) == 2)
        for days, names in (((0, 12), 2), ((12, 34), 2), ((34, 60), 3)):
            rig.send(
                seasons.messages_of(LOG[LOG["time"].between(*(ORIGIN + day * DAY for day in days), "left")])
            )
            shown_when(first, lambda records: len(select(records, "health", complete=True)) == names)  # noqa: B023
            ends = rig.ends()
            wait_for(lambda: rig.committed() == ends)  # noqa: B023
            rig.admin.delete_records(ends)
        for worker in (first, second):
            shown_when(worker, lambda records: assert_all_exact(records) or finals(records) == {"exp_old"})
        wait_for(lambda: seasons.days_in_shuffle(rig).min() > 20)
    rig.send(seasons.messages_of(LOG[-500:]))
    assert "'exp_new' has units" in cli("check", "-c", rig.config_file(CONFIG)).out


def test_a_final_one_that_is_reset_is_counted_and_ended_again(rig, cli):
    rig.create()
    rig.send(seasons.messages_of(LOG))
    with rig.running(CONFIG) as worker:
        shown_when(worker, lambda records: finals(records) == {"exp_old"})
        before = worker.final_since["exp_old"]
        assert 59 <= (worker.vitals.event_time - ORIGIN) / DAY <= 60
        assert cli("reset", "exp_old", "-c", rig.config_file(CONFIG)).status == 0
        wait_for(lambda: worker.final_since.get("exp_old", 0) > before)
        shown_when(worker, lambda records: assert_all_exact(records) or finals(records) == {"exp_old"})


def test_events_that_nothing_uses_end_no_experiment_in_a_file(cli, tmp_path, rig):
    """They do not move the service's clock, nor close any window."""
    log = pd.concat([LOG[LOG["time"] < ORIGIN + 17 * DAY], LOG[-500:].assign(event="scroll")])
    (path := tmp_path / "events.jsonl").write_bytes(b"\n".join(seasons.messages_of(log)))
    records = cli("analyze", path, "-c", rig.config_file(CONFIG), "--json").records
    assert one(records, "health", experiment="exp_old")["decisions"]["b"]["decision"] == "keep_running"


def test_a_file_gives_the_same(cli, tmp_path, rig):
    (path := tmp_path / "events.jsonl").write_bytes(b"\n".join(seasons.messages_of(LOG)))
    assert_all_exact(cli("analyze", path, "-c", rig.config_file(CONFIG), "--json").records)
    assert "'exp_new' has units" in cli("check", path, "-c", rig.config_file(CONFIG)).out
    none = cli(
        "analyze", path, "-c", rig.config_file(CONFIG | {"experiments": {}, "discover": {"pattern": "E*"}})
    )
    assert (none.status, "No name in 'test' matches 'E*'" in none.err) == (1, True)


def test_the_limit_holds_until_an_experiment_is_final(rig, monkeypatch):
    monkeypatch.setattr(limits, "EXPERIMENTS", 2)
    rows = seasons.season_log(0, 60, {"exp_1": (0, 5), "exp_2": (0, 60), "exp_3": (3, 60)}).dropna(
        subset="test"
    )
    rows = rows.assign(arm=rows["arm"].where(rows["test"] != "exp_2", "other"))
    config = CONFIG | {"input": {"arm": "arm", "experiment": "test", "time": "time"}, "experiments": {}}
    config["metrics"] = {"unit": {"value": "unit"}}
    rig.create()
    rig.send(seasons.messages_of(rows[:400]))
    with rig.running(config) as worker:
        records = shown_when(worker, lambda records: len(select(records, "health", caught_up=True)) == 2)
        assert worker.vitals.names_over_limit == 1
        assert (
            "The control 'control' has no units" in one(records, "health", experiment="exp_2")["warnings"][0]
        )
        rig.send(seasons.messages_of(rows[400:]))

        def has_all_rows(records):
            units = {
                health["experiment"]: sum(health["units"].values()) for health in select(records, "health")
            }
            return units == pd.Series(rows["test"]).value_counts().to_dict() and finals(records) == {"exp_1"}

        shown_when(worker, has_all_rows)
        assert worker.vitals.names_over_limit == 0


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"discover": {"control": "a"}}, "discover: unknown key 'control'. Did you mean 'controls'?"),
        ({"discover": {"alpha": 2}}, "discover.alpha: should be less than or equal to 0.5"),
        ({"discover": {"metrics": ["revnue"]}}, "discover.metrics: there is no metric 'revnue'"),
        ({"discover": {"arms": {"a": 1, "b": 1}}}, "discover: control 'control' is not in arms"),
        ({"discover": None, "experiments": {}}, "experiments: is required; add one, or a [discover] table"),
        ({"input": CONFIG["input"] | {"experiment": None}}, "discover: it needs input.experiment"),
    ],
)
def test_mistakes_are_named(change, words):
    with pytest.raises(ConfigError) as error:
        Config.from_dict(CONFIG | change)
    assert words in str(error.value)


def test_the_python_api_says_that_it_does_not_discover():
    with pytest.raises(ConfigError, match="names no experiment"):
        Monitor(Config.from_dict(CONFIG | {"experiments": {}}))
