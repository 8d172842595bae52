"""In any order and batches, each kind of metric is what its SQL in the manual gives in DuckDB."""

import json
import re
import tomllib
from itertools import pairwise

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from cuped_stream import Config
from cuped_stream.ledger import fact_store, links, unit_table
from cuped_stream.reading.batch import Batch
from cuped_stream.reading.columns.column import Column
from cuped_stream.reading.columns.interleaved import scattered
from tests.support.events import event_messages
from tests.support.manual import (
    AGGREGATES,
    DAY,
    FACTORS,
    FIELDS,
    FILTERS,
    GUIDE,
    ORDERS,
    ORIGIN,
    Manual,
    cap_of,
    clipped,
    config_of,
    quantiles_of,
    random_log,
)
from tests.support.reference import assert_matches, one, select, split_sample
from tests.support.shop import monitor_of

EVENTS, SELECTION = ["view", "cart"], "event IN ('view', 'cart')"
EVEN = {"a": 1, "b": 1}


@pytest.fixture(autouse=True)
def small_sizes(monkeypatch):
    monkeypatch.setattr(unit_table, "BLOCK_UNITS", 64)
    monkeypatch.setattr(fact_store, "_FACTS_AT_ONCE", 4000)
    monkeypatch.setattr(links, "_BORROWED_AT_ONCE", 900)


def results_in_batches(config, log, seed):
    rows = list(map(json.loads, event_messages(log))) if seed % 2 else log
    monitor = monitor_of(config)
    cuts = sorted([0, len(log), *np.random.default_rng(seed).integers(len(log), size=seed).tolist()])
    for start, end in pairwise(cuts):
        monitor.update(rows[start:end])
        records = monitor.results()
    return records


@pytest.mark.parametrize(("seed", "delay"), [(0, 0), (1, 2), (2, -1), (3, 0), (4, -0.5), (5, 1.5)])
def test_aggregates_funnels_and_delays(seed, delay):
    log = random_log(500, seed, two_ids=seed > 1)
    period = {"window": "4d", "delay": f"{delay}d"}
    values = {name: {"event": EVENTS, "aggregate": name, "field": FIELDS.get(name)} for name in AGGREGATES}
    metrics = {name: {"value": value, "pre_period": "6d", **period} for name, value in values.items()}
    metrics["each"] = {"value": values["each"], "quantile": 0.9, **period}
    metrics["funnel"] = {"value": {"funnel": ["cart", {"event": "order"}]}, "pre_period": "6d", **period}
    metrics["capped"] = {"value": ORDERS, "cap": "95%", "pre_period": "6d", **period}
    metrics["floored"] = metrics["capped"] | {"floor": 4, "cap": 40}
    records, manual = results_in_batches(config_of(metrics, two_ids=seed > 1), log, seed), Manual(log)

    during, before = (delay, delay + 4), (min(delay, 0) - 6, min(delay, 0))
    for name in AGGREGATES.keys() - {"each"}:
        outcome, covariate = (manual.values(name, SELECTION, *days) for days in (during, before))
        manual.assert_metric(records, name, outcome, covariate)
    manual.assert_metric(records, "funnel", manual.funnel(*during), manual.funnel(*before))

    spent, earlier = (manual.values("sum", "event = 'order'", *days) for days in (during, before))
    manual.assert_metric(records, "capped", clipped(spent, cap=cap_of(spent, 0.95)), earlier)
    manual.assert_metric(records, "floored", clipped(spent, floor=4, cap=40), earlier)

    observed = manual.units.assign(value=manual.values("each", SELECTION, *during)).explode("value").dropna()
    expected = quantiles_of(observed.astype({"value": float}), 0.9)
    for found in select(records, "comparison", metric="each"):
        assert found["units"] == observed[observed["arm"] == found["arm"]]["unit"].nunique()
        assert found["raw_mean"] == pytest.approx(expected[found["arm"]], rel=0.02)
        assert found["raw_control_mean"] == pytest.approx(expected["a"], rel=0.02)
    assert one(records, "health")["unlinked_events"] == manual.unlinked_events()
    assert (manual.unlinked_events() > 0) == (seed > 1)


