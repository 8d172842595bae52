"""A config that changes under a running worker."""

import json
import signal
import time

import pandas as pd

from cuped_stream.common import clock
from cuped_stream.ledger import fact_store, ledger
from cuped_stream.results.history import History
from cuped_stream.results.live_status import LiveStatus
from cuped_stream.service.publisher import Publisher
from cuped_stream.service.reloading import ConfigFile
from cuped_stream.service.shards.ledger import LedgerShard
from tests.support import seasons
from tests.support.reference import one, select
from tests.support.seasons import assert_exact, experiment
from tests.support.service import is_settled, shown, shown_passing, shown_when, wait_for
from tests.support.shop import messages_of, shop_config, shop_units

LOG = seasons.season_log(0, 30, {"x": (10, 30), "y": (12, 30)})


def test_every_way_of_changing_the_file_and_every_way_of_getting_it_wrong(rig):
    def text(alpha, **kafka):
        config = shop_config(alpha=alpha) | {"kafka": {"interval": "200ms", **kafka}}
        return rig.config_file(config).read_text()

    def swap_link(name, content):
        """As the kubelet does."""
        (rig.folder / name).mkdir()
        (rig.folder / name / "config.toml").write_text(content)
        (rig.folder / "next").symlink_to(name)
        (rig.folder / "next").replace(rig.folder / "data")

    def alpha():
        return {
            comparison["alpha"]
            for comparison in select(json.loads(worker.get("/api/results")[1]), "comparison")
        }

    def trouble():
        return json.loads(worker.get("/page/view")[1])["config_trouble"] or ""

    rig.create()
    rig.send(messages_of(shop_units(600)))
    swap_link("first", text(0.01))
    (path := rig.folder / "config.toml").symlink_to("data/config.toml")
    worker = rig.start(shop_config(), "--config", path)
    wait_for(lambda: alpha() == {0.01})
    swap_link("second", text(0.02))
    wait_for(lambda: alpha() == {0.02})

    for content, words in (
        ("alpha = ", "not valid TOML"),
        (text(0.03, name="other"), "kafka.name needs a restart"),
    ):
        path.write_text(content)
        wait_for(lambda: words in trouble())  # noqa: B023
        assert (words in worker.log, worker.series("cuped_config_reloaded")) == (True, {(): 0})
        assert (alpha(), worker.get("/readyz")[0]) == ({0.02}, 200)
    path.write_text(text(0.04))
    wait_for(lambda: alpha() == {0.04})
    assert (trouble(), worker.series("cuped_config_reloaded")) == ("", {(): 1})
    worker.process.send_signal(signal.SIGHUP)
    wait_for(lambda: "Nothing in it has changed" in worker.log)
    assert worker.series("cuped_messages_total") == {(): 600}


def test_the_log_names_a_change_of_keep(rig, caplog):
    def file(keep):
        return rig.config_file(seasons.season_config({"x": experiment(10, None)}, keep=keep))

    running = ConfigFile(str(path := file(30)), requests=[signal.SIGHUP])
    path.write_text(file(3).read_text())
    with caplog.at_level("INFO", "cuped_stream"):
        running.reload(LiveStatus(History(running.plan)), check=lambda config: None)
    assert caplog.messages == ["Reloaded the config. Changed kafka.keep, which decides what is deleted."]


def record_healths(monkeypatch):
    """Every health record that is ever published."""
    healths, write = [], Publisher._write_differences

    def recording(publisher, **options):
        healths.extend(select([record.to_dict() for record in publisher._records.values()], "health"))
        write(publisher, **options)

    monkeypatch.setattr(Publisher, "_write_differences", recording)
    return healths


def test_results_go_on_while_a_new_experiment_and_metric_are_built(rig, monkeypatch):
    monkeypatch.setattr(fact_store, "_FACTS_AT_ONCE", 200)
    monkeypatch.setattr(ledger, "_FACTS_IN_A_STEP", 200)
    chore, held = LedgerShard.do_chore, [True]
    monkeypatch.setattr(LedgerShard, "do_chore", lambda shard: time.sleep(0.01) if held else chore(shard))
    rig.create(2)
    rig.send(seasons.messages_of(LOG[:3000]))
    with rig.reloading(seasons.season_config({"x": experiment(10, None)}, keep=None)) as (worker, change):
        shown_when(worker, is_settled)
        monkeypatch.setattr(LedgerShard, "_start", None)  # no ledger may start again
        experiments = {"x": experiment(10, None), "y": experiment(12, None)}
        change(seasons.season_config(experiments, ("revenue", "visits"), keep=None))
        rig.send(seasons.messages_of(LOG[3000:]))
        units = LOG[LOG["test"] == "x"]["unit"].nunique()

        def revenue_has_all(records):
            revenue = one(records, "comparison", experiment="x", metric="revenue")
            return revenue["complete"] and revenue["units"] + revenue["control_units"] == units

        assert not select(
            shown_when(worker, revenue_has_all), "comparison", experiment="x", metric="visits", complete=True
        )
        held.clear()
        for name, start in (("x", 10), ("y", 12)):
            shown_passing(worker, assert_exact, LOG, name, start, metrics=("revenue", "visits"))


def test_moving_a_future_end_or_adding_an_arm_replays_nothing(rig, monkeypatch):
    today = (clock.now() // clock.SECOND - seasons.ORIGIN) // seasons.DAY
    ahead = LOG[LOG["event"] == "visit"][:300].assign(time=seasons.ORIGIN + (today + 20) * seasons.DAY)
    log, metrics = pd.concat([LOG, ahead]), ("revenue", "visits")

    def config(end, *arms):
        experiments = {
            "x": experiment(10, today + end, arms=dict.fromkeys(arms, 1)),
            "y": experiment(12, None),
        }
        return seasons.season_config(experiments, metrics)

    rig.create(2)
    rig.send(seasons.messages_of(log))
    with rig.reloading(config(10, "a", "b")) as (worker, change):
        shown_when(
            worker,
            lambda records: assert_exact(records, log, "x", 10, today + 10, metrics) or is_settled(records),
        )
        rig.admin.delete_records(rig.ends())
        healths = record_healths(monkeypatch)
        monkeypatch.setattr(ledger.Ledger, "work_off_backlog", None)
        change(config(30, "a", "b"))
        shown_passing(worker, assert_exact, log, "x", 10, today + 30, metrics)
        change(config(30, "a", "b", "c"))
        shown_when(
            worker, lambda records: "c" in one(records, "health", experiment="x", complete=True)["units"]
        )
        assert is_settled(shown(worker))
        assert worker.vitals.messages == len(log)
    assert len(healths) > 3
    assert all(health["complete"] and health["caught_up"] for health in healths)
