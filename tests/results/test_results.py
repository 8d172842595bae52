"""The monitor's records against the unit-level reference, SciPy, and the formulas of docs/statistics.md."""

import json
from itertools import pairwise

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import stats
from statsmodels.stats.multitest import multipletests

from tests.support.reference import assert_matches, assert_same_results, one, select, split_sample
from tests.support.shop import (
    COVARIATES,
    METRICS,
    assert_shop_results,
    messages_of,
    monitor_of,
    results_of,
    shop_config,
    shop_units,
)

UNITS = shop_units(6000)


@pytest.mark.parametrize("seed", range(6))
def test_any_split_or_order_of_the_rows_gives_the_reference(seed):
    shuffled = UNITS.sample(frac=1, random_state=seed)
    cuts = [0, *sorted(np.random.default_rng(seed).integers(len(UNITS), size=seed * 4)), None]
    assert_shop_results(
        results_of(shop_config(), *(shuffled[start:end] for start, end in pairwise(cuts))), UNITS
    )


@pytest.mark.parametrize(("center", "fraction"), [("pair", 0), ("pair", 1), ("all", 0.3)])
def test_the_corrections_match_the_reference_and_add_up(center, fraction):
    records = results_of(shop_config(center=center, sampling_fraction=fraction), UNITS)
    columns = ("revenue", COVARIATES, "orders")
    expected = split_sample(UNITS, "arm", "control", *columns, center=center, fraction=fraction)
    assert_matches(records, expected, metric="order_value")
    for record in select(records, "comparison"):
        terms = record["variance"]
        assert sum(terms.values()) == pytest.approx(record["effect"]["std_error"] ** 2)
        assert (terms["multi_arm"] > 0, terms["two_stage"] > 0) == (center == "pair", fraction < 1)


@pytest.mark.parametrize(
    "convert",
    [
        pl.from_pandas,
        pa.Table.from_pandas,
        lambda units: {name: column.to_numpy() for name, column in units.items()},
        lambda units: list(map(json.loads, messages_of(units))),
    ],
    ids=["polars", "arrow", "arrays", "dicts"],
)
def test_every_kind_of_table_is_read_alike(convert):
    assert_shop_results(results_of(shop_config(), convert(UNITS)), UNITS)


def test_without_covariates_it_is_scipys_welch_test_and_the_guarded_sequence():
    records = results_of(shop_config({"revenue": {"value": "revenue"}}, planned_units=9000, alpha=0.1), UNITS)
    effect = one(records, "comparison", arm="b")["effect"]
    b, control = (UNITS["revenue"][UNITS["arm"] == arm] for arm in ("b", "control"))
    welch = stats.ttest_ind(b, control, equal_var=False)
    assert [effect["p_value"], *effect["ci"]] == pytest.approx(
        [welch.pvalue, *welch.confidence_interval(0.9)]
    )

    pooled = (effect["estimate"] / stats.ttest_ind(b, control).statistic) ** 2
    variance = max(effect["std_error"] ** 2, pooled)
    r = (len(b) + len(control)) * (-2 * np.log(0.1) + np.log(1 - 2 * np.log(0.1))) / 9000
    reach = np.sqrt(variance * (r + 1) / r * np.log((r + 1) / 0.1**2))
    p_value = min(1, np.sqrt(r + 1) * np.exp(-r * effect["estimate"] ** 2 / variance / (2 * (r + 1))))
    assert effect["anytime_ci"] == pytest.approx([effect["estimate"] - reach, effect["estimate"] + reach])
    assert effect["anytime_p_value"] == pytest.approx(p_value)


def test_holm_runs_over_arms_and_metrics_and_sets_the_verdicts():
    metrics = METRICS | {"refunds": {"value": "orders", "better": "lower"}}
    records = results_of(shop_config(metrics, segments=["country"]), shop_units(20_000, lifts=(0, 0.2, -0.2)))
    overall = select(records, "comparison")
    expected = multipletests([record["effect"]["anytime_p_value"] for record in overall], method="holm")[1]
    assert [record["effect"]["adjusted_anytime_p_value"] for record in overall] == pytest.approx(expected)
    verdicts = ["better", "worse", "undecided", "undecided", "worse", "better"]
    assert [record["verdict"] for record in overall] == verdicts


def test_each_segment_is_an_experiment_of_its_own():
    records = results_of(shop_config(segments=["country"]), UNITS)
    for country, units in UNITS.groupby("country"):
        assert_shop_results(records, units, segment={"country": country})


def test_caps_defaults_filters_ranges_and_levels():
    random = np.random.default_rng(5)
    rows = UNITS.assign(
        revenue=UNITS["revenue"].where(UNITS["orders"] > 0),
        staff=random.random(len(UNITS)) < 0.1,
        at=pd.Timestamp("2026-01-01") + pd.to_timedelta(random.integers(10, size=len(UNITS)), "D"),
    )
    levels = {"field": "country", "levels": ["DE", "007"]}
    metric = {"value": "revenue", "covariates": ["pre_orders", levels], "cap": 90, "default": 0}
    source = {"time": "at", "where": {"staff": False}}
    config = shop_config({"revenue": metric}, source, start="2026-01-03", end="2026-01-09")
    kept = rows[~rows["staff"] & rows["at"].between("2026-01-03", "2026-01-09", "left")]
    kept = kept.assign(revenue=kept["revenue"].fillna(0).clip(upper=90), **pd.get_dummies(kept["country"]))
    records = results_of(config, rows)
    assert_matches(records, split_sample(kept, "arm", "control", "revenue", ["pre_orders", "DE", "007"]))
    assert one(records, "health")["data_since"] == "2026-01-03T00:00:00Z"


def test_many_experiments_share_batches_and_keep_their_own_metrics():
    config = shop_config(source={"experiment": "test"})
    config["experiments"] = {"x": {"control": "control"}, "y": {"control": "control", "metrics": ["revenue"]}}
    rows = UNITS.assign(test=np.resize(["x", "y", "not ours"], len(UNITS)))
    records = results_of(config, rows)
    assert_shop_results(records, rows[rows["test"] == "x"], experiment="x")
    assert_shop_results(records, rows[rows["test"] == "y"], {"revenue": METRICS["revenue"]}, experiment="y")
    assert len(select(records, "comparison")) == 6
    assert one(records, "health", experiment="x")["rejected"] == {}


def test_the_forecast_comes_true_when_the_units_arrive():
    config = shop_config(target_lift=0.08)
    forecast = one(results_of(config, UNITS), "comparison", metric="revenue", arm="b")["forecast"]
    assert forecast["adjusted"]["units_needed"] < forecast["unadjusted"]["units_needed"]
    later = results_of(config, UNITS, shop_units(forecast["adjusted"]["units_needed"], seed=1))
    forecast = one(later, "comparison", metric="revenue", arm="b")["forecast"]
    assert forecast["adjusted"]["detectable_lift"] == pytest.approx(0.08, rel=0.08)


def test_records_are_immutable_and_keep_their_time_until_they_change():
    monitor = monitor_of(shop_config(), UNITS)
    first = monitor.results()
    assert monitor.results() == first
    assert_same_results(first, results_of(shop_config(), UNITS))
    with pytest.raises(AttributeError):
        first[0].verdict = "better"
