"""Raw events with two ids, on which experiments come and go, under every kind of metric.

`exp_old` and `exp_fading` are discovered and go idle. `ramp` is named, and has phases and strata. The
expected numbers are those of the manual's SQL in DuckDB, and of support/strata.py.
"""

import numpy as np
import pandas as pd
import pytest

from tests.support import manual
from tests.support.reference import assert_matches, assert_same_results, one, select
from tests.support.seasons import DAY, ORIGIN, moment
from tests.support.shop import results_of
from tests.support.strata import within_strata

WINDOW, PRE_PERIOD, IDLE, KEEP = 5, 7, 6, 10
PHASE_STARTS = (45, 50, 62)
EARLY_UNITS, LATER_UNITS = range(1, 200), range(200, 600)
ALIAS_OF_UNIT_0 = 1000
FORGOTTEN_IDS = [*range(10, 600, 10), *range(ALIAS_OF_UNIT_0 + 3, ALIAS_OF_UNIT_0 + 600, 20)]
"""Units, and the aliases of other units."""

_WINDOWED = {"window": f"{WINDOW}d", "pre_period": f"{PRE_PERIOD}d"}
METRICS = {
    "revenue": {"value": manual.ORDERS, "cap": "90%", **_WINDOWED},
    "median": {"value": {"event": "view", "aggregate": "each", "field": "amount"}, "quantile": 0.5},
    "active": {"value": {"event": ["view", "cart"], "aggregate": "days"}, **_WINDOWED},
    "paths": {
        "value": {"event": "view", "aggregate": "distinct", "field": "path", "where": {"amount": {"gt": 95}}},
        "delay": "1d",
        "window": "3d",
    },
    "checkout": {"value": {"funnel": ["cart", "order"]}, "window": f"{WINDOW}d"},
}


def config_with(phases):
    """With the ramp's first so many phases. The events have no ids, so only the service can hide a repeat."""
    fields = {"unit": "unit", "alias": "alias", "time": "time", "event": "event", "experiment": "test"}
    sizes = {"min_units": 10, "planned_units": 100}  # or a quantile would need many more units
    ramp = [{"start": moment(day), "arms": {"a": 1, "b": 1}} for day in PHASE_STARTS[:phases]]
    return {
        "input": {"kind": "events", "exposure": "exposure", "arm": "arm", "link": {"event": "identify"}}
        | fields,
        "metrics": METRICS,
        "experiments": {"ramp": {"control": "a", "phases": ramp, "strata": "version", **sizes}},
        "discover": {"pattern": "exp_*", "controls": ["a"], "idle": f"{IDLE}d", **sizes},
        "kafka": {"shuffle_partitions": 2, "interval": "100ms", "keep": f"{KEEP}d"},
    }


def random_log():
    """In order of time. Times fall on whole days with many events each, so the clock stands at the last.

    The two sets of units are active at different times, so that no result depends on a link that has expired.
    """
    random = np.random.default_rng(0)

    def events(name, units, first_day, end_day, a_day, **fields):
        count = (end_day - first_day) * a_day
        times = ORIGIN + np.arange(first_day, end_day).repeat(a_day) * DAY
        return pd.DataFrame({"event": name, "unit": random.choice(units, count), "time": times, **fields})

    parts = [
        events("exposure", EARLY_UNITS, 8, 18, 30, test="exp_old"),
        events("exposure", LATER_UNITS, 45, 55, 30, test="exp_fading"),
        events("exposure", LATER_UNITS, 45, 73, 30, test="ramp"),
        events("identify", EARLY_UNITS, 0, 20, 10),
        events("identify", LATER_UNITS, 38, 59, 20),
    ]
    for name in ("view", "cart", "order"):
        parts += [events(name, EARLY_UNITS, 0, 28, 25), events(name, LATER_UNITS, 38, 73, 40)]
    log = pd.concat(parts).sort_values("time", kind="stable", ignore_index=True)

    is_exposure, is_link = log["event"] == "exposure", log["event"] == "identify"
    is_outcome = ~(is_exposure | is_link)
    has_only_alias = is_outcome & (random.random(len(log)) < 0.3)
    return log.assign(
        arm=log["unit"].mod(2).map({0: "a", 1: "b"}).where(is_exposure),
        version=log["unit"].mod(3).map({0: "v1", 1: "v\t2"}).where(is_exposure),
        amount=pd.Series(random.lognormal(4.6, 0.1, len(log)).round(2)).where(is_outcome),
        path=pd.Series(random.choice(["/", "/shop", "/cart"], len(log))).where(is_outcome),
        alias=(log["unit"] + ALIAS_OF_UNIT_0).astype("Int64").where(is_link | has_only_alias),
        unit=log["unit"].astype("Int64").mask(has_only_alias),
    )


