"""Final rows under phases and strata, with a percentile cap, a quantile and some dirty values.

The expected numbers are those of support/strata.py and of the manual's SQL in DuckDB.
"""

import pytest

from tests.support import ramps, shop
from tests.support.manual import cap_of, quantiles_of
from tests.support.reference import assert_matches, assert_same_results, one, select
from tests.support.strata import DAY, ORIGIN, within_strata

METRICS = shop.METRICS | {
    "capped": {"value": "revenue", "covariates": shop.COVARIATES, "cap": "90%"},
    "median": {"value": "load_ms", "quantile": 0.5, "better": "lower"},
    "tip": {"value": "tip"},
}
UNUSABLE_TIP, HUGE_TIP = "$1", 54_321
THIRD_PHASE = ORIGIN + 6 * DAY


def config_with(phases):
    """With the first so many of the three phases."""
    experiment = {"phases": ramps.PHASES[:phases], "strata": "version", "segments": ["country"]}
    return ramps.ramp_config(METRICS, min_units=20, **experiment) | {"kafka": {"interval": "300ms"}}


def random_units(count):
    """In order of time. The dirty tips are all in the first two phases."""
    units = ramps.ramped_units(count)
    units.loc[units.index % 3 > 0, "country"] = "DE"  # so that the smallest arm has a result there too
    units["load_ms"] = 400 + units["pre_orders"] * 10 + units.index % 50
    units["tip"] = (units["orders"] + 1).astype(object)
    is_early = units["at"].between(ORIGIN, ORIGIN + 4 * DAY, "left")
    units.loc[is_early & (units["arm"] == "b"), "tip"] = UNUSABLE_TIP
    units.loc[(is_early & (units["arm"] == "control")).idxmax(), "tip"] = HUGE_TIP
    return units.sort_values("at", kind="stable", ignore_index=True)


def assert_exact(records, units, config):
    in_germany = units["country"] == "DE"
    ramps.assert_ramp_results(records, units, by_version=True)
    ramps.assert_ramp_results(records, units[in_germany], by_version=True, segment={"country": "DE"})
    counted = _counted(units)
    _assert_capped(records, counted)
    _assert_entries_and_dirty_values(records, counted)
    if "median" in config["metrics"]:
        _assert_median(records, counted)
        # A quantile's reference holds only to 2%, so it must also be what the rows give in one piece.
        in_one_piece = shop.results_of(config, units.to_dict("records"))
        assert_same_results(_medians(records), _medians(in_one_piece))


def _counted(units):
    """Those that entered from the first phase on and outside the outage, each with its stratum."""
    days = (units["at"] - ORIGIN) / DAY
    units = units.assign(stratum=(days // 3).astype(str) + units["version"].fillna(""))
    return units[(days >= 0) & ~days.between(4, 4.5, "left")]


def _assert_capped(records, counted):
    cap = cap_of(counted["revenue"], 0.9)
    capped = counted.assign(revenue=counted["revenue"].clip(upper=cap))
    for segment, members in ((None, capped), ({"country": "DE"}, capped[capped["country"] == "DE"])):
        expected = within_strata(members, "arm", "control", "revenue", shop.COVARIATES)
        assert_matches(records, expected, metric="capped", segment=segment)
    assert one(records, "comparison", metric="capped", arm="b")["cap"] == cap


def _assert_median(records, counted):
    medians = quantiles_of(counted.rename(columns={"load_ms": "value"})[["arm", "value"]], 0.5)
    comparison = one(records, "comparison", metric="median", arm="b")
    assert comparison["mean"] == pytest.approx(medians["b"], rel=0.02)
    assert comparison["control_mean"] == pytest.approx(medians["control"], rel=0.02)


def _medians(records):
    return select(records, "comparison", metric="median")


def _assert_entries_and_dirty_values(records, counted):
    """These come from a tally's `timelines`, `largest`, `more_counts` and `examples`."""
    health, sizes = one(records, "health"), counted["arm"].value_counts().to_dict()
    assert health["units"] == sizes
    assert {arm: sum(entries) for arm, entries in health["entries"]["units"].items()} == sizes
    assert health["excluded"]["tip"] == (counted["tip"] == UNUSABLE_TIP).sum()
    assert f"One unit, with a value of {HUGE_TIP:,}" in " ".join(health["warnings"])
    assert UNUSABLE_TIP in one(records, "alert", kind="uneven_loss", state="firing")["message"]
