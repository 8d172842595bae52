"""In any order and batches, each kind of metric is what its SQL in the manual gives in DuckDB."""

import json
import re
import tomllib
from itertools import pairwise

import numpy as np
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
    FIELDS,
    FILTERS,
    GUIDE,
    ORDERS,
    Manual,
    cap_of,
    clipped,
    config_of,
    quantiles_of,
    random_log,
)
from tests.support.reference import one, select
from tests.support.shop import monitor_of

EVENTS, SELECTION = ["view", "cart"], "event IN ('view', 'cart')"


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
    assert len(Config.from_dict(config).metrics) == 7
