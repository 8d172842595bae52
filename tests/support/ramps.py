"""The shop's experiment on a ramp, as rows, and random event logs under phases with their DuckDB query."""

import duckdb
import numpy as np

from tests.support import events
from tests.support.reference import assert_matches, one, select
from tests.support.shop import METRICS, shop_config, shop_units
from tests.support.strata import DAY, ORIGIN, moment, phases_of, within_strata

WEIGHTS = [{"control": 90, "b": 10}, {"control": 60, "b": 30, "c": 10}, {"control": 1, "b": 1, "c": 1}]
PHASES = phases_of(*zip((0, 3, 6), WEIGHTS, strict=True))
OUTAGE = {"start": moment(4), "end": moment(4.5)}


def ramped_units(count, seed=0):
    """Nine days with a drift, from a day before the first phase.

    Some rows fall exactly on a phase's start.
    """
    random = np.random.default_rng(seed)
    units = shop_units(count, seed)
    days = random.integers(-24, 9 * 24, count) / 24
    phase = np.clip(days // 3, 0, 2).astype(int)
    arms = ["control", "b", "c"]
    weights = np.array([[of_phase.get(arm, 0) for arm in arms] for of_phase in WEIGHTS])
    cumulative_shares = weights.cumsum(axis=1) / weights.sum(axis=1, keepdims=True)
    arm_indexes = np.count_nonzero(random.random((count, 1)) >= cumulative_shares[phase], axis=1)
    return units.assign(
        at=np.rint(ORIGIN + days * DAY).astype(int),
        arm=np.take(arms, arm_indexes),
        revenue=units["revenue"] * (1.3 - days / 20),
        version=random.choice(np.array(["v1", "v\t2", None]), count),
    )


def ramp_config(metrics=METRICS, **experiment):
    config = shop_config(metrics, {"time": "at"}, **{"phases": PHASES, "skip": [OUTAGE], **experiment})
    del config["experiments"]["shop"]["arms"]
    return config


def assert_ramp_results(records, units, by_version=False, segment=None, **options):
    days = (units["at"] - ORIGIN) / DAY
    units = units.assign(
        stratum=(days // 3).astype(str) + (units["version"].fillna("") if by_version else "")
    )
    units = units[(days >= 0) & ~days.between(4, 4.5, "left")]
    for name, metric in METRICS.items():
        columns = (metric["value"], metric["covariates"], metric.get("denominator"))
        assert_matches(
            records, within_strata(units, "arm", "control", *columns, **options), metric=name, segment=segment
        )


CHANGE, WINDOW = events.START + 7 * DAY, 3 * DAY
SKIPPED = (events.START + 3 * DAY, events.START + 4 * DAY)
_QUERY = f"""
WITH logged AS (SELECT * FROM log WHERE NOT (time >= {SKIPPED[0]} AND time < {SKIPPED[1]})),
once AS (
  SELECT * FROM logged WHERE event != 'exposure' OR test = 'x'
  QUALIFY row_number() OVER (PARTITION BY unit, event, id ORDER BY time, amount, arm) = 1
), exposures AS (
  SELECT *, min(time) OVER (PARTITION BY unit) AS t FROM once
  WHERE event = 'exposure' AND time >= {events.START} AND time < {events.END}
), exposed AS (
  SELECT unit, t, min(arm) AS arm,
    CASE WHEN t < {CHANGE} AND NOT $sticky THEN {CHANGE} ELSE {events.END} END AS stop
  FROM exposures WHERE $sticky OR (time < {CHANGE}) = (t < {CHANGE})
  GROUP BY unit, t HAVING count(DISTINCT arm) = 1
)
SELECT x.unit, x.arm, t >= {CHANGE} AS stratum, t + {WINDOW} <= least(stop, $clock) AS is_closed,
  coalesce(sum(amount) FILTER (time >= t AND time < least(t + {WINDOW}, stop)), 0) AS revenue,
  coalesce(sum(amount) FILTER (time >= t - 7 * {DAY} AND time < t), 0) AS before
FROM exposed x LEFT JOIN once e ON e.unit = x.unit AND event = 'order' GROUP BY x.unit, x.arm, t, stop
"""


def phased_events_config(sticky):
    def at(seconds):
        return moment((seconds - ORIGIN) / DAY)

    value = {"event": "order", "aggregate": "sum", "field": "amount"}
    config = events.events_config(
        {"revenue": {"value": value, "window": "3d", "pre_period": "7d", "default": 0}}
    )
    phases = [{"start": at(start), "arms": dict.fromkeys("abc", 1)} for start in (events.START, CHANGE)]
    experiment = {
        "phases": phases,
        "sticky": sticky,
        "skip": [{"start": at(SKIPPED[0]), "end": at(SKIPPED[1])}],
    }
    return config | {"experiments": {"x": config["experiments"]["x"] | experiment}}


def assert_phased_results(records, log, sticky):
    """Times fall on whole days and each day has many events, so the clock stands at the last day."""
    with duckdb.connect(config={"threads": 1}) as database:
        database.register("log", log)
        units = database.execute(_QUERY, {"sticky": sticky, "clock": int(log["time"].max())}).df()
    assert_matches(records, within_strata(units, "arm", "a", "revenue", ["before"]))
    closed = within_strata(units[units["is_closed"]], "arm", "a", "revenue", ["before"])
    comparisons = select(records, "comparison")
    assert_matches([record | record["closed"] for record in comparisons], closed)
    pair = units[units["arm"] != "c"]
    assert 0 < one(records, "comparison", arm="b")["open_share"] == 1 - pair["is_closed"].sum() / len(pair)
