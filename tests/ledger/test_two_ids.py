"""Links between ids in one ledger: its files, `forget`, `keep` and the warnings.

The manual's SQL is the reference.
"""

import io
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest

from cuped_stream import Config
from cuped_stream.folding.aggregator import Aggregator
from cuped_stream.folding.units import UnitAggregator
from cuped_stream.ledger.disk_format import LedgerPosition, read_ledger, write_ledger
from cuped_stream.ledger.links import earliest_of_each
from cuped_stream.ledger.purging import Purge
from cuped_stream.plan import Plan
from cuped_stream.reading.columns.ids import read_ids
from cuped_stream.reading.tables import batches_of
from cuped_stream.results.reporting import report
from cuped_stream.service.kafka.retention import needed_retention
from tests.support.manual import (
    DAY,
    LINKED_METRICS,
    ORDERS,
    ORIGIN,
    assert_linked_results,
    config_of,
    random_log,
)
from tests.support.reference import assert_same_results, one
from tests.support.shop import monitor_of

LOG = random_log(500, 7)
P90 = {"p90": {"value": ORDERS | {"aggregate": "each"}, "quantile": 0.9}}


def aggregator_of(log):
    aggregator = Aggregator(Plan(Config.from_dict(config_of(LINKED_METRICS | P90))))
    fold(aggregator, log)
    return aggregator


def fold(aggregator, log):
    for batch in batches_of(log, aggregator.plan.fields.paths):
        aggregator.fold(batch)


def results(ledger):
    return list(report(ledger.streams.plan, UnitAggregator(ledger).tally()).values())


def test_a_saved_ledger_goes_on_where_it_was(tmp_path):
    aggregator = aggregator_of(LOG[:7000])
    file = io.BytesIO()
    write_ledger(file, aggregator.ledger, LedgerPosition(0, [], None))
    aggregator.ledger, _ = read_ledger(io.BytesIO(file.getvalue()), aggregator.ledger.streams, tmp_path)
    fold(aggregator, LOG[7000:7040])
    records = results(aggregator.ledger)
    assert_linked_results(records, LOG[:7040])
    assert_same_results(records, results(aggregator_of(LOG[:7040]).ledger))


def test_forgetting_either_id_removes_its_events_and_links():
    aggregator, gone = aggregator_of(LOG[:9000]), list(range(0, 500, 9))
    ledger, hashes = aggregator.ledger, np.sort(read_ids(gone).hashes)
    ledger.settle()
    ledger.forget(hashes)
    fold(aggregator, LOG[9000:])
    left = LOG[~LOG["unit"].isin(gone)].copy()
    left.loc[left["alias"].isin(gone), "alias"] = pd.NA
    assert_linked_results(results(ledger), left)
    purge = Purge(ledger, {})
    while purge.step():
        pass
    assert not any(np.isin(run.facts.unit, hashes).any() for run in ledger.fact_store.runs)
    is_link = np.array([kept.id.startswith("link-") for kept in ledger.catalog.kept])
    assert not any(
        np.isin(run.facts.id[is_link[run.facts.stream]], hashes).any() for run in ledger.fact_store.runs
    )


def test_a_back_link_may_come_after_the_order():
    """The shuffle may cut a batch anywhere."""
    rows = [
        {"event": "exposure", "unit": "v", "alias": "u", "arm": "a", "time": ORIGIN},
        {"event": "order", "alias": "u", "amount": 5, "time": ORIGIN + 1},
    ]
    aggregator = Aggregator(Plan(Config.from_dict(config_of(LINKED_METRICS, arms={"a": 1, "b": 1}))))
    ledger, sent = aggregator.ledger, []
    with patch.object(ledger, "add", sent.append):
        fold(aggregator, rows)
    (whole,) = sent
    kinds = ledger.streams.kinds[whole.facts.stream]
    for part in (
        ~np.isin(kinds, ["alias outcome", "back link"]),
        kinds == "alias outcome",
        kinds == "back link",
    ):
        ledger.add(whole._replace(facts=whole.facts[part]))
        ledger.settle()
    assert one(results(ledger), "comparison", metric="revenue")["raw_control_mean"] == 5


def test_of_tied_links_the_first_is_kept_however_batches_are_cut():
    keys = np.random.default_rng(0).integers(50, size=5000).astype(np.uint64)
    assert (
        earliest_of_each(keys, np.zeros(5000, int)).tolist() == np.unique(keys, return_index=True)[1].tolist()
    )


def test_a_capped_retention_must_hold_the_links_too():
    dates = {"start": "2099-01-01T00:00:00Z", "end": "2099-01-11T00:00:00Z"}
    configs = (
        config_of(LINKED_METRICS, two_ids=two_ids, **dates) | {"kafka": {"keep": "3d"}}
        for two_ids in (False, True)
    )
    days = [needed_retention(Config.from_dict(config)).span.days for config in configs]
    assert days == [7 + 10 + 3, 20 + 32]


def test_metrics_that_share_an_accumulator_count_their_events_once():
    def warnings_of_p90(metrics):
        health = one(monitor_of(config_of(metrics), LOG).results(), "health")
        return [warning for warning in health["warnings"] if "'p90'" in warning]

    metrics, p50 = P90 | LINKED_METRICS, {"p50": P90["p90"] | {"quantile": 0.5}}
    assert warnings_of_p90(metrics | p50) == warnings_of_p90(metrics) != []


def one_visitor(config, linked_at, **link):
    rows = [
        {"event": "exposure", "unit": "v", "arm": "a", "time": ORIGIN},
        {"event": "identify", "unit": "v", "alias": "u", "time": ORIGIN + linked_at * DAY} | link,
        {"event": "order", "alias": link.get("alias", "u"), "amount": 5, "time": ORIGIN + 1},
    ]
    records = monitor_of(config, rows).results()
    return one(records, "comparison", metric="revenue")["raw_control_mean"], one(records, "health")


@pytest.mark.parametrize(
    ("keep", "day", "spent"), [(None, -400, 5), ("3d", -37, 5), ("3d", -38, 0), ("3d", 300, 5)]
)
def test_only_keep_makes_a_link_too_old(keep, day, spent):
    config = config_of(LINKED_METRICS, arms={"a": 1, "b": 1}) | {"kafka": {"keep": keep}}
    assert one_visitor(config, day)[0] == spent


def test_placeholders_link_nothing():
    config = config_of(LINKED_METRICS, arms={"a": 1, "b": 1})
    spent, health = one_visitor(config, 0, alias="undefined")
    assert (spent, health["rejected"]) == (0, {"no_unit": 1})
    spent, health = one_visitor(config, 0, unit="null")
    assert (spent, health["unlinked_events"]) == (0, 1)


def warnings_of(logins, shared=0):
    random, units = np.random.default_rng(0), np.arange(1, 6001)
    log = pd.DataFrame(
        {"event": "exposure", "unit": units, "arm": np.where(units % 2, "a", "b"), "time": ORIGIN}
    )
    log["alias"] = np.where(random.random(6000) < np.where(units % 2, 0.3, logins), units.astype(str), None)
    log.loc[log.index < shared, "alias"] = "kiosk"
    found = one(monitor_of(config_of(LINKED_METRICS), log.assign(id=units, amount=0)).results(), "health")
    return [warning for warning in found["warnings"] if "linked" in warning]


def test_warnings():
    assert warnings_of(0.3, shared=50) == []
    assert "of arm 'b' is linked with an alias" in warnings_of(0.4)[0]
    assert "1 alias is linked with more than 50 units" in warnings_of(0.3, shared=51)[0]
