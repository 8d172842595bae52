"""Sources, records that change and attributes, against the SQL of docs/sources.md in DuckDB."""

import json
from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pytest

from cuped_stream import Config, CupedError, Monitor, Snapshot
from cuped_stream.ledger import fact_store, links, unit_table
from tests.support import events
from tests.support.company import (
    DAY,
    ORIGIN,
    SOURCES,
    TRACKER,
    assert_company_results,
    company_config,
    random_log,
    rows_of,
    units_of,
)
from tests.support.reference import as_dicts, one


@pytest.fixture(autouse=True)
def small_sizes(monkeypatch):
    monkeypatch.setattr(unit_table, "BLOCK_UNITS", 64)
    monkeypatch.setattr(fact_store, "_FACTS_AT_ONCE", 4000)
    monkeypatch.setattr(links, "_BORROWED_AT_ONCE", 900)


def monitor_of(config, log, seed=0):
    """The log in random batches, with a look at the results after some."""
    random, monitor = np.random.default_rng(seed), Monitor(Config.from_dict(config))
    batches = [(part, source) for part in np.array_split(log.index, 1 + seed) for source in SOURCES]
    for place in random.permutation(len(batches)):
        part, source = batches[place]
        monitor.update(rows_of(log.loc[part], source), source=source)
        if random.random() < 0.2:
            monitor.results()
    return monitor


@pytest.mark.parametrize("seed", range(6))
def test_any_order_of_arrival(seed):
    two_ids = seed % 2 == 1
    log = random_log(600, seed, two_ids=two_ids)
    assert_company_results(monitor_of(company_config(two_ids=two_ids), log, seed).results(), log)


def test_a_change_after_the_end_still_counts():
    start, end = ORIGIN + 9 * DAY, ORIGIN + 15 * DAY
    log = random_log(900, 0)
    config = company_config(start=datetime.fromtimestamp(start, UTC), end=datetime.fromtimestamp(end, UTC))
    assert_company_results(monitor_of(config, log).results(), log, start=start, end=end)


def test_files_and_snapshots(cli, config_file, tmp_path):
    log, config = random_log(600, 1), company_config()
    path = config_file(config)

    def files_of(part, folder):
        (folder := tmp_path / folder).mkdir()
        pd.DataFrame(rows_of(part, "export")).drop(columns="member").to_csv(
            folder / "export.csv", index=False
        )
        pd.DataFrame(rows_of(part, TRACKER)).to_parquet(folder / "tracker.parquet")
        for source in ("orders", "refunds", "users"):
            (folder / f"{source}-1.jsonl").write_text("\n".join(map(json.dumps, rows_of(part, source))))
        return sorted(folder.iterdir())

    assert_company_results(cli("analyze", *files_of(log, "all"), "-c", path, "--json").records, log)

    log = log[log["old_unit"].isna()]  # a moved record would be in both shards
    for name, part in log.groupby(log["unit"] % 2):
        shard = ["--shard", name, "-o", tmp_path / f"{name}.snapshot"]
        assert cli("snapshot", *files_of(part, str(name)), "-c", path, *shard).status == 0
    merged = Snapshot.merge(*(Snapshot.load(tmp_path / f"{name}.snapshot") for name in (0, 1)))
    assert_company_results(merged.results(Config.from_dict(config)), log)

    config["sources"]["orders"]["changes"] = {"key": "after.id", "time": "source.ts"}
    with pytest.raises(CupedError, match=r"another definition: a source is read as .*source\.lsn"):
        merged.results(Config.from_dict(config))
    config = company_config()
    config["attributes"]["plan"]["within"] = "1d"
    with pytest.raises(CupedError, match="another definition: segments of metric 'net'"):
        merged.results(Config.from_dict(config))


def change(op, before=None, after=None, **source):
    row = {"id": 1, "customer": 1, "made": ORIGIN + 1, "amount": 500, "status": "paid"}
    states = {
        name: None if state is None else row | state for name, state in (("before", before), ("after", after))
    }
    return {"op": op, **states, "source": {"ts": ORIGIN + 2, "lsn": 2} | source}


@pytest.mark.parametrize(
    ("message", "net", "reason"),
    [
        (change("u", {}, {"amount": 700}), 7, None),
        (change("u", {}, {"amount": 700}, lsn=0), 5, None),
        (change("d", {}, lsn=1), 0, None),
        (change("d", {"customer": None}), 5, None),  # a guest's order, with its whole row
        (change("d", {"customer": None, "made": None}), 5, "delete_without_unit"),
        (change("d", {"customer": 0, "made": "1970-01-01T00:00:00Z"}), 5, "delete_without_unit"),
        (change("u", None, {"id": None}), 5, "no_key"),
        (change("u", {}, {}, ts="soon"), 5, "unreadable_version"),
        (change("u", {}, {}, lsn="0:16B"), 5, "unreadable_version"),
        (change("u", {}, {"made": ORIGIN + 31 * DAY}), 0, "dated_ahead"),
    ],
)
def test_what_one_more_message_does_to_an_order(message, net, reason):
    monitor = Monitor(Config.from_dict(company_config(arms={"a": 1, "b": 1})))
    monitor.update([{"user": 1, "time": ORIGIN, "kind": "seen", "arm": "a"}])
    monitor.update([message, change("c", None, {}, lsn=1)], source="orders")
    records = monitor.results()
    assert one(records, "comparison", metric="net")["raw_control_mean"] == net
    assert one(records, "health")["rejected"] == ({reason: 1} if reason else {})