@pytest.mark.parametrize("seed", [0, 1])
def test_filters_of_an_aggregate(seed):
    log = random_log(400, seed)
    metrics = {
        sql: {"value": {"event": "view", "aggregate": "count", "where": where}} for where, sql in FILTERS
    }
    records, manual = results_in_batches(config_of(metrics), log, seed), Manual(log)
    assert len(metrics) == 12
    for sql in metrics:
        manual.assert_metric(records, sql, manual.values("count", f"event = 'view' AND ({sql})", 0, 99))


@pytest.mark.parametrize(("where", "sql"), FILTERS[1::2])
def test_an_experiments_filter_takes_only_exposures(where, sql):
    log = random_log(900, 0, two_ids=False)
    records = monitor_of(config_of({"spent": {"value": ORDERS}}, two_ids=False, where=where), log).results()
    manual = Manual(Manual(log).query(f"FROM events WHERE event != 'exposure' OR {sql}"))
    manual.assert_metric(records, "spent", manual.values("sum", "event = 'order'", 0, 99))
    assert not one(records, "health")["rejected"]


def rows_counted(where, values):
    config = {
        "input": {"arm": "arm", "where": {"field": where}},
        "metrics": {"m": {"value": "y"}},
        "experiments": {"x": {"control": "0"}},
    }
    rows = [{"arm": index, "y": 1, "field": value} for index, value in enumerate(values)]
    units = one(monitor_of(config, rows).results(), "health")["units"]
    return [values[int(arm)] for arm, count in units.items() if count]


@pytest.mark.parametrize(
    ("where", "passing", "failing"),
    [
        ({"starts_with": "2."}, ["2.0", "2.1.4", 2.5], ["20", "12.0", None, ""]),
        ({"exists": True}, [{"a": 1}, [], 0, False, "x"], [None, "", " "]),
        ({"not": [1, "a"]}, [None, 2, "A", ""], [1, "1", 1.0, " a "]),
        ({"not": {"contains": "bot"}}, [None, "", "Bot", 7, {"bot": 1}], ["bot", "Googlebot/2.1"]),
        ({"not": {"lt": 0}, "exists": True}, [0, "text"], [None, -1, "-2"]),
        ({"gt": "20260105"}, [20260106], [20260105, "2026-01-06"]),
        ({"lt": "2026-01-05"}, ["2026-01-05T00:59+01:00", 1767571199], ["2026-01-05", "soon", 7, None]),
        ({"not": {"ge": "2026-01-05"}}, ["2026-01-04", "soon", None], ["2026-01-05", 1767571200000]),
        ({"gt": 1}, [2, "2.5", "1e3"], [1, "text", None, float("nan"), float("inf")]),
        ({"contains": "caf\u00e9"}, ["le cafe\u0301"], ["cafe", {"caf\u00e9": 1}]),
    ],
)
def test_filters_on_awkward_values(where, passing, failing):
    assert rows_counted(where, passing + failing) == passing


def test_a_filter_on_a_column_that_several_decoders_filled():
    parts = [(np.array([0, 3]), Column(pa.array(["/", "/shop/1"]))), (np.array([2]), Column(["/shop/2"]))]
    where = Config.from_dict(config_of({}, where={"path": {"starts_with": "/shop"}})).experiments["x"].where
    matches = Batch(5, {"path": scattered(5, parts)}).matches(where)
    assert matches.tolist() == [False, False, True, True, False]


def events_of(*steps):
    """Of one unit, which is exposed at time 0."""
    rows = [{"event": "exposure", "arm": "a", "time": 0}, *steps]
    return [
        row | {"unit": 1, "id": id, "time": 1_767_225_600 + row["time"]} for id, row in enumerate(rows, 1)
    ]


@pytest.mark.parametrize(
    ("order", "expected"),
    [
        ("view cart order", 1),
        ("cart view order", 0),
        ("cart view order cart order", 1),
        ("view order cart", 0),
    ],
)
def test_a_longer_funnel(order, expected):
    rows = events_of(*({"event": event, "time": time} for time, event in enumerate(order.split())))
    config = config_of({"m": {"value": {"funnel": ["view", "cart", "order"]}}}, arms={"a": 1, "b": 1})
    assert one(monitor_of(config, rows).results(), "comparison", metric="m")["raw_control_mean"] == expected


