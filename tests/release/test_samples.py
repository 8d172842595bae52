"""What each version of each format stored still opens, whole. The samples must never be written again.

They were folded from rows.jsonl.gz and events.jsonl.gz under the configs beside them, and are held to the
unit-level reference and the DuckDB query on those rows. A topic is kept as lines of key and base64 value.
"""

import base64
import gzip
import json
import shutil
import tomllib
from pathlib import Path

import pandas as pd

from cuped_stream import Config, Snapshot
from cuped_stream.folding.units import UnitAggregator
from cuped_stream.ledger.ledger import Ledger
from cuped_stream.ledger.shuffle_format import unpack_shuffle_record
from cuped_stream.plan import Plan
from cuped_stream.reading.columns.ids import HASH_NAME
from cuped_stream.results.history import History
from cuped_stream.results.reporting import report
from cuped_stream.service.coordination.changelog import Changelog
from cuped_stream.service.coordination.control_records import Published, ShuffleLayout
from cuped_stream.service.coordination.shared_state import SharedState
from cuped_stream.service.kafka.cluster import Topic
from cuped_stream.service.lifecycle.final_records import FinalRecords
from cuped_stream.service.lifecycle.roster import Roster
from cuped_stream.service.merging import Merger
from cuped_stream.service.scope import Scope
from cuped_stream.service.shards.local import LocalCopy
from cuped_stream.service.snapshots import add_snapshots
from cuped_stream.state import envelope
from cuped_stream.state.tally import Tally
from tests.support import seasons
from tests.support.events import assert_results_of_query
from tests.support.reference import one
from tests.support.service import is_settled
from tests.support.shop import assert_shop_results, monitor_of

SAMPLES = Path(__file__).parent / "samples" / "1"
SECOND = SAMPLES.with_name("2")
ROWS, EVENTS = (
    pd.read_json(SAMPLES / f"{name}.jsonl.gz", lines=True, dtype={"country": str})
    for name in ("rows", "events")
)


def config_of(name, folder=SAMPLES, **kafka):
    config = tomllib.loads((folder / f"{name}.toml").read_text())
    return config | {"kafka": config["kafka"] | kafka}


def topic(name, folder=SAMPLES):
    lines = gzip.decompress((folder / f"{name}.jsonl.gz").read_bytes()).splitlines()
    return [(key and key.encode(), base64.b64decode(value)) for key, value in map(json.loads, lines)]


def opened(name, folder=SAMPLES, **kafka):
    plan = Plan(Config.from_dict(config_of(name, folder, **kafka)))
    history = History(plan)
    store = SharedState(Changelog("shards"), history)
    for key, value in topic(f"{name}.shards", folder):
        store.changelog.absorb(key, value)
    store.refresh()
    topics = {shard.topic: Topic(shard.topic_id, 2) for shard in store.versions}
    return Scope(Roster(plan, store), topics, 2 * plan.is_events), store, history


def results(scope, store):
    merger = Merger(scope, store)
    merger.look({})
    add_snapshots(tally := merger.tally(), scope.plan, store)
    return list(report(scope.plan, tally, None, merger.coverage()).values())


def test_a_snapshot_opens_and_merges_with_one_of_today():
    config, old = Config.from_dict(config_of("rows")), Snapshot.load(SAMPLES / "history.snapshot")
    assert_shop_results(old.results(config), ROWS[:800])
    today = monitor_of(config_of("rows"), ROWS[700:]).snapshot("today")
    # The overlap is noticed only if units still hash as they did.
    assert one(Snapshot.merge(old, today).results(config), "alert")["kind"] == "repeated_units"


def test_a_saved_result_of_the_query(cli, tmp_path):
    config, snapshot = ["-c", SAMPLES / "rows.toml"], tmp_path / "snapshot"
    cli("snapshot", "--from-sql", SAMPLES / "folded.csv.gz", *config, "--shard", "sql", "-o", snapshot)
    assert_shop_results(cli("merge", snapshot, *config, "--json").records, ROWS)


