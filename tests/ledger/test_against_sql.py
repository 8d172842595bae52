"""Whatever the order, repeats and batches, the results are those of the DuckDB query in support/events.py."""

import json
from itertools import pairwise

import numpy as np
import pytest

from cuped_stream import Config, Snapshot
from cuped_stream.ledger import fact_store, unit_table
from tests.support.events import assert_results_of_query, event_messages, events_config, random_log
from tests.support.shop import monitor_of


@pytest.mark.parametrize("seed", range(8))
def test_random_logs_in_random_batches(seed, monkeypatch):
    # Small blocks and runs make a small log cross as many boundaries as a huge one.
    monkeypatch.setattr(unit_table, "BLOCK_UNITS", 64)
    monkeypatch.setattr(fact_store, "_LONGEST_RUN", 2000)
    monkeypatch.setattr(fact_store, "_LONGEST_RUN_IN_MEMORY", 300)
    monkeypatch.setattr(fact_store, "_FACTS_AT_ONCE", 1500)
    log, random = random_log(900, seed), np.random.default_rng(seed)
    rows, monitor = list(map(json.loads, event_messages(log))), monitor_of(events_config())
    cuts = sorted({0, len(log) * 3 // 4, len(log), *random.integers(len(log), size=3 * seed).tolist()})
    for start, end in pairwise(cuts):
        monitor.update(rows[start:end] if seed % 2 else log[start:end])
        records = monitor.results()
        if end in (len(log) * 3 // 4, len(log)):
            assert_results_of_query(records, log[:end])


def test_shards_that_hold_different_units_merge():
    log = random_log(900, 0)
    shards = [
        monitor_of(events_config(), part).snapshot(f"s{key}") for key, part in log.groupby(log["unit"] % 4)
    ]
    assert_results_of_query(Snapshot.merge(*shards).results(Config.from_dict(events_config())), log)
