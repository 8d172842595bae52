"""Sources on their own topics, as they come, change and go, against the SQL of docs/sources.md in DuckDB."""

import shutil
import time
from datetime import UTC, datetime

import pandas as pd

from cuped_stream.service import inspecting
from cuped_stream.service.shards import outbox
from tests.support import seasons
from tests.support.company import (
    DAY,
    ORIGIN,
    SOURCES,
    TRACKER,
    assert_company_results,
    company_config,
    messages_of,
    random_log,
)
from tests.support.reference import one
from tests.support.seasons import facts_kept
from tests.support.service import is_settled, shown, shown_passing, shown_when, wait_for

LOG = random_log(600, seed=3)


def topic_of(rig, source):
    return rig.topic if source is TRACKER else f"{rig.name}-{source}"


def create_topics(rig, partitions=2):
    for source in SOURCES:
        rig.create(partitions, topic_of(rig, source))


def send(rig, log):
    for source in SOURCES:
        rig.send(messages_of(log, source), topic_of(rig, source))


def config_of(rig, without=(), **options):
    config = company_config(rig.name, **options) | {"kafka": {"shuffle_partitions": 2}}
    for name in without:
        del config["sources"][name]
    return config


def assert_settled(records, log, **options):
    assert is_settled(records)
    assert_company_results(records, log, **options)


def test_sources_come_change_and_go_without_a_restart(rig):
    create_topics(rig)
    send(rig, LOG)
    unordered = config_of(rig, without=["export"])
    unordered["sources"]["orders"]["changes"] = {
        key: value for key, value in unordered["sources"]["orders"]["changes"].items() if key != "version"
    }
    without_export = LOG[LOG["source"] != "export"]
    without_versions = without_export.assign(version=LOG["version"].where(LOG["source"] != "orders"))
    with rig.reloading(unordered) as (worker, change):
        shown_passing(worker, assert_settled, without_versions)
        # Whatever is read again from here on shows in the count, and the tracker's topic could not be.
        rig.admin.delete_records(rig.ends())
        read = worker.vitals.messages

        change(config_of(rig, without=["export"]))
        shown_passing(worker, assert_settled, without_export)
        read += len(messages_of(LOG, "orders"))
        assert worker.vitals.messages == read

        change(config_of(rig))
        shown_passing(worker, assert_settled, LOG)
        read += len(messages_of(LOG, "export"))
        assert worker.vitals.messages == read

        change(config_of(rig, without=["refunds"]))
        shown_passing(worker, assert_settled, LOG[LOG["source"] != "refunds"])
        change(config_of(rig))
        shown_passing(worker, assert_settled, LOG)
        assert worker.vitals.messages == read

        absent = config_of(rig)
        absent["sources"]["users"]["topics"] = [f"{rig.name}-userz"]
        rig.config_file(absent).replace(rig.reloaded_path)
        assert f"Did you mean '{rig.name}-users'" in wait_for(lambda: worker.config_trouble)
    shutil.rmtree(rig.folder / "state")
    more = random_log(600, seed=4)[:500]
    send(rig, more)
    assert_settled(rig.catch_up(config_of(rig)), pd.concat([LOG, more]))


def test_a_topic_that_input_misread_is_given_a_source(rig):
    create_topics(rig)
    send(rig, LOG)
    right = config_of(rig)
    right["input"] |= {
        "unit": ["user", "after.customer"],
        "time": ["time", "after.made"],
        "event": ["kind", "source.table"],
    }
    right["kafka"]["topics"] = [rig.topic, topic_of(rig, "orders")]
    wrong = right | {"sources": {name: table for name, table in right["sources"].items() if name != "orders"}}
    with rig.reloading(wrong) as (worker, change):
        rig.settled()
        change(right)
        shown_passing(worker, assert_settled, LOG)


def test_two_workers_two_ids_and_a_person_who_is_forgotten(rig, cli):
    log, config = random_log(600, seed=5, two_ids=True), config_of(rig, two_ids=True)
    create_topics(rig)
    send(rig, log)
    gone = list(range(300, 600, 7))  # no alias is spelled like these
    (ids := rig.folder / "ids").write_text("\n".join(map(str, gone)))
    with rig.running(config) as worker, rig.running(config):
        shown_passing(worker, assert_settled, log)
        assert cli("forget", ids, "-c", rig.config_file(config)).status == 0
        is_exposure = log["event"].isin(["seen", "assigned"])
        shown_passing(worker, assert_settled, log[~(is_exposure & log["unit"].isin(gone))])


