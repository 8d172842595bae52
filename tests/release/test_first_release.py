"""What the first release stored carries on under today's code, with the input gone: exact, and complete.

The expected numbers are those of the unit-level reference and of the DuckDB query in support/.
"""

import shutil

import pytest

from tests.release.releases import FIRST, assert_whole, for_releases, send_and_lose, wait_until_shared
from tests.support.events import assert_results_of_query, event_messages, events_config, random_log
from tests.support.reference import one, select
from tests.support.shop import assert_shop_results, messages_of, shop_config, shop_units

pytestmark = for_releases(FIRST)

UNITS = shop_units(6000).assign(at=lambda units: 1_767_225_600 + 60 * units.index)
ROWS_CONFIG = shop_config(source={"time": "at"}, segments=["country"]) | {"kafka": {"interval": "300ms"}}
# With no ids, nothing but the stored offsets stands between an upgrade and a double count.
LOG = random_log(900, seed=1).drop_duplicates("id")
EVENTS_CONFIG = events_config() | {"kafka": {"shuffle_partitions": 2, "interval": "300ms"}}
del EVENTS_CONFIG["input"]["event_id"]


@pytest.fixture
def released(release, rig):
    """Runs one of the release's commands on this test's topics."""

    def run(command, config, *arguments):
        release.run(command, "--config", rig.config_file(config), *arguments)

    return run


def catch_up_and_lose_the_input(released, rig, config):
    released("run", config, "--until-caught-up", "--listen", "127.0.0.1:0")
    rig.admin.delete_records(rig.ends())
    assert rig.read(rig.topic) == []


def assert_rows(records):
    assert_shop_results(records, UNITS)
    assert_shop_results(records, UNITS[UNITS["country"] == "DE"], segment={"country": "DE"})
    assert_whole(records)


def assert_events(records):
    assert_results_of_query(records, LOG)
    assert_whole(records)


def test_checkpoints_and_a_published_snapshot(released, rig):
    rig.create(2)
    rig.send(messages_of(UNITS[2000:4000]))
    history = rig.folder / "history.parquet"
    UNITS[:2000].to_parquet(history)
    released("snapshot", ROWS_CONFIG, history, "--shard", "history", "-o", rig.folder / "snapshot")
    released("merge", ROWS_CONFIG, rig.folder / "snapshot", "--publish")
    catch_up_and_lose_the_input(released, rig, ROWS_CONFIG)
    rig.send(messages_of(UNITS[4000:]))
    records = rig.catch_up(ROWS_CONFIG)
    assert_rows(records)
    assert (one(records, "health")["warnings"], select(records, "alert")) == ([], [])


def test_snapshot_files_merge_with_todays(release, cli, config_file, tmp_path):
    config = config_file(ROWS_CONFIG)
    old, new = tmp_path / "old", tmp_path / "new"
    UNITS[:2500].to_parquet(f"{old}.parquet")
    UNITS[2500:].to_parquet(f"{new}.parquet")
    release.run("snapshot", f"{old}.parquet", "-c", config, "--shard", "old", "-o", old)
    assert cli("snapshot", f"{new}.parquet", "-c", config, "--shard", "new", "-o", new).status == 0
    assert_rows(cli("merge", old, new, "-c", config, "--json").records)


@pytest.mark.parametrize("source", ["local ledgers", "the shuffle topic"])
def test_raw_events_carry_on_from(released, rig, source):
    rig.create(2)
    rig.send(event_messages(LOG[:6000]))
    catch_up_and_lose_the_input(released, rig, EVENTS_CONFIG)
    if source == "local ledgers":
        rig.admin.delete_records(rig.ends(f"{rig.name}.shuffle"))
    else:
        shutil.rmtree(rig.folder / "state")
    rig.send(event_messages(LOG[6000:]))
    assert_events(rig.catch_up(EVENTS_CONFIG))


@pytest.mark.parametrize("kind", ["rows", "events"])
def test_an_old_and_a_new_worker_side_by_side(release, rig, kind):
    """Partitions go from the old to the new one, back again as in a rollback, and then for good."""
    config, messages, partitions, check = {
        "rows": (ROWS_CONFIG, messages_of(UNITS), 2, assert_rows),
        "events": (EVENTS_CONFIG, event_messages(LOG), 4, assert_events),
    }[kind]
    rig.create(2)

    def feed(quarter, *workers):
        wait_until_shared(partitions, *workers)
        send_and_lose(rig, messages[quarter::4])
        assert_whole(rig.settled())

    old = rig.start(config, program=release.program)
    feed(0, old)
    new = rig.start(config)
    feed(1, old, new)
    assert new.stop() == 0
    feed(2, old)
    new = rig.start(config)
    feed(3, old, new)
    assert old.stop() == 0
    check(rig.catch_up(config))
    assert "is not used" not in old.log + new.log


def test_a_released_ledger_loses_its_placeholder_unit(released, rig):
    rig.create()
    giant = LOG[LOG["unit"] % 27 == 1].assign(unit="undefined", arm="b")
    rig.send(event_messages(LOG) + event_messages(giant))
    catch_up_and_lose_the_input(released, rig, EVENTS_CONFIG)
    with pytest.raises(AssertionError):
        assert_results_of_query(rig.results(), LOG)
    assert_events(rig.catch_up(EVENTS_CONFIG))


def test_released_state_takes_a_future_phase(released, rig):
    rig.create()
    rig.send(messages_of(UNITS))
    before = shop_config(source={"time": "at"}, segments=["country"], start="2026-01-01")
    catch_up_and_lose_the_input(released, rig, before)
    arms = ROWS_CONFIG["experiments"]["shop"]["arms"]
    phases = [{"start": start, "arms": arms} for start in ("2026-01-01", "2100-01-01")]
    experiment = {"control": "control", "segments": ["country"], "phases": phases}
    assert_rows(rig.catch_up(ROWS_CONFIG | {"experiments": {"shop": experiment}}))
