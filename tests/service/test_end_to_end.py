"""The program itself on a real broker. Expected numbers are those of the unit-level reference."""

import base64
import json
import time

import pandas as pd
import pytest

from tests.support.processes import free_port
from tests.support.reference import assert_matches, assert_same_results, one, select, split_sample
from tests.support.service import units_in, wait_for
from tests.support.shop import assert_shop_results, messages_of, shop_config, shop_units

UNITS = shop_units(3000)


def test_hillstrom_through_a_kill_agrees_on_the_topic_in_metrics_and_in_analyze(rig, cli, shared_data):
    covariates = ["history", "recency"]
    config = {
        "input": {"arm": "segment"},
        "metrics": {"spend": {"value": "spend", "covariates": covariates}},
        "experiments": {"mail": {"control": "No E-Mail"}},
    }
    path = rig.config_file(config)
    customers = pd.read_csv(shared_data / "hillstrom.csv")
    for name, part in (("first", customers[:30_000]), ("second", customers[30_000:])):
        part.to_csv(rig.folder / f"{name}.csv", index=False)
    assert cli("produce", rig.folder / "first.csv", "-c", path, "--partitions", 3).status == 0
    worker = rig.start(config)
    rig.settled(30_000)
    assert cli("produce", rig.folder / "second.csv", "-c", path).status == 0
    worker.kill()
    worker = rig.start(config)
    records = rig.settled(64_000)

    expected = split_sample(customers, "segment", "No E-Mail", "spend", covariates)
    for arm, units, effect, std_error in (
        ("Mens E-Mail", 21_307, 0.769262, 0.145206),
        ("Womens E-Mail", 21_387, 0.42404, 0.130302),
    ):
        reference = expected[arm]
        assert (reference.units, reference.control_units) == (units, 21_306)
        assert (round(reference.effect, 6), round(reference.std_error, 6)) == (effect, std_error)
    assert_matches(records, expected)
    assert_matches(cli("analyze", shared_data / "hillstrom.csv", "-c", path, "--json").records, expected)
    effects = wait_for(lambda: worker.series("cuped_effect"))
    assert {arm: value for (arm, *_), value in effects.items()} == pytest.approx(
        {arm: reference.effect for arm, reference in expected.items()}, rel=1e-9
    )


def test_it_serves_rests_without_writing_and_checkpoints_on_sigterm(rig, cli):
    rig.create(2)
    rig.send(messages_of(UNITS))
    config = shop_config() | {"kafka": {"interval": "200ms"}}
    worker = rig.start(config)
    records = rig.settled(3000)
    assert_shop_results(records, UNITS)
    wait_for(lambda: rig.committed() == rig.ends())
    assert_same_results(json.loads(worker.get("/api/results")[1]), records)
    assert [worker.get(path)[0] for path in ("/", "/healthz", "/readyz", "/nothing")] == [200, 200, 200, 404]
    assert worker.series("cuped_fetch_path") == {("batches",): 1, ("records",): 0}
    assert json.loads(next(iter(rig.table("results")))) == ["comparison", "shop", "revenue", None, "b"]

    written = [rig.ends(f"{rig.name}.{suffix}") for suffix in ("shards", "results")]
    time.sleep(2)
    assert [rig.ends(f"{rig.name}.{suffix}") for suffix in ("shards", "results")] == written

    assert worker.stop() == 0
    assert "Checkpointed" in worker.log
    assert "behind" in worker.log
    shards = cli("status", "-c", rig.config_file(config), "--json").records
    assert [(shard["offset"], shard["lag"], shard["complete"]) for shard in shards] == [(1500, 0, True)] * 2
    assert units_in(rig.catch_up(config)) == 3000
    assert rig.live_status.vitals.messages == 0


@pytest.mark.parametrize("fast_path", [True, False])
def test_bad_messages_go_to_the_rejected_topic_and_stop_nothing(rig, fast_path):
    bad = {
        3: (b"not json", "invalid_json"),
        4: (b"", "invalid_json"),
        5: (None, "delete_marker"),
        700: (b'{"revenue": 1}', "no_arm"),
        701: (b'{"arm": "old"}', "unknown_arm"),
        900: (b"[" * 900_000, "too_deep"),
    }
    messages = messages_of(UNITS)
    for offset, (value, _) in bad.items():
        messages.insert(offset, value)
    rig.create()
    rig.send(messages, keys=[b"key"] * len(messages))
    records = rig.catch_up(shop_config() | {"kafka": {"fast_path": fast_path}})
    assert_shop_results(records, UNITS)
    assert one(records, "health")["rejected"] == {
        "delete_marker": 1,
        "invalid_json": 2,
        "no_arm": 1,
        "too_deep": 1,
        "unknown_arm": 1,
    }
    rejected = {
        rejection["offset"]: rejection for rejection in map(json.loads, rig.table("rejected").values())
    }
    assert rejected.keys() == bad.keys()
    for offset, (value, reason) in bad.items():
        rejection = rejected[offset]
        assert (rejection["reason"], rejection["topic"], rejection["partition"]) == (reason, rig.topic, 0)
        assert base64.b64decode(rejection["value_base64"]) == (value or b"")[:600_000]


def test_a_missing_topic_or_broker_gets_one_line(rig, cli):
    rig.create()
    unreachable = f"127.0.0.1:{free_port()}"
    for kafka, words in (
        ({"topics": [f"{rig.topic}s"]}, f"Topic '{rig.topic}s' does not exist.*Did you mean '{rig.topic}'"),
        ({"bootstrap_servers": unreachable}, f"Cannot reach Kafka at {unreachable}.*REFUSED"),
    ):
        outcome = cli(
            "run", "-c", rig.config_file(shop_config() | {"kafka": kafka}), "--listen", "127.0.0.1:0"
        )
        assert (outcome.status, outcome.err.count("\n")) == (1, 1)
        assert all(part in outcome.err for part in words.split(".*"))


def test_a_shards_topic_that_would_lose_state_is_refused(rig, cli):
    rig.create()
    rig.create(topic=f"{rig.name}.shards", cleanup_policy="delete")
    outcome = cli("run", "-c", rig.config_file(shop_config()), "--listen", "127.0.0.1:0")
    assert outcome.status == 1
    assert "cleanup.policy=delete" in outcome.err


def test_init_and_check_lead_from_a_topic_to_a_live_result(rig, cli):
    simulated = rig.config_file({"kafka": {}} | shop_config())
    rig.create(2)
    assert cli("produce", "--simulate", "--rate", 8000, "--seconds", 0.25, "-c", simulated).status == 0
    wrong = cli("check", "-c", simulated)
    assert wrong.status == 1
    assert "Field 'user' never has a value. Did you mean 'user_id'?" in wrong.out
    assert f"first at topic '{rig.topic}', partition" in wrong.out

    drafted = rig.folder / "drafted.toml"
    assert cli("init", "--topic", rig.topic, "--bootstrap-servers", rig.address, "-o", drafted).status == 0
    drafted.write_text(drafted.read_text() + f'name = "{rig.name}"\n')
    assert cli("check", "-c", drafted).status == 0
    assert [name for name in rig.admin.list_topics() if name.startswith(rig.name)] == [rig.topic]
    assert cli("run", "-c", drafted, "--until-caught-up", "--listen", "127.0.0.1:0").status == 0
    assert units_in(rig.results()) == 2000
    assert {record["status"] for record in select(rig.results(), "comparison")} == {"ok"}
