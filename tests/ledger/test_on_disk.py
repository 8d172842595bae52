"""A ledger's files, and its changes of plan, against the DuckDB query in support/events.py."""

import errno
import io
import os

import pytest

from cuped_stream import Config, CupedError
from cuped_stream.folding.events import extract_facts
from cuped_stream.folding.screening import Rules
from cuped_stream.folding.units import UnitAggregator
from cuped_stream.ledger import fact_store, runs, unit_table
from cuped_stream.ledger import ledger as ledger_module
from cuped_stream.ledger.disk_format import LedgerPosition, read_ledger, write_ledger
from cuped_stream.ledger.ledger import Ledger
from cuped_stream.ledger.streams import Streams
from cuped_stream.plan import Plan
from cuped_stream.reading.tables import batches_of
from cuped_stream.results.reporting import report
from cuped_stream.state.tally import Tally
from tests.support.events import METRICS, assert_results_of_query, events_config, random_log

LOG = random_log(900, seed=3)
CONFIG = events_config()


@pytest.fixture(autouse=True)
def small_sizes(monkeypatch):
    monkeypatch.setattr(unit_table, "BLOCK_UNITS", 64)
    monkeypatch.setattr(fact_store, "_LONGEST_RUN", 4000)
    monkeypatch.setattr(fact_store, "_LONGEST_RUN_IN_MEMORY", 900)
    monkeypatch.setattr(fact_store, "_FACTS_AT_ONCE", 1500)
    monkeypatch.setattr(ledger_module, "_FACTS_IN_A_STEP", 1000)


def streams_of(config):
    return Streams(Plan(Config.from_dict(config)))


def add(ledger, log, config=CONFIG):
    """As a worker with that config would ship them."""
    streams = streams_of(config)
    rules, everything = Rules(streams.plan, None), range(len(streams.all))
    for start in range(0, len(log), 400):
        (batch,) = batches_of(log[start : start + 400], streams.plan.fields.paths)
        found = extract_facts(Tally(), rules, streams, batch, (), everything).fact_batch
        ledger.add(found._replace(holds_names=streams.holds_names))
    return ledger


def results(aggregator):
    return list(report(aggregator.ledger.streams.plan, aggregator.tally()).values())


def written(ledger):
    file = io.BytesIO()
    write_ledger(file, ledger, LedgerPosition(0, [], None))
    file.seek(0)
    return file


def flip_a_bit(path):
    with path.open("r+b") as file:
        data = file.read()
        middle = len(data) // 2
        file.seek(middle)
        file.write(bytes([data[middle] ^ 1]))


def test_only_a_bounded_number_of_facts_stay_in_memory(tmp_path):
    ledger = add(Ledger(streams_of(CONFIG), tmp_path), LOG)
    on_disk = [run for run in ledger.fact_store.runs if isinstance(run, runs.FileRun)]
    assert len(ledger.fact_store) - sum(map(len, on_disk)) < 1800 < len(ledger.fact_store) / 5
    assert {run.path for run in on_disk} == set(tmp_path.iterdir())
    assert_results_of_query(results(UnitAggregator(ledger)), LOG)


def test_a_restart_computes_no_row_again(tmp_path, monkeypatch):
    copy = written(add(Ledger(streams_of(CONFIG), tmp_path), LOG))
    monkeypatch.setattr(ledger_module, "Histories", None)
    assert_results_of_query(results(UnitAggregator(read_ledger(copy, streams_of(CONFIG), tmp_path)[0])), LOG)


@pytest.mark.parametrize("damage", [flip_a_bit, lambda path: os.truncate(path, 100), os.unlink])
def test_a_damaged_file_is_not_opened(tmp_path, damage):
    copy = written(add(Ledger(streams_of(CONFIG), tmp_path), LOG))
    damage(min(tmp_path.iterdir()))
    with pytest.raises(runs.DamagedRunError, match=r"needs \w+\.facts"):
        read_ledger(copy, streams_of(CONFIG), tmp_path)


@pytest.mark.parametrize("damage", [flip_a_bit, lambda path: os.truncate(path, 100)])
def test_a_file_that_is_damaged_while_in_use_is_not_read(tmp_path, damage):
    ledger = add(Ledger(streams_of(CONFIG), tmp_path), LOG)
    damage(ledger.fact_store.runs[0].path)
    with pytest.raises(runs.DamagedRunError):
        UnitAggregator(ledger).tally()


@pytest.mark.parametrize(("has_folder", "setting"), [(True, "kafka.state_dir"), (False, "TMPDIR")])
def test_a_full_disk_is_named(tmp_path, monkeypatch, has_folder, setting):
    def no_space(file):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(runs, "_checksum", no_space)
    with pytest.raises(CupedError, match=f"No space left on device. Make room there, or set {setting}"):
        add(Ledger(streams_of(CONFIG), tmp_path if has_folder else None), LOG)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("by_restart", [False, True])
def test_another_plan_is_built_in_steps_while_the_old_accumulators_go_on(tmp_path, by_restart):
    narrow = CONFIG["experiments"]["y"] | {"start": "2026-01-20", "arms": {"a": 1, "b": 1}}
    before = events_config({"visited": METRICS["visited"]})
    before["experiments"]["y"] = narrow
    ledger = add(Ledger(streams_of(before), tmp_path), LOG[:9000])
    aggregator = UnitAggregator(ledger)
    aggregator.tally()
    if by_restart:
        ledger, _ = read_ledger(written(ledger), streams_of(CONFIG), tmp_path)
        aggregator = UnitAggregator(ledger)
    else:
        ledger.follow(streams_of(CONFIG))
    x, y = ledger.streams.plan.experiments
    assert ledger.pending == y.accumulator_ids | {x.metrics[name].id for name in ("revenue", "order_value")}
    add(ledger, LOG[9000:])
    assert_results_of_query(results(aggregator), LOG, ["visited"], tests=["x"])
    steps = 0
    while ledger.pending:
        steps += 1
        ledger.work_off_backlog()
    assert steps > 3
    assert_results_of_query(results(aggregator), LOG)


def test_an_arm_that_was_over_the_limit_needs_a_rebuild_once_it_is_listed(tmp_path):
    junk = LOG[LOG["event"] == "exposure"][:150].assign(test="x", arm=[f"{n:03}x" for n in range(150)])
    ledger = add(Ledger(streams_of(CONFIG), tmp_path), junk)

    def listing(arm):
        return streams_of(CONFIG | {"experiments": {"x": {"control": "a", "arms": {"a": 1, arm: 1}}}})

    served = [ledger.catalog.serves(listing(arm)) for arm in junk["arm"]]
    assert (served.count(True), served.count(False)) == (100, 50)