def test_checkpoints_a_reset_a_published_snapshot_and_history():
    scope, store, history = opened("rows")
    records = results(scope, store)
    assert_shop_results(records, ROWS)
    assert_shop_results(records, ROWS[ROWS["country"] == "DE"], segment={"country": "DE"})
    assert is_settled(records, len(ROWS))
    assert list(store.generations) == ["shop"]
    assert (
        sum(offset for *_, offset in store.control_record(("published",), Published).offsets)
        == len(ROWS) - 800
    )
    assert history.series("shop")["revenue", "b"][-1].units == len(ROWS)


def test_the_checkpoints_of_raw_events():
    scope, store, _ = opened("events")
    assert_results_of_query(results(scope, store), EVENTS)
    assert store.control_record(("shuffle", scope.ledgers[0].topic_id), ShuffleLayout) == ShuffleLayout(
        HASH_NAME, 2
    )


def test_the_shuffle():
    scope, *_ = opened("events")
    ledger = Ledger(scope.streams)
    for _, value in topic("events.shuffle"):
        ledger.add(unpack_shuffle_record(value, scope.streams).fact_batch)
    assert_results_of_query(list(report(scope.plan, UnitAggregator(ledger).tally()).values()), EVENTS)


def test_local_ledgers(tmp_path):
    scope, *_ = opened("events", state_dir=str(shutil.copytree(SAMPLES / "state", tmp_path / "state")))
    tally = Tally.sum(
        UnitAggregator(LocalCopy(own, scope).load(scope.streams)[0]).tally() for own in scope.ledgers
    )
    assert_results_of_query(list(report(scope.plan, tally).values()), EVENTS)


def test_a_final_experiment_a_trimmed_shuffle_and_ledgers_with_files(tmp_path):
    """Every tenth unit was forgotten."""
    log = pd.read_json(SECOND / "events.jsonl.gz", lines=True).query("unit % 10 > 0")
    state = shutil.copytree(SECOND / "state", tmp_path / "state")
    scope, store, _ = opened("events", SECOND, state_dir=str(state))
    roster, end = scope.roster, (log["time"][log["test"] == "old"].max() - seasons.ORIGIN) / seasons.DAY + 5
    seasons.assert_exact(
        list(FinalRecords(roster, store).records({}, Tally(), ()).values()), log, "old", None, end
    )
    assert (len(roster.forgotten), len(store.retention(scope.shuffle_id).holds)) == (20, 2)

    rebuilt = Ledger(scope.streams)
    carried = [data for shard in scope.ledgers for data in store.trimmed(shard).carried]
    for value in (*carried, *(value for _, value in topic("events.shuffle", SECOND))):
        rebuilt.add(unpack_shuffle_record(value, scope.streams).fact_batch)
    for ledgers in ([rebuilt], [LocalCopy(shard, scope).load(scope.streams)[0] for shard in scope.ledgers]):
        for ledger in ledgers:
            while len(ledger.backlog):
                ledger.work_off_backlog()
        tally = Tally.sum(UnitAggregator(ledger).tally() for ledger in ledgers)
        seasons.assert_exact(list(report(roster.live, tally).values()), log, "new", 45, 70)


def test_every_format_of_the_manual_has_a_sample():
    stored = [
        value for name in ("rows.shards", "events.shards", "events.shuffle") for _, value in topic(name)
    ]
    stored += [path.read_bytes() for path in (SAMPLES / "state").iterdir()]
    stored += [path.read_bytes() for path in SECOND.glob("state/*/ledger")]
    manual = (SAMPLES.parents[3] / "docs" / "formats.md").read_text()
    found = {(own[5:9].decode(), int.from_bytes(own[9 : envelope.PREFIX_BYTES], "little")) for own in stored}
    assert len(found) == 7
    assert all(f"| `{tag}` | {version} |" in manual for tag, version in found)