def test_experiments_are_discovered_in_a_source_of_exposures(rig):
    config = config_of(rig)
    config["input"]["experiment"] = "test"
    config["discover"] = {"controls": ["a"], "segments": ["plan"], "min_units": 10, "idle": "99d"}
    del config["experiments"]
    flags = {"name": "assigned", "unit": "who", "arm": "variant", "experiment": "flag"}
    config["sources"]["flags"] = flags | {"topics": [topic_of(rig, "flags")]}
    create_topics(rig, partitions=1)
    rig.create(1, topic_of(rig, "flags"))
    is_exposure = LOG["event"].isin(["seen", "assigned"])
    send(rig, LOG[~is_exposure])
    rig.catch_up(config)
    # The events were kept while there was no experiment, or they would now be gone.
    for source in SOURCES:
        rig.admin.delete_records(rig.ends(topic_of(rig, source)))
    exposures = LOG[is_exposure].rename(columns={"unit": "who", "arm": "variant"}).assign(flag="x")
    lines = exposures[["who", "variant", "flag", "time"]].to_json(orient="records", lines=True)
    rig.send(lines.encode().splitlines(), topic_of(rig, "flags"))
    assert_company_results(rig.catch_up(config), LOG)


def test_a_worker_that_lacks_a_source_adds_nothing(rig):
    create_topics(rig)
    send(rig, LOG)
    with rig.running(config_of(rig)) as publisher:
        shown_passing(publisher, assert_settled, LOG)
        with rig.running(config_of(rig, without=["export"])):
            wait_for(lambda: len(publisher.vitals.lag) < 2 * len(SOURCES) + 2)
            send(rig, more := random_log(600, seed=4)[:500])
            shown_when(publisher, lambda records: not is_settled(records))
            time.sleep(3)
            assert not is_settled(shown(publisher))
        shown_passing(publisher, assert_settled, pd.concat([LOG, more]))


def test_both_facts_of_a_moved_record_travel_together(rig, monkeypatch):
    monkeypatch.setattr(outbox, "_FACTS_IN_A_MESSAGE", 31)
    create_topics(rig, partitions=1)
    send(rig, LOG)
    assert_settled(rig.catch_up(config_of(rig) | {"kafka": {"shuffle_partitions": 1}}), LOG)


def test_a_fault_in_the_checks_is_a_warning(rig, monkeypatch):
    monkeypatch.setattr(inspecting, "suspicions_of", None)
    create_topics(rig, partitions=1)
    send(rig, LOG[:500])
    assert "was not checked" in " ".join(one(rig.catch_up(config_of(rig)), "health")["warnings"])


def oldest_day(rig):
    return seasons.days_in_shuffle(rig, with_carried=True).min() - (ORIGIN - seasons.ORIGIN) / DAY


def test_a_trimmed_topic_is_judged_by_the_times_of_its_changes(rig):
    """An old order that was changed lately does not show that the topic reaches back."""
    start = ORIGIN + 9 * DAY
    create_topics(rig, partitions=1)
    orders = LOG[LOG["source"] == "orders"].sort_values(["changed", "time"])
    lost = orders[orders["changed"] <= start + DAY]
    send(rig, pd.concat([orders, LOG[LOG["source"].isna()]]))
    rig.trim(len(messages_of(lost, "orders")), topic_of(rig, "orders"))
    config = config_of(rig, start=datetime.fromtimestamp(start, UTC))
    assert not one(rig.catch_up(config), "health")["complete"]
    config["kafka"]["name"] = f"{rig.name}-unbounded"
    del config["experiments"]["x"]["start"]
    rig.catch_up(config)
    warnings = " ".join(one(shown(rig.live_status), "health")["warnings"])
    assert f"deleted topic '{rig.name}-orders' up to 2026-01-12T00:00:00" in warnings


def test_old_versions_go_and_change_no_result(rig, cli):
    start = ORIGIN + 9 * DAY
    config = config_of(rig, start=datetime.fromtimestamp(start, UTC))
    config["kafka"]["keep"] = "3d"
    old = LOG[LOG["source"].isin(["orders", "refunds", "users"])].copy()
    old[["time", "changed"]] -= 90 * DAY
    old["key"] += 10_000
    create_topics(rig, partitions=1)
    send(rig, old)
    rig.catch_up(config)
    send(rig, LOG)
    assert oldest_day(rig) < -60
    assert_settled(rig.catch_up(config), LOG, start=start)
    assert oldest_day(rig) > -30
    kept = facts_kept(rig, cli, config)

    shutil.rmtree(rig.folder / "state")
    for source in SOURCES:
        rig.admin.delete_records(rig.ends(topic_of(rig, source)))
    cancelled = LOG[LOG["source"] == "orders"][:200].assign(changed=ORIGIN + 26 * DAY, status="cancelled")
    send(rig, cancelled)
    assert_settled(rig.catch_up(config), pd.concat([LOG, cancelled]), start=start)
    assert kept < facts_kept(rig, cli, config) <= kept + 3 * len(cancelled)
