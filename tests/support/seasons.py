"""Experiments that come and go on one stream of events, with the DuckDB query that says what they mean."""

import json

import duckdb
import numpy as np
import pandas as pd

from cuped_stream.ledger.shuffle_format import SHUFFLE_FORMAT
from cuped_stream.service.coordination.control_records import unpack_control_record
from cuped_stream.state import envelope
from tests.support.reference import assert_matches, one, select, split_sample

DAY = 86_400
ORIGIN = 1_735_689_600  # 2025-01-01
WINDOW, PRE_PERIOD, KEEP = 5, 7, 10
ORDERS = {"event": "order", "aggregate": "sum", "field": "amount"}
METRICS = {
    "revenue": {"value": ORDERS, "window": f"{WINDOW}d", "pre_period": f"{PRE_PERIOD}d"},
    "visits": {"value": {"event": "visit", "aggregate": "count"}},
}
COLUMNS = {"revenue": ("revenue", ["revenue_before"]), "visits": ("visits", [])}
QUERY = f"""
WITH exposed AS (
  SELECT unit, min(time) AS first, min(arm) AS arm FROM log
  WHERE event = 'exposure' AND test = $test AND time >= $start AND time < $end GROUP BY unit
)
SELECT exposed.arm,
  coalesce(sum(amount) FILTER (time >= first AND time < least(first + {WINDOW * DAY}, $end)), 0) AS revenue,
  coalesce(sum(amount) FILTER (time >= first - {PRE_PERIOD * DAY} AND time < first), 0) AS revenue_before,
  count(*) FILTER (event = 'visit' AND time >= first AND time < $end) AS visits
FROM exposed LEFT JOIN log USING (unit) GROUP BY exposed.unit, exposed.arm
"""


def moment(day):
    return pd.Timestamp(ORIGIN + day * DAY, unit="s").isoformat()


def experiment(start, end, **more):
    days = {key: moment(day) for key, day in (("start", start), ("end", end)) if day is not None}
    return {"control": "a", "min_units": 10, **days, **more}


def season_config(experiments, metrics=("revenue",), *, keep=KEEP, **sections):
    """The events have no ids, so nothing but the service can hide a repeat."""
    fields = {"unit": "unit", "time": "time", "event": "event", "experiment": "test", "arm": "arm"}
    kafka = {"shuffle_partitions": 2, "interval": "100ms"} | ({"keep": f"{keep}d"} if keep else {})
    return {
        "input": {"kind": "events", "exposure": "exposure", **fields},
        "metrics": {name: METRICS[name] for name in metrics},
        "experiments": experiments,
        "kafka": kafka,
        **sections,
    }


def season_log(first_day, end_day, periods, *, a_day=60, units=400, seed=0):
    """Events in time order. `periods` has the days on which each experiment exposes units."""
    random = np.random.default_rng([seed, first_day])
    kinds = [("order", None, first_day, end_day), ("visit", None, first_day, end_day)]
    for test, (start, end) in periods.items():
        kinds.append(("exposure", test, max(start, first_day), min(end, end_day)))
    parts = []
    for event, test, start, end in kinds:
        count = (end - start) * a_day // (1 if event == "order" else 2)
        if count <= 0:
            continue
        unit = random.integers(units, size=count)
        part = {"event": event, "unit": unit, "time": ORIGIN + random.integers(start * DAY, end * DAY, count)}
        if test:
            arm_bit = sum(test.encode()) % 5  # so that experiments split the units differently
            part |= {"test": test, "arm": np.where((unit >> arm_bit) & 1, "b", "a")}
        elif event == "order":
            part["amount"] = unit % 7 * 5 + random.integers(1, 2000, count) / 100
        parts.append(pd.DataFrame(part))
    log = pd.concat(parts).reindex(columns=["event", "unit", "time", "test", "arm", "amount"])
    return log.astype({"test": object, "arm": object}).sort_values("time", kind="stable", ignore_index=True)


def messages_of(log):
    rows = (
        {key: value for key, value in row.items() if not pd.isna(value)} for row in log.to_dict("records")
    )
    return [json.dumps(row).encode() for row in rows]


def assert_exact(records, log, test, start=None, end=None, metrics=("revenue",)):
    """The experiment's records are complete, and what the query gives. `start` and `end` are in days."""
    first_day = -1e6 if start is None else start
    end_day = 1e6 if end is None else end
    bounds = {"start": ORIGIN + first_day * DAY, "end": ORIGIN + end_day * DAY}
    with duckdb.connect(config={"threads": 1}) as database:
        database.register("log", log)
        units = database.execute(QUERY, {"test": test, **bounds}).df()
    health = one(records, "health", experiment=test)
    assert health["units"] == units["arm"].value_counts().to_dict()
    assert health["complete"], health["warnings"]
    for name in metrics:
        assert_matches(records, split_sample(units, "arm", "a", *COLUMNS[name]), experiment=test, metric=name)


def finals(records):
    return {health["experiment"] for health in select(records, "health", final=True)}


def days_in_shuffle(rig, *, with_carried=False):
    """The day of each fact that the topic still has, and optionally of those carried out of its head."""
    values = [message.value for message in rig.read(f"{rig.name}.shuffle")]
    if with_carried:
        for key, value in rig.table("shards").items():
            if key.startswith(b'["trimmed"'):
                values += unpack_control_record(value).carried
    times = []
    for packed in values:
        _, (_, fact_times, *_) = envelope.unpack(packed, SHUFFLE_FORMAT, dict)
        times.append(fact_times)
    return (np.concatenate([[], *times]) / 1e6 - ORIGIN) / DAY


def facts_kept(rig, cli, config):
    sizes = cli("status", "-c", rig.config_file(config), "--sizes", "--json").records
    return sum(size["count"] for size in select(sizes, "size", kind="facts"))
