"""What each version of each format stored still opens, whole. The samples must never be written again.

They were folded from the rows and events beside them, under the configs there, and are held to the
unit-level references and the DuckDB queries on that input. docs/formats.md says what each folder has.
"""

import gzip
import json
import re
import struct
import tomllib
from pathlib import Path

import pandas as pd
import pytest

from cuped_stream import Config, Snapshot
from tests.release import ramp_of_rows, season_of_events
from tests.release.stored import StoredService, messages_in
from tests.support import company, seasons
from tests.support.events import assert_results_of_query
from tests.support.reference import as_dicts, assert_matches, assert_same_results, one, split_sample
from tests.support.service import is_settled
from tests.support.shop import assert_shop_results, monitor_of, results_of

SAMPLES = Path(__file__).parent / "samples"
FIRST, SECOND, THIRD, FOURTH = (SAMPLES / number for number in "1234")
MANUAL = (Path(__file__).parents[2] / "docs" / "formats.md").read_text()


def rows_in(path):
    return [json.loads(line) for line in gzip.decompress(path.read_bytes()).splitlines()]


def config_in(path):
    return tomllib.loads(path.read_text())


def results_of_snapshot(path, config):
    return as_dicts(Snapshot.load(path).results(Config.from_dict(config)))


ROWS, EVENTS = (
    pd.read_json(FIRST / f"{name}.jsonl.gz", lines=True, dtype={"country": str})
    for name in ("rows", "events")
)


@pytest.fixture
def results_of_saved_query(cli, tmp_path):
    def read(folder, config_path):
        options, snapshot = ["-c", config_path], tmp_path / "snapshot"
        cli("snapshot", "--from-sql", folder / "folded.csv.gz", *options, "--shard", "sql", "-o", snapshot)
        return cli("merge", snapshot, *options, "--json").records

    return read


def test_a_snapshot_opens_and_merges_with_one_of_today():
    settings = config_in(FIRST / "rows.toml")
    config, old = Config.from_dict(settings), Snapshot.load(FIRST / "history.snapshot")
    assert_shop_results(old.results(config), ROWS[:800])
    today = monitor_of(settings, ROWS[700:]).snapshot("today")
    # The overlap is noticed only if units still hash as they did.
    assert one(Snapshot.merge(old, today).results(config), "alert")["kind"] == "repeated_units"


def test_a_saved_result_of_the_query(results_of_saved_query):
    assert_shop_results(results_of_saved_query(FIRST, FIRST / "rows.toml"), ROWS)


def test_checkpoints_a_reset_a_published_snapshot_and_history():
    service = StoredService(FIRST, "rows")
    records = service.results()
    assert_shop_results(records, ROWS)
    assert_shop_results(records, ROWS[ROWS["country"] == "DE"], segment={"country": "DE"})
    assert is_settled(records, len(ROWS))
    assert service.reset_experiments() == ["shop"]
    assert service.published_messages() == len(ROWS) - 800
    assert service.history.series("shop")["revenue", "b"][-1].units == len(ROWS)


def test_the_checkpoints_of_raw_events():
    service = StoredService(FIRST, "events")
    assert_results_of_query(service.results(), EVENTS)
    assert service.shuffle_layout() == ("splitmix64-words-1", 2)


def test_the_shuffle():
    assert_results_of_query(StoredService(FIRST, "events").results_of_whole_shuffle(), EVENTS)


def test_local_ledgers(tmp_path):
    assert_results_of_query(StoredService(FIRST, "events", tmp_path).results_of_local_ledgers(), EVENTS)


def test_a_final_experiment_a_trimmed_shuffle_and_ledgers_with_files(tmp_path):
    """Every tenth unit was forgotten."""
    log = pd.read_json(SECOND / "events.jsonl.gz", lines=True).query("unit % 10 > 0")
    service = StoredService(SECOND, "events", tmp_path)
    last_exposure_day = (log["time"][log["test"] == "old"].max() - seasons.ORIGIN) / seasons.DAY
    seasons.assert_exact(service.results(), log, "old", None, last_exposure_day + 5)
    assert (service.forgotten_count(), service.hold_count()) == (20, 2)
    seasons.assert_exact(service.results_of_whole_shuffle(), log, "new", 45, 70)
    seasons.assert_exact(service.results_of_local_ledgers(), log, "new", 45, 70)