def between(log, first_day, end_day):
    return log[log["time"].between(ORIGIN + first_day * DAY, ORIGIN + end_day * DAY, "left")]


def unit_of_each(log):
    """Also of the events that have only its alias."""
    return log["unit"].fillna(log["alias"] - ALIAS_OF_UNIT_0)


def without_forgotten(log):
    return log[~(log["unit"].isin(FORGOTTEN_IDS) | log["alias"].isin(FORGOTTEN_IDS))]


def assert_season(records, log, config, *, finals, late):
    """`exp_old` was final before anyone was forgotten, and then `late` of its exposures came again."""
    assert {health["experiment"] for health in select(records, "health", final=True)} == finals
    assert one(records, "health", experiment="exp_old")["late"] == late
    remaining = without_forgotten(log)
    assert_ramp(records, remaining, config)
    _assert_experiment(records, remaining, "exp_fading")
    _assert_experiment(records, log, "exp_old")


def assert_ramp(records, log, config):
    records = [record for record in records if record["experiment"] == "ramp"]
    _assert_experiment(records, log, "ramp")
    # Earlier events are of no use to the ramp, so they are not kept.
    kept = log[log["time"] >= ORIGIN + (PHASE_STARTS[0] - PRE_PERIOD) * DAY]
    assert (
        one(records, "health")["unlinked_events"] == manual.Manual(_events_of(kept, "ramp")).unlinked_events()
    )
    # A quantile's reference holds only to 2%, so it must also be what the events give in one piece.
    in_one_piece = results_of(config, log)
    assert_same_results(
        select(records, "comparison", metric="median"), select(in_one_piece, "comparison", metric="median")
    )


def _assert_experiment(records, log, name):
    records = [record for record in records if record["experiment"] == name]
    reference = manual.Manual(_events_of(log, name))
    units = _units_of(reference, name)
    health = one(records, "health")
    assert health["units"] == units["arm"].value_counts().to_dict()
    assert health["complete"], health["warnings"]

    cap = manual.cap_of(units["revenue"], 0.9)
    units["revenue"] = units["revenue"].clip(upper=cap)
    for metric in ("revenue", "active", "paths", "checkout"):
        covariates = [f"{metric}_before"] if "pre_period" in METRICS[metric] else []
        assert_matches(records, within_strata(units, "arm", "a", metric, covariates), metric=metric)

    revenue = one(records, "comparison", metric="revenue")
    closed = units[units["first"] + WINDOW * DAY <= log["time"].max()]
    assert revenue["cap"] == cap
    assert_matches(
        [revenue | revenue["closed"]], within_strata(closed, "arm", "a", "revenue", ["revenue_before"])
    )
    _assert_median(one(records, "comparison", metric="median"), units)


def _events_of(log, name):
    """As the manual's SQL takes them: with ids, one experiment's exposures, and nothing past its end."""
    is_exposure = log["event"] == "exposure"
    events = log[~is_exposure | (log["test"] == name)]
    if name != "ramp":
        last_exposure = log["time"][log["test"] == name].max()
        events = events[events["time"] < last_exposure + IDLE * DAY]
    return events.assign(id=np.arange(len(events)))


def _units_of(reference, name):
    orders, browsing = "event = 'order'", "event IN ('view', 'cart')"
    units = reference.units.assign(
        revenue=reference.values("sum", orders, 0, WINDOW),
        revenue_before=reference.values("sum", orders, -PRE_PERIOD, 0),
        active=reference.values("days", browsing, 0, WINDOW),
        active_before=reference.values("days", browsing, -PRE_PERIOD, 0),
        paths=reference.values("distinct", "event = 'view' AND amount > 95", 1, 4),
        checkout=reference.funnel(0, WINDOW),
        views=reference.values("each", "event = 'view'", 0, 1000),
        stratum="",
    )
    if name == "ramp":
        phase = np.searchsorted(PHASE_STARTS, (units["first"] - ORIGIN) / DAY, "right")
        versions = reference.query("SELECT DISTINCT unit, version FROM events WHERE event = 'exposure'")
        version = units["unit"].map(versions.set_index("unit")["version"]).fillna("")
        units["stratum"] = version + pd.Series(phase).astype(str)
    return units


def _assert_median(comparison, units):
    viewers = units.dropna(subset="views")
    observed = viewers[["arm", "views"]].explode("views").rename(columns={"views": "value"})
    medians = manual.quantiles_of(observed.astype({"value": float}), 0.5)
    sizes = viewers["arm"].value_counts()
    assert (comparison["units"], comparison["control_units"]) == (sizes["b"], sizes["a"])
    assert comparison["mean"] == pytest.approx(medians["b"], rel=0.02)
    assert comparison["control_mean"] == pytest.approx(medians["a"], rel=0.02)