@pytest.mark.parametrize("aggregate", ["max", "min"])
@pytest.mark.parametrize(("amounts", "expected"), [([], 7), ([None], 7), ([None, -3], -3), ([1, "x"], None)])
def test_defaults_and_unusable_values(aggregate, amounts, expected):
    rows = events_of(*({"event": "order", "time": 1, "amount": amount} for amount in amounts))
    config = config_of(
        {"m": {"value": ORDERS | {"aggregate": aggregate}, "default": 7}}, arms={"a": 1, "b": 1}
    )
    assert one(monitor_of(config, rows).results(), "comparison", metric="m")["raw_control_mean"] == expected


@pytest.mark.parametrize(("seed", "factor"), list(enumerate(FACTORS)))
def test_amounts_times_a_factor(seed, factor):
    (times, sql), random = factor, np.random.default_rng(seed)
    log = random_log(400, seed, two_ids=seed > 1)
    log["quantity"] = random.choice([1, 2, 0, -1, np.nan], len(log), p=[0.6, 0.25, 0.05, 0.05, 0.05])
    log["currency"] = random.choice(["USD", "JPY", "usd", None], len(log), p=[0.6, 0.34, 0.03, 0.03])
    log.loc[log["id"] % 40 == 0, "event"] = log["event"].replace("view", "refund")
    log.loc[log["id"] % 40 == 1, "event"] = log["event"].replace("view", "gift")
    # The manual's links are those of three names, so the events with other names must bring none.
    log.loc[log["event"].isin(["refund", "gift"]) & log["unit"].notna(), "alias"] = None
    names = ("order", "refund", "gift")
    value, period = {"event": names, "field": "amount", "times": times}, {"window": "6d", "pre_period": "6d"}
    metrics = {name: {"value": value | {"aggregate": name}, **period} for name in ("sum", "max", "min")}
    metrics["default"] = metrics["sum"] | {"default": 7}
    records, manual = results_in_batches(config_of(metrics, two_ids=seed > 1), log, seed), Manual(log)

    manual.database.execute(f"UPDATE events SET amount = {sql}")
    expressions = AGGREGATES | {"default": "coalesce(sum(coalesce(amount, 7)) FILTER (time IS NOT NULL), 0)"}
    for name in metrics:
        usable = f"CASE WHEN bool_or(isnan(amount)) THEN NULL ELSE {expressions[name]} END"
        outcome, before = (manual.by_unit(usable, f"event IN {names}", *days) for days in ((0, 6), (-6, 0)))
        units = manual.units.assign(value=outcome, before=before).dropna(subset="value")
        assert_matches(records, split_sample(units, "arm", "a", "value", ["before"]), metric=name)
        assert one(records, "health")["excluded"].get(name, 0) == outcome.isna().sum()
        assert outcome.isna().any() == (times != 0.01)


def test_a_factor_by_event_goes_by_a_sources_name():
    times = {"field": "event", "by": {"order": 1, "refund": -1}}
    config = config_of({"m": {"value": ORDERS | {"event": ["order", "refund"], "times": times}}}, arms=EVEN)
    monitor = monitor_of(config | {"sources": {"refunds": {"name": "refund"}}})
    exposure, order, refund = events_of(
        {"event": "order", "time": 1, "amount": 30}, {"event": "a column", "time": 2, "amount": 8}
    )
    monitor.update([exposure, order])
    monitor.update([refund], source="refunds")
    assert one(monitor.results(), "comparison", metric="m")["raw_control_mean"] == 30 - 8