def test_a_ramp_of_rows_in_checkpoints_and_in_a_snapshot():
    """Every second row is in the snapshot, which was also published."""
    rows, config = rows_in(THIRD / "rows.jsonl.gz"), config_in(THIRD / "rows.toml")
    ramp_of_rows.assert_exact(StoredService(THIRD, "rows").results(), pd.DataFrame(rows), config)
    today = monitor_of(config, rows[1::2]).snapshot("today")
    merged = Snapshot.merge(Snapshot.load(THIRD / "history.snapshot"), today)
    ramp_of_rows.assert_exact(merged.results(Config.from_dict(config)), pd.DataFrame(rows), config)


def test_a_saved_result_of_the_query_on_a_ramp(results_of_saved_query, config_file):
    config = config_in(THIRD / "rows.toml")
    del config["metrics"]["median"]  # the query folds no quantiles
    records = results_of_saved_query(THIRD, config_file(config))
    ramp_of_rows.assert_exact(records, pd.DataFrame(rows_in(THIRD / "rows.jsonl.gz")), config)


def test_a_season_of_events_in_checkpoints_ledgers_the_shuffle_and_a_snapshot(tmp_path):
    log = pd.DataFrame(rows_in(THIRD / "events.jsonl.gz")).astype({"unit": "Int64", "alias": "Int64"})
    config, service = config_in(THIRD / "events.toml"), StoredService(THIRD, "events", tmp_path)
    season_of_events.assert_season(service.results(), log, config, finals={"exp_old"}, late=5)
    remaining = season_of_events.without_forgotten(log)
    season_of_events.assert_ramp(service.results_of_local_ledgers(), remaining, config)
    season_of_events.assert_ramp(service.results_of_shuffle_partitions(), remaining, config)
    season_of_events.assert_ramp(results_of_snapshot(THIRD / "events.snapshot", config), log, config)


def test_a_snapshot_of_faulty_events_warns_as_the_events_do():
    """They have blank fields, a crowded alias and units that a ramp moved. Today's fold is the reference."""
    config = config_in(THIRD / "faulty.toml")
    of_events = results_of(config, rows_in(THIRD / "faulty.jsonl.gz"))
    assert_same_results(results_of_snapshot(THIRD / "faulty.snapshot", config), of_events)


def test_sources_and_versions_in_checkpoints_ledgers_the_shuffle_and_a_snapshot(tmp_path):
    log = pd.read_csv(FOURTH / "events.csv.gz", dtype=dict.fromkeys(("unit", "old_unit", "alias"), "Int64"))
    config, service = config_in(FOURTH / "events.toml"), StoredService(FOURTH, "events", tmp_path)
    units = company.units_of(log)
    held = split_sample(
        units.assign(net=units["net"].clip(0, 100)), "arm", "a", "net", company.NET_COVARIATES
    )
    for records in (
        service.results(),
        service.results_of_local_ledgers(),
        service.results_of_whole_shuffle(),
        results_of_snapshot(FOURTH / "events.snapshot", config),
    ):
        company.assert_company_results(records, log)
        assert_matches(records, held, metric="held")
    (suspicion,) = service.suspicions("x")
    assert "sample4-stray" in suspicion


def stored_messages(topic):
    return [message for path in SAMPLES.glob(f"*/*.{topic}*.jsonl.gz") for message in messages_in(path)]


def test_every_format_of_the_manual_has_a_sample():
    stored = [value for _key, value in stored_messages("shards") + stored_messages("shuffle")]
    stored += [path.read_bytes() for path in SAMPLES.glob("*/state/**/*ledger")]
    prefixes = {struct.unpack_from("<5s4sH", envelope) for envelope in stored}
    found = {(tag.decode(), str(version)) for _magic, tag, version in prefixes}
    assert len(found) == 7
    assert found == set(re.findall(r"^\| `([A-Z]{4})` \| (\d+) \|", MANUAL, re.MULTILINE))


def test_every_entry_of_the_manual_has_a_sample():
    found = {json.loads(key)[0] for key, _value in stored_messages("shards")}
    assert found == set(re.findall(r'^\| `"(\w+)"', MANUAL, re.MULTILINE))
