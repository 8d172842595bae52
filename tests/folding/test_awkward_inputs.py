"""Inputs that have broken other tools."""

import json

import numpy as np
import pandas as pd
import pytest

from cuped_stream import limits
from tests.support.reference import assert_matches, one, select, split_sample
from tests.support.shop import (
    COVARIATES,
    assert_shop_results,
    messages_of,
    results_of,
    shop_config,
    shop_units,
)

UNITS = shop_units(3000)


def revenue_on(*covariates, **experiment):
    return shop_config({"revenue": {"value": "revenue", "covariates": list(covariates)}}, **experiment)


def dicts_of(units):
    return list(map(json.loads, messages_of(units)))


@pytest.mark.parametrize(
    ("given", "effective"), [(["constant"], []), (["pre_orders", "twin", "constant"], ["pre_orders"])]
)
def test_constant_and_identical_covariates_drop_out(given, effective):
    records = results_of(revenue_on(*given), UNITS.assign(constant=0.1, twin=UNITS["pre_orders"]))
    assert_matches(records, split_sample(UNITS, "arm", "control", "revenue", effective))


def test_values_near_a_billion_that_differ_by_one():
    small = UNITS.assign(revenue=(UNITS["orders"] > 1).astype(float))
    large = small.assign(revenue=small["revenue"] + 1e9, pre_revenue=small["pre_revenue"] + 1e9)
    records = results_of(
        revenue_on(*COVARIATES), *(large[start : start + 77] for start in range(0, 3000, 77))
    )
    for arm, expected in split_sample(small, "arm", "control", "revenue", COVARIATES).items():
        effect = one(records, "comparison", arm=arm)["effect"]
        assert [effect["estimate"], effect["std_error"]] == pytest.approx(
            [expected.effect, expected.std_error], abs=expected.std_error / 1000
        )


def test_a_year_missing_for_a_few_units_outside_the_small_arm_causes_no_effect():
    random = np.random.default_rng(3)
    year = random.normal(2020, 2, 20_000)
    arm = np.where(random.random(20_000) < 0.02, "b", "control")
    units = pd.DataFrame({"arm": arm, "revenue": year - 2000 + random.normal(size=20_000), "year": year})
    units.loc[np.flatnonzero(arm == "control")[:40], "year"] = np.nan
    records = results_of(revenue_on("year", arms=None), units)
    assert_matches(records, split_sample(units, "arm", "control", "revenue", ["year"]))
    assert one(records, "comparison")["effect"]["p_value"] > 0.05


@pytest.mark.parametrize("count", [0, 1])
def test_an_arm_with_almost_no_units_leaves_the_others_alone(count):
    units = pd.concat([UNITS[UNITS["arm"] != "c"], UNITS[UNITS["arm"] == "c"][:count]])
    records = results_of(revenue_on("pre_orders"), units)
    tiny = one(records, "comparison", arm="c")
    assert (tiny["status"], tiny["reason"]) == ("insufficient_data", "too_few_units")
    assert (tiny["effect"], tiny["lift"]) == (None, None)
    healthy = one(records, "comparison", arm="b")
    expected = split_sample(units[units["arm"] != "c"], "arm", "control", "revenue", ["pre_orders"])
    assert healthy["effect"]["estimate"] == pytest.approx(
        expected["b"].effect, abs=0.01 * expected["b"].std_error
    )


@pytest.mark.parametrize("bad", [float("nan"), float("inf"), "n/a?", [1], 1e300])
def test_an_unusable_number_leaves_its_unit_out_of_that_metric_alone(bad):
    rows, expected = dicts_of(UNITS), UNITS.astype({"orders": float, "pre_orders": float})
    for index, field in enumerate(["orders", "pre_orders"]):
        rows[index][field] = bad
        expected.loc[index, field] = np.nan
    config = shop_config()
    config["metrics"] = {name: metric | {"default": 0} for name, metric in config["metrics"].items()}
    records = results_of(config, rows)
    assert_shop_results(records, expected)
    assert one(records, "health")["excluded"] == {"order_value": 1}
    json.dumps(records, allow_nan=False)


