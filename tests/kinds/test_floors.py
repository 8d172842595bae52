"""Floors, and the warnings on what a cap or a floor leaves in and takes out.

The references are the manual's SQL, the unit-level estimator of support/reference.py, and pandas.
"""

import re
from functools import reduce

import numpy as np
import pandas as pd
import pytest

from cuped_stream import Config, Snapshot
from cuped_stream.state.tally_format import store_tally
from cuped_stream.stats.extremes import KEPT, largest_of_both, signed_largest_of_runs
from tests.support.limits import assert_removed, config_of, spenders, warnings_in, with_values
from tests.support.manual import cap_of, clipped
from tests.support.reference import assert_matches, assert_same_results, select, split_sample
from tests.support.shop import messages_of, monitor_of, results_of

UNITS = spenders(4000)


def warnings_on(units, segments=(), **settings):
    return warnings_in(results_of(config_of(settings, segments=segments), units))


@pytest.mark.parametrize("cap", [None, 60, "90%"])
@pytest.mark.parametrize("floor", [-10, 0, 15])
def test_a_floor_holds_the_value_and_nothing_else(floor, cap):
    units = UNITS.assign(spend=UNITS["spend"].mask(UNITS.index % 50 == 0), orders=UNITS["before"] + 40)
    settings = {"floor": floor, "cap": cap, "default": -30, "covariates": ["before"], "denominator": "orders"}
    records = results_of(config_of(settings, segments=["plan"]), units)
    floored = clipped(units["spend"].fillna(-30), floor=floor)
    units["spend"] = clipped(floored, cap=cap_of(floored, 0.9) if cap == "90%" else cap)
    for segment, members in ((None, units), ({"plan": "team"}, units[units["plan"] == "team"])):
        expected = split_sample(members, "arm", "a", "spend", ["before"], "orders")
        assert_matches(records, expected, segment=segment)


@pytest.mark.parametrize("cap", [None, 300, "99%"])
def test_a_chargeback_keeps_its_sign_under_any_cap_until_a_floor_is_set(cap):
    units = with_values(UNITS, -20_000)
    spend = units["spend"].clip(upper=cap_of(units["spend"]) if cap == "99%" else cap)[units["arm"] == "b"]
    share = (spend.min() - spend.mean()) ** 2 / ((spend - spend.mean()) ** 2).sum()
    (warning,) = warnings_on(units, cap=cap)
    assert f"a value of -20,000, holds {share:.0%} of the variance of metric 'm' in arm 'b'" in warning
    assert warning.endswith("set a floor.")
    assert warnings_on(units, cap=cap, floor=-200) == []


@pytest.mark.parametrize(
    ("values", "cap", "words"),
    [
        ([-9000, -20_000], None, "2 units, with values down to -20,000, .* set a floor."),
        ([-20_000, 20_000], None, "2 units, with values from -20,000 to 20,000, .* set a floor and a cap."),
        ([-20_000, 20_000], "99%", "One unit, with a value of -20,000, .* set a floor."),
    ],
)
def test_several_units_that_stand_out(values, cap, words):
    assert any(re.search(words, warning) for warning in warnings_on(with_values(UNITS, *values), cap=cap))


@pytest.mark.parametrize("seed", range(6))
def test_signs_merge_in_any_order(seed):
    random = np.random.default_rng(seed)
    outliers = [-900, 500, -500][: seed % 3 + 1]
    values = random.permutation([*outliers, *random.normal(size=200).round()])
    starts = np.append(0, np.sort(random.choice(np.arange(1, len(values)), 10 * seed, replace=False)))
    merged = reduce(largest_of_both, random.permutation(signed_largest_of_runs(values, starts)))
    assert merged.tolist() == [*outliers, *sorted(abs(values), reverse=True)[len(outliers) : KEPT]]


def test_ordinary_negative_values_store_nothing_more():
    tally = monitor_of(config_of({}), UNITS.assign(spend=-UNITS["spend"]))._aggregator.tally()
    (table,) = store_tally(tally, []).tables.values()
    assert not table.negative