def test_an_event_id_removes_the_overlap_of_history_and_live_events():
    log, config = events.random_log(500, 0), events.events_config()
    config["sources"] = {"history": {"unit": "user_id", "time": "at", "event": "name", "event_id": "uuid"}}
    history = log[log["time"] < events.START + 3 * DAY]
    monitor = Monitor(Config.from_dict(config))
    monitor.update(log[log["time"] >= events.START])
    columns = {"unit": "user_id", "time": "at", "event": "name", "id": "uuid"}
    monitor.update(history.rename(columns=columns), source="history")
    events.assert_results_of_query(monitor.results(), log)


def test_a_refund_with_its_orders_id_is_no_copy_of_it():
    config = company_config(arms={"a": 1, "b": 1})
    config["input"]["event_id"] = "order"
    rows = [
        {"kind": "seen", "arm": "a"},
        *2 * [{"kind": "order", "amount": 900}, {"kind": "refund", "amount": 500}],
    ]
    monitor = Monitor(Config.from_dict(config))
    monitor.update([row | {"user": 1, "time": ORIGIN, "order": 7, "status": "paid"} for row in rows])
    assert one(monitor.results(), "comparison", metric="net")["raw_control_mean"] == 900 * 0.01 - 500 * 0.002


@pytest.mark.parametrize(("signed_up", "plan"), [(ORIGIN - 1, [{"plan": "pro"}]), (ORIGIN + 1, [])])
def test_a_change_links_two_ids_from_when_it_was_made(signed_up, plan):
    """Signing up writes the member's id into an old order. The arm may cause that."""
    monitor = Monitor(Config.from_dict(company_config(two_ids=True, arms={"a": 1, "b": 1})))
    monitor.update([{"user": 1, "time": ORIGIN, "kind": "seen", "arm": "a"}])
    monitor.update([change("u", None, {"member": 9, "made": ORIGIN - DAY}, ts=signed_up)], source="orders")
    member = {"customer": None, "member": 9, "made": ORIGIN - DAY, "plan": "pro"}
    monitor.update([change("c", None, member, ts=ORIGIN - DAY)], source="users")
    comparisons = [record for record in as_dicts(monitor.results()) if record.get("metric") == "net"]
    assert [record["segment"] for record in comparisons if record["segment"]] == plan


def test_final_rows_from_two_sources():
    config = {
        "input": {"arm": "arm", "where": {"live": True}},
        "sources": {"old": {"arm": "bucket", "where": {}}},
        "metrics": {"m": {"value": "y"}},
        "experiments": {"x": {"control": "a"}},
    }
    monitor = Monitor(Config.from_dict(config))
    monitor.update([{"arm": "a", "y": 1, "live": True}, {"arm": "b", "y": 9, "live": False}])
    monitor.update([{"bucket": "b", "arm": "left", "y": 2}], source="old")
    assert one(monitor.results(), "health")["units"] == {"a": 1, "b": 1}
    with pytest.raises(CupedError, match=r"no source 'olds'\. Did you mean 'old'"):
        monitor.update([], source="olds")


def test_a_count_as_a_segment():
    config = company_config(segments=["visited"])
    config["attributes"]["visited"] = {"event": "visit", "aggregate": "any", "within": "5d"}
    log = random_log(600, 2)
    found = {
        record.segment["visited"]: record.units + record.control_units
        for record in monitor_of(config, log).results()
        if getattr(record, "segment", None) and record.metric == "net"
    }
    visits = units_of(log)["visits"]
    assert found == {"0": (visits == 0).sum(), "1": (visits > 0).sum()}


@pytest.mark.parametrize(
    ("section", "table", "message"),
    [
        ("sources", {"name": "order"}, "name of source 'export' but no changes, so a record in both"),
        ("sources", {"alias": "id"}, "sources.new.alias: it replaces input.alias, which is not set"),
        ("sources", {"topics": ["t-orders"]}, "'t-orders' is in source 'orders' too"),
        ("sources", {"topics": ["cuped.results"]}, "is written by the service"),
        ("sources", {"changes": {"key": "id"}}, "sources.new.changes.time: is required"),
        ("sources", {"changes": {"key": "id", "time": "2026-13-01"}}, "changes.time: write a time"),
        (
            "sources",
            {"event": "op", "changes": {"key": "id", "time": "at", "deleted": {"op": "d"}}},
            "one record's versions would be different events",
        ),
        ("attributes", {"event": "user", "aggregate": "last", "within": "1d"}, "needs the field to read"),
        ("attributes", {"event": "user", "aggregate": "count"}, "attributes.new.within: is required"),
        ("attributes", {"event": "a", "aggregate": "each", "field": "b", "within": "1d"}, 'use "last"'),
        ("attributes", {"event": "a", "aggregate": "any", "times": 2, "within": "1d"}, "remove times"),
    ],
)
def test_slips_in_the_config(section, table, message):
    config = company_config("t")
    config[section]["new"] = table
    with pytest.raises(CupedError) as raised:
        Config.from_dict(config)
    assert message in str(raised.value)
