"""What each release after the first stored carries on under today's code, with the input gone.

Only the program, its topics and the public API are used. The expected numbers are those of the references
that ramp_of_rows.py and season_of_events.py name.
"""

import json
import shutil
import time

import pytest

from tests.release import ramp_of_rows, season_of_events
from tests.release.releases import LATER, assert_whole, for_releases, send_and_lose, wait_until_shared
from tests.release.season_of_events import between
from tests.support import seasons, shop
from tests.support.reference import select
from tests.support.service import PATIENCE, wait_for

pytestmark = for_releases(*LATER)

UNITS = ramp_of_rows.random_units(6000)
EARLY_UNITS = UNITS[UNITS["at"] < ramp_of_rows.THIRD_PHASE]
LOG = season_of_events.random_log()
LATE_EXPOSURES = seasons.messages_of(LOG[LOG["test"] == "exp_old"][:5])

# A ledger has to be large before it writes its facts to files of their own, so that limit is lowered.
RUN_WITH_SMALL_FILES = """
import sys
from cuped_stream.cli.main import run_as_program
from cuped_stream.ledger import ledger

sys.modules[ledger.FactStore.__module__]._LONGEST_RUN_IN_MEMORY = 1000
sys.exit(run_as_program())
"""


def assert_soon(rig, check):
    """Waits until the results topic passes the check, and is whole."""
    deadline = time.monotonic() + PATIENCE
    while True:
        try:
            records = rig.results()
            assert_whole(records)
            return check(records)
        except (AssertionError, ValueError):
            if time.monotonic() > deadline:
                raise
        time.sleep(0.2)


def ever_incomplete(rig, since_offset):
    """The experiments that any record on the results topic has called incomplete, from that offset on."""
    messages = [message for message in rig.read(f"{rig.name}.results") if message.offset >= since_offset]
    published = [json.loads(message.value) for message in messages if message.value]
    assert published
    return {health["experiment"] for health in select(published, "health", complete=False)}


def end_of_results(rig):
    (end,) = rig.ends(f"{rig.name}.results").values()
    return end


def events_of_days(first_day, end_day):
    return seasons.messages_of(between(LOG, first_day, end_day))


def assert_season_until(rig, end_day, config, *, late):
    finals = {"exp_old", "exp_fading"} if end_day > 70 else {"exp_old"}
    log = between(LOG, 0, end_day)
    assert_soon(
        rig, lambda records: season_of_events.assert_season(records, log, config, finals=finals, late=late)
    )


def begin_the_season(release, rig, config, program):
    """Gives a running worker of the release, at day 56.

    It has discovered two experiments, made one of them final, trimmed the shuffle and forgotten some units.
    """

    def has_trimmed():
        return any(key.startswith(b'["trimmed"') for key in rig.table("shards"))

    rig.create(2)
    worker = rig.start(config, program=program)
    rig.send(events_of_days(0, 54))
    wait_for(lambda: seasons.finals(rig.results()) and has_trimmed(), pause=0.3)
    forgotten = rig.folder / "forgotten.txt"
    forgotten.write_text("\n".join(map(str, season_of_events.FORGOTTEN_IDS)))
    release.run("forget", forgotten, "--config", rig.config_file(config))
    send_and_lose(rig, events_of_days(54, 56) + LATE_EXPOSURES)
    assert_season_until(rig, 56, config, late=5)
    return worker


@pytest.mark.parametrize("state_dir", ["kept", "lost"])
def test_a_season_of_events_carries_on(release, rig, state_dir):
    """Today's worker also ends `exp_fading` and makes it final, though all its exposures came before."""
    config = season_of_events.config_with(phases=3)
    old = begin_the_season(release, rig, config, [*release.python, "-c", RUN_WITH_SMALL_FILES])
    assert old.stop() == 0
    shuffle = f"{rig.name}.shuffle"
    first_offsets = {message.partition: message.offset for message in reversed(rig.read(shuffle))}
    assert len(first_offsets) == 2
    assert 0 not in first_offsets.values()
    assert list(rig.folder.glob("state/*/*.facts"))
    if state_dir == "kept":
        rig.admin.delete_records(rig.ends(shuffle))  # so that the ledgers cannot be rebuilt instead
    else:
        shutil.rmtree(rig.folder / "state")

    upgraded_at = end_of_results(rig)
    rig.send(events_of_days(56, 73) + LATE_EXPOSURES)
    with rig.running(config):
        assert_season_until(rig, 73, config, late=10)
    # Getting its end changes an experiment's definition, which takes the shards a moment to follow.
    assert ever_incomplete(rig, upgraded_at) <= {"exp_fading"}