def test_bad_rows_are_counted_by_reason_and_their_neighbours_all_count():
    rows = dicts_of(UNITS)
    rows[5:5] = ["text", {"revenue": 1}, {"arm": "old", "revenue": 1}, {"arm": "old"}, {"arm": None}]
    records = results_of(shop_config(), rows)
    assert_shop_results(records, UNITS)
    assert one(records, "health")["rejected"] == {"no_arm": 2, "not_an_object": 1, "unknown_arm": 2}
    assert select(records, "alert") == []


def test_a_covariate_that_is_never_usable_gets_a_warning():
    records = results_of(revenue_on("pre_revnue"), UNITS)
    assert_matches(records, split_sample(UNITS, "arm", "control", "revenue"))
    assert "'pre_revnue' is never usable" in one(records, "health")["warnings"][0]


def test_a_mean_that_goes_from_minus_ten_to_minus_five_is_a_gain():
    noise = np.tile([-1, 1], 200)
    units = pd.DataFrame({"arm": np.repeat(["control", "b"], 200), "y": np.repeat([-10, -5], 200) + noise})
    records = results_of(shop_config({"y": {"value": "y", "guardrail": 0.02}}, arms=None), units)
    record = one(records, "comparison")
    assert (record["lift"]["estimate"], record["verdict"]) == (pytest.approx(0.5), "better")
    assert select(records, "alert") == []


def test_a_ratio_is_unmoved_by_its_covariates_scale():
    assert_shop_results(results_of(shop_config(), UNITS.assign(pre_orders=UNITS["pre_orders"] * 1e8)), UNITS)


def test_spellings_of_one_arm_are_one_arm():
    rows = [{"arm": arm, "revenue": 1} for arm in (1, 1.0, "1", "1.0", "007", 7, "é", "e\u0301")]
    records = results_of(revenue_on(control=1, arms=None), rows)
    assert one(records, "health")["units"] == {"1": 4, "007": 1, "7": 1, "é": 2}


def test_spellings_of_one_instant_are_one_instant(monkeypatch):
    monkeypatch.setenv("TZ", "Asia/Tokyo")
    times = [
        "2026-01-05T01:00:00+01:00",
        "2026-01-05 00:00:00",
        1767571200,
        1767571200000,
        "1767571200",
        "soon",
    ]
    config = shop_config(source={"time": "at"}, start="2026-01-05T00:00:00Z", end="2026-01-05T00:00:00.001Z")
    health = one(results_of(config, [{"arm": "b", "at": time} for time in times]), "health")
    assert (health["units"]["b"], health["rejected"]) == (5, {"unreadable_time": 1})


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"orders": 0}, "zero_denominator"),
        ({"revenue": UNITS["orders"] * 3}, "no_variance"),
        ({"arm": np.resize(["control", "b"], 3000)}, "too_few_units_for_covariates"),
    ],
)
def test_a_degenerate_fit_gives_a_reason_and_no_number(changes, reason):
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(3000, 80))).add_prefix("x")
    covariates = list(noise.columns) if "covariates" in reason else COVARIATES
    metric = {"value": "revenue", "denominator": "orders", "covariates": covariates}
    record = one(
        results_of(shop_config({"m": metric}), UNITS.join(noise).assign(**changes)), "comparison", arm="b"
    )
    assert (record["reason"], record["effect"], record["lift"], record["mean"]) == (reason, None, None, None)


def test_a_control_mean_that_cannot_be_told_from_zero_has_an_effect_and_no_lift():
    centered = UNITS["revenue"] - UNITS["revenue"][UNITS["arm"] == "control"].mean() + 0.01
    record = one(results_of(revenue_on(), UNITS.assign(revenue=centered)), "comparison", arm="b")
    assert record["status"] == "ok"
    assert record["lift"] is None


def test_endless_arms_and_segment_values_hit_their_limits_and_are_counted():
    junk = UNITS.assign(arm=UNITS["user"])[:500]
    records = results_of(revenue_on(arms=None, segments=["user"]), UNITS, junk)
    health = one(records, "health")
    assert len(health["units"]) == limits.ARMS
    assert health["rejected"] == {"too_many_arms": 500 - (limits.ARMS - 3)}
    assert f"limit of {limits.SEGMENT_VALUES} values" in health["warnings"][0]
    in_segments = [record for record in records if record.get("segment")]
    assert len({record["segment"]["user"] for record in in_segments}) == limits.SEGMENT_VALUES
    assert not any(record["complete"] for record in in_segments)