STEPS = {
    "cart": ("cart", "event = 'cart'"),
    "order": ("order", "event = 'order'"),
    "large": ({"event": "order", "where": {"amount": {"gt": 10}}}, "event = 'order' AND amount > 10"),
    "small": ({"event": "order", "where": {"amount": {"lt": 16}}}, "event = 'order' AND amount < 16"),
    "either": ({"event": ["cart", "order"]}, "event IN ('cart', 'order')"),
}
FUNNELS = [
    "cart order",
    "order order",
    "order large",
    "large order",
    "order cart order",
    "order order cart",
    "small order large",
    "order order large order",
    "order cart order order cart",
    "either order either cart",
]


@pytest.mark.parametrize(
    ("seed", "slack", "has_ids"), [(0, 0, True), (1, 0.5, True), (2, 1, True), (3, 0, False), (4, 1, False)]
)
def test_each_step_of_a_funnel_has_an_event_of_its_own(seed, slack, has_ids):
    log = random_log(500, seed, two_ids=seed == 2)
    log["time"] -= (log["time"] - ORIGIN) // DAY // 8 * 8 * DAY  # three times as dense
    funnels = {name: [STEPS[step] for step in name.split()] for name in FUNNELS}
    if not has_ids:
        log["id"] = log["id"].astype("Int64").mask(log["id"] % 4 > 0)
        # Within a list of names, events with no id are counted together, and the SQL counts each name's.
        del funnels["either order either cart"]
    settings, period = {"slack": f"{slack}d"} if slack else {}, {"window": "4d", "pre_period": "3d"}
    metrics = {
        name: {"value": {"funnel": [step for step, _ in steps], **settings}, **period}
        for name, steps in funnels.items()
    }
    records, manual = results_in_batches(config_of(metrics, two_ids=seed == 2), log, seed), Manual(log)
    for name, steps in funnels.items():
        selections = [selection for _, selection in steps]
        outcome, before = (manual.funnel(*days, selections, slack) for days in ((0, 4), (-3, 0)))
        assert 0 < outcome.mean() < 1
        manual.assert_metric(records, name, outcome, before)


@pytest.mark.parametrize("seed", [1, 2])
def test_placeholders_are_no_value_of_distinct(seed):
    """One arm's tracker has lost the session's id. The result is that of the log without those events."""
    log = random_log(500, seed, two_ids=False)
    placeholders = ["undefined", "NULL", "[object Object]", "00000000-0000-0000-0000-000000000000", "0x00"]
    lost = log[(log["event"] == "view") & (log["unit"] // 5 % 3 == 1)].copy()
    lost["path"] = np.random.default_rng(seed).choice(placeholders, len(lost))
    lost["id"] += len(log)
    log["path"] = log["path"].replace({"/": "0", "/cart": "undefined-7"})
    metric = {"value": {"event": "view", "aggregate": "distinct", "field": "path"}, "pre_period": "6d"}
    whole = pd.concat([log, lost.drop_duplicates("id")]).sample(frac=1, random_state=seed)
    records = results_in_batches(config_of({"m": metric}, two_ids=False), whole, seed)
    periods = ((0, 99), (-6, 0))
    manual = Manual(whole)
    manual.assert_metric(
        records, "m", *(manual.values("distinct", "event = 'view'", *days) for days in periods)
    )
    manual = Manual(log)
    without = (manual.by_unit("count(DISTINCT path)", "event = 'view'", *days) for days in periods)
    manual.assert_metric(records, "m", *without)


def test_a_delayed_window_closes_later():
    log = random_log(500, 0)
    metric = {"value": {"event": "view", "aggregate": "any"}, "delay": "7d", "window": "1d"}
    found = one(monitor_of(config_of({"m": metric}), log).results(), "comparison", metric="m", arm="b")
    units = Manual(log).units
    clock = log[log["event"].isin(["exposure", "view", "cart", "order"])]["time"].nlargest(101).min()
    is_closed = units["first"] + 8 * 86_400 <= clock
    assert found["closed"]["units"] == (is_closed & (units["arm"] == "b")).sum() < found["units"]


def test_the_recipes_load():
    config = config_of({}, two_ids=False)
    for block in re.findall(r"```toml\n(.*?)```", GUIDE, re.S):
        for section, keys in tomllib.loads(block).items():
            config[section] |= keys
    assert len(Config.from_dict(config).metrics) == 10