def test_a_season_of_events_beside_an_old_worker(release, rig):
    """Partitions go to the new worker, back as in a rollback, and then for good with a further phase."""
    config = season_of_events.config_with(phases=2)
    old = begin_the_season(release, rig, config, release.program)
    upgraded_at = end_of_results(rig)

    new = rig.start(config)
    wait_until_shared(4, old, new)
    send_and_lose(rig, events_of_days(56, 58))
    assert_season_until(rig, 58, config, late=5)
    assert new.stop() == 0

    send_and_lose(rig, events_of_days(58, 60))
    assert_season_until(rig, 60, config, late=5)
    assert old.stop() == 0
    assert "is not used" not in old.log + new.log
    assert not ever_incomplete(rig, upgraded_at)

    config = season_of_events.config_with(phases=3)
    rig.send(events_of_days(60, 73))
    with rig.running(config):
        assert_season_until(rig, 73, config, late=5)


def test_a_ramp_of_rows_and_a_published_snapshot_beside_an_old_worker(release, rig):
    """Partitions go to the new worker, back as in a rollback, and then for good with a further phase."""
    config = ramp_of_rows.config_with(phases=2)
    history, *parts = (shop.messages_of(EARLY_UNITS[quarter::4]) for quarter in range(4))
    rig.create(2)
    old = rig.start(config, program=release.program)
    rows, snapshot = rig.folder / "history.jsonl", rig.folder / "snapshot"
    rows.write_bytes(b"\n".join(history))
    release.run("snapshot", rows, "--shard", "history", "-o", snapshot, "-c", rig.config_file(config))
    release.run("merge", snapshot, "--publish", "-c", rig.config_file(config))
    send_and_lose(rig, parts[0])
    rig.settled()
    upgraded_at = end_of_results(rig)

    new = rig.start(config)
    wait_until_shared(2, old, new)
    send_and_lose(rig, parts[1])
    assert new.stop() == 0

    send_and_lose(rig, parts[2])
    assert_soon(rig, lambda records: ramp_of_rows.assert_exact(records, EARLY_UNITS, config))
    assert old.stop() == 0
    assert "is not used" not in old.log + new.log
    assert not ever_incomplete(rig, upgraded_at)

    config = ramp_of_rows.config_with(phases=3)
    rig.send(shop.messages_of(UNITS[len(EARLY_UNITS) :]))
    records = rig.catch_up(config)
    assert_whole(records)
    ramp_of_rows.assert_exact(records, UNITS, config)


@pytest.fixture
def merged(release, cli, config_file, tmp_path):
    """Merges the release's snapshot of some messages with today's of others, and gives the results."""

    def merge(config, old_messages, new_messages):
        config_path = config_file(config)
        old, new = tmp_path / "old", tmp_path / "new"
        old.with_suffix(".jsonl").write_bytes(b"\n".join(old_messages))
        new.with_suffix(".jsonl").write_bytes(b"\n".join(new_messages))
        release.run("snapshot", f"{old}.jsonl", "-c", config_path, "--shard", "old", "-o", old)
        assert cli("snapshot", f"{new}.jsonl", "-c", config_path, "--shard", "new", "-o", new).status == 0
        return cli("merge", old, new, "-c", config_path, "--json").records

    return merge


def test_a_snapshot_of_rows_merges_with_todays(merged):
    """All the dirty values are in the release's."""
    config, messages = ramp_of_rows.config_with(phases=3), shop.messages_of(UNITS)
    records = merged(config, messages[:4000], messages[4000:])
    ramp_of_rows.assert_exact(records, UNITS, config)


def test_a_snapshot_of_events_merges_with_todays(merged):
    config = season_of_events.config_with(phases=3)
    is_old = season_of_events.unit_of_each(LOG) < 400
    records = merged(config, seasons.messages_of(LOG[is_old]), seasons.messages_of(LOG[~is_old]))
    season_of_events.assert_ramp(records, LOG, config)