@pytest.mark.parametrize("floor", [None, -5])
@pytest.mark.parametrize("cap", [40, "70%"])
def test_a_cap_that_removes_much_says_how_much(cap, floor):
    records = results_of(config_of({"cap": cap, "floor": floor}, segments=["plan"], strata="plan"), UNITS)
    floored = UNITS.assign(spend=UNITS["spend"].clip(lower=floor))
    assert_removed(records, floored, cap_of(floored["spend"], 0.7) if cap == "70%" else cap)


def test_a_cap_that_removes_much_of_one_segment_alone():
    is_large = UNITS.index % 40 == 0
    units = UNITS.assign(plan=np.where(is_large, "large", "small"), spend=UNITS["spend"] * (1 + 4 * is_large))
    (warning,) = warnings_on(units, ["plan"], cap=130)
    assert "where 'plan' is 'large'" in warning


@pytest.mark.parametrize("settings", [{"cap": "99%"}, {"cap": 200}, {"floor": -100}])
def test_limits_that_take_little_or_only_a_bot_are_silent(settings):
    assert warnings_on(UNITS, ["plan"], **settings) == []
    assert warnings_on(with_values(UNITS, 1e6, -1e6), cap=1000, floor=-1000) == []


def test_a_floor_that_hides_an_arms_refunds():
    is_refunded = (UNITS["arm"] == "b") & (UNITS.index % 7 == 0)
    units = UNITS.assign(spend=UNITS["spend"].mask(is_refunded, -60))
    spend = units["spend"][units["arm"] == "b"]
    (warning,) = warnings_on(units, floor=0)
    assert f"adds {spend.clip(lower=0).sum() / spend.sum() - 1:.0%} to the total of arm 'b'," in warning


def test_a_total_of_zero_has_no_share():
    units = pd.DataFrame({"arm": ["a", "a", "b", "b"] * 50, "spend": [9, -9] * 100})
    assert ["removes over 100%" in warning for warning in warnings_on(units, cap=1)] == [True]


LIMITED = [{"floor": -30_000, "cap": 40}, {"floor": -30_000, "cap": "70%"}]


@pytest.mark.parametrize("settings", LIMITED)
def test_stored_shards_warn_as_the_rows_do(settings, tmp_path):
    units, config = with_values(UNITS, -20_000), config_of(settings, segments=["plan"])
    for shard in range(3):
        monitor_of(config, units[shard::3]).snapshot(f"s{shard}").save(tmp_path / str(shard))
    merged = Snapshot.merge(*map(Snapshot.load, tmp_path.iterdir())).results(Config.from_dict(config))
    assert len(warnings_in(merged)) == 3
    assert_same_results(merged, results_of(config, units))


def test_the_service_warns_as_the_rows_do_after_a_restart(rig):
    units, config = with_values(UNITS, -20_000), config_of(LIMITED[0], segments=["plan"])
    rig.create(2)
    for part in (units[:2000], units[2000:]):
        rig.send(messages_of(part))
        records = rig.catch_up(config)
    expected = results_of(config, units)
    assert warnings_in(records) == warnings_in(expected)
    assert_same_results(select(records, "comparison"), select(expected, "comparison"))


@pytest.mark.parametrize("cap", [None, "99%"])
def test_calibrate_sees_the_floored_values(cap, cli, config_file, tmp_path):
    def findings(units, **settings):
        units.to_parquet(tmp_path / "units.parquet")
        config = config_file(config_of({"cap": cap, "covariates": ["before"]} | settings))
        options = ("--runs", 10, "--seed", 1, "--json")
        return cli("calibrate", tmp_path / "units.parquet", "-c", config, *options).records[0]["arms"]

    assert findings(UNITS, floor=5) == findings(UNITS.assign(spend=UNITS["spend"].clip(lower=5)))
    assert findings(UNITS, floor=5) != findings(UNITS)
