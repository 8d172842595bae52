"""Random event logs, and the DuckDB query that says what they mean. It shares no code with the product."""

import json

import duckdb
import numpy as np
import pandas as pd

from tests.support.reference import assert_matches, one, split_sample

DAY = 86_400
ORIGIN = 1_767_225_600
START, END = ORIGIN + 10 * DAY, ORIGIN + 26 * DAY
PAID = {"event": "order", "aggregate": "sum", "field": "amount", "where": {"paid": True}}
ORDERS = {"event": "order", "aggregate": "count"}
METRICS = {
    "revenue": {
        "value": PAID,
        "window": "5d",
        "pre_period": "7d",
        "cap": 70,
        "covariates": ["age"],
        "default": 0,
    },
    "order_value": {"value": PAID, "denominator": ORDERS, "window": "5d", "default": 0},
    "visited": {"value": {"event": "visit", "aggregate": "any"}, "pre_period": "3d"},
}
COLUMNS = {
    "revenue": ("revenue", ["revenue_before", "age"]),
    "order_value": ("uncapped", [], "orders"),
    "visited": ("visited", ["visited_before"]),
}
UNITS_QUERY = f"""
WITH once AS (
  SELECT * FROM log WHERE event != 'exposure' OR test = $test
  QUALIFY row_number() OVER (PARTITION BY unit, event, id ORDER BY time, amount, arm) = 1
), paid AS (
  SELECT * FROM log WHERE event = 'order' AND paid
  QUALIFY row_number() OVER (PARTITION BY unit, id ORDER BY time, amount) = 1
), exposed AS (
  SELECT unit, min(time) AS t, min(arm) AS arm, count(DISTINCT arm) AS arms FROM once
  WHERE event = 'exposure' AND time >= {START} AND time < {END} GROUP BY unit
)
SELECT unit, arm, arms,
  (SELECT min(age) FROM log e
   WHERE e.unit = x.unit AND event = 'exposure' AND test = $test AND time = t) AS age,
  (SELECT coalesce(sum(amount), 0) FROM paid e
   WHERE e.unit = x.unit AND time >= t AND time < least(t + 5 * {DAY}, {END})) AS uncapped,
  (SELECT coalesce(sum(amount), 0) FROM paid e
   WHERE e.unit = x.unit AND time >= t - 7 * {DAY} AND time < t) AS revenue_before,
  (SELECT count(*) FROM once e
   WHERE e.unit = x.unit AND event = 'order' AND time >= t AND time < least(t + 5 * {DAY}, {END})) AS orders,
  (SELECT least(count(*), 1) FROM once e
   WHERE e.unit = x.unit AND event = 'visit' AND time >= t AND time < {END}) AS visited,
  (SELECT least(count(*), 1) FROM once e
   WHERE e.unit = x.unit AND event = 'visit' AND time >= t - 3 * {DAY} AND time < t) AS visited_before
FROM exposed x
"""


def events_config(metrics=METRICS):
    fields = {"unit": "unit", "time": "time", "event": "event", "event_id": "id", "experiment": "test"}
    start, end = (pd.Timestamp(seconds, unit="s").isoformat() for seconds in (START, END))
    experiment = {"control": "a", "start": start, "end": end, "min_units": 10}
    return {
        "input": {"kind": "events", "exposure": "exposure", "arm": "arm", **fields},
        "metrics": metrics,
        "experiments": {"x": experiment, "y": experiment},
    }


def random_log(units, seed):
    """Times fall on whole days, so ties and events on a window's edge are common."""
    random = np.random.default_rng(seed)
    count = units * 14
    unit = random.integers(units, size=count)
    event = random.choice(["exposure", "order", "visit", "other"], count, p=[0.3, 0.45, 0.2, 0.05])
    is_exposure = event == "exposure"
    test = random.integers(3, size=count)
    # Each experiment takes the arm from another ternary digit of the unit, and a few exposures name the next.
    is_misassigned = random.random(count) < 0.004
    arm = (unit // 3**test + is_misassigned) % 3
    log = pd.DataFrame(
        {
            "unit": unit,
            "id": np.arange(count),
            "event": event,
            "time": ORIGIN + random.integers(30, size=count) * DAY,
            "test": np.where(is_exposure, np.take(["x", "y", "other"], test), None),
            "arm": np.where(is_exposure, np.take(["a", "b", "c"], arm), None),
            "age": np.where(
                is_exposure & (random.random(count) < 0.9), random.integers(20, 60, count), np.nan
            ),
            "amount": np.where((event == "order") & (random.random(count) < 0.97), unit % 7 * 5, np.nan),
            "paid": random.random(count) < 0.8,
        }
    )
    log["amount"] += random.integers(1, 2000, count) / 100
    repeats = log.sample(frac=0.15, random_state=seed)
    altered = log.sample(frac=0.05, random_state=seed + 1)
    altered["time"] += random.integers(-2, 3, len(altered)) * DAY
    altered["amount"] += random.integers(-1, 2, len(altered))
    return pd.concat([log, repeats, altered]).sample(frac=1, random_state=seed).reset_index(drop=True)


def event_messages(log):
    """Half of them spell the unit as text."""
    rows = log.to_dict("records")
    for row in rows[::2]:
        row["unit"] = str(row["unit"])
    rows = [{key: value for key, value in row.items() if not pd.isna(value)} for row in rows]
    return [json.dumps(row).encode() for row in rows]


def assert_results_of_query(records, log, metrics=METRICS, tests=("x", "y")):
    with duckdb.connect(config={"threads": 1}) as database:
        database.register("log", log)
        for test in tests:
            query = f"SELECT *, least(uncapped, 70) AS revenue FROM ({UNITS_QUERY})"
            exposed = database.execute(query, {"test": test}).df().astype({"age": float})
            units = exposed[exposed["arms"] == 1]
            health = one(records, "health", experiment=test)
            assert health["units"] == units["arm"].value_counts().to_dict()
            assert health["multiple_exposures"] == len(exposed) - len(units)
            for name in metrics:
                expected = split_sample(units, "arm", "a", *COLUMNS[name])
                assert_matches(records, expected, experiment=test, metric=name)
