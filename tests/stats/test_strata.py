"""Against the unit-level computation in support/strata.py, and the query in support/ramps.py."""

import math
from itertools import pairwise

import numpy as np
import pytest

from cuped_stream import Config, Snapshot
from cuped_stream.ledger import unit_table
from tests.support import events
from tests.support.ramps import (
    PHASES,
    assert_phased_results,
    assert_ramp_results,
    phased_events_config,
    ramp_config,
    ramped_units,
)
from tests.support.reference import assert_same_results, one
from tests.support.shop import monitor_of, results_of, shop_config
from tests.support.strata import DAY, ORIGIN, moment, phases_of

UNITS = ramped_units(9000)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("by_version", [False, True])
def test_in_any_order_and_across_shards(seed, by_version):
    config = ramp_config(segments=["country"], **({"strata": "version"} if by_version else {}))
    units = UNITS.sample(frac=1, random_state=seed)
    cuts = [0, *sorted(np.random.default_rng(seed).integers(len(units), size=5).tolist()), len(units)]
    parts = [units[start:end] for start, end in pairwise(cuts)]
    shards = [monitor_of(config, *parts[shard::3]).snapshot(f"s{shard}") for shard in range(3)]
    records = Snapshot.merge(*shards).results(Config.from_dict(config))
    assert_ramp_results(records, UNITS, by_version)
    assert_ramp_results(records, UNITS[UNITS["country"] == "DE"], by_version, {"country": "DE"})
    assert_same_results(records, results_of(config, UNITS))
    assert [record.type for record in records if record.type == "alert"] == []


def test_the_multi_arm_and_two_stage_corrections():
    records = results_of(ramp_config(center="pair", sampling_fraction=0.3), UNITS)
    assert_ramp_results(records, UNITS, center="pair", fraction=0.3)
    assert min(one(records, "comparison", metric="revenue", arm="b")["variance"].values()) > 0


def test_one_stratum_gives_what_no_strata_give():
    early, settings = UNITS[UNITS["at"] < ORIGIN + 3 * DAY], {"start": moment(0), "arms": PHASES[0]["arms"]}
    plain = results_of(shop_config(source={"time": "at"}, **settings), early)
    assert_same_results(
        results_of(ramp_config(phases=[PHASES[0], PHASES[0] | {"start": moment(3)}]), early), plain
    )


def test_the_sequence_pools_within_strata_and_counts_their_effective_units():
    """The formulas of docs/statistics.md, written out for two strata and no covariates."""
    units = UNITS[(UNITS["arm"] != "c") & UNITS["at"].between(ORIGIN, ORIGIN + 4 * DAY, "left")]
    config = ramp_config(
        {"revenue": {"value": "revenue"}},
        phases=phases_of((0, {"control": 9, "b": 1}), (3, {"control": 2, "b": 1})),
    )
    cells = units.groupby([units["at"] >= ORIGIN + 3 * DAY, "arm"])["revenue"]
    (n, m), (s, t) = (
        statistic.unstack()[["b", "control"]].to_numpy().T for statistic in (cells.size(), cells.var())
    )
    h = n * m / (n + m)
    unpooled, pooled = s / n + t / m, ((n - 1) * s + (m - 1) * t) / (n + m - 2) / h
    variance = max((h / h.sum()) ** 2 @ terms for terms in (unpooled, pooled))
    r = 4 * h.sum() * (-2 * math.log(0.05) + math.log(1 - 2 * math.log(0.05))) / 20_000
    low, high = one(results_of(config, units), "comparison")["effect"]["anytime_ci"]
    assert (high - low) / 2 == pytest.approx(
        math.sqrt(variance * (r + 1) / r * math.log((r + 1) / 0.05**2)), rel=1e-9
    )


@pytest.mark.parametrize("sticky", [True, False])
@pytest.mark.parametrize("seed", range(3))
def test_raw_events_with_an_outage_and_closed_windows(seed, sticky, monkeypatch):
    monkeypatch.setattr(unit_table, "BLOCK_UNITS", 64)
    log = events.random_log(1500, seed)
    log = log[log["time"] <= events.START + 13 * DAY]
    monitor = monitor_of(phased_events_config(sticky))
    # The last days bring no event of most units, so only the clock can close their windows.
    for part in (log[log["time"] < events.START + 12 * DAY], log[log["time"] >= events.START + 12 * DAY]):
        monitor.update(part)
        records = monitor.results()
    assert_phased_results(records, log, sticky)


def test_too_many_strata_are_incomplete():
    records = results_of(ramp_config(strata="user"), UNITS[:600])
    assert not any(record["complete"] for record in records if record["type"] != "alert")
    assert "Strata field 'user' is over the limit" in one(records, "health")["warnings"][0]
