"""A company's random messages in five shapes, and what the SQL in docs/sources.md makes of them in DuckDB."""

import json
import re
from datetime import UTC, datetime
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd

from tests.support.reference import as_dicts, assert_matches, select, split_sample

PAGE = (Path(__file__).parents[2] / "docs/sources.md").read_text()
VERSIONS, PAID_ORDERS, ATTRIBUTES = re.findall(r"```sql\n(.*?)```", PAGE, re.S)
DAY, ORIGIN = 86_400, 1_767_225_600
EXPORTED_AT = ORIGIN + 12 * DAY
TRACKER, TABLES = None, ("orders", "export", "refunds", "users")
SOURCES = (TRACKER, *TABLES)
EVENT_OF = {"orders": "order", "export": "order", "refunds": "refund", "users": "user"}


def _either(column):
    return [f"after.{column}", f"before.{column}"]


_DEBEZIUM = {
    "unit": _either("customer"),
    "time": _either("made"),
    "changes": {"key": _either("id"), "time": "source.ts", "version": "source.lsn", "deleted": {"op": "d"}},
}
_PAID = {"field": ["after.amount", "amount"], "where": {'["after.status", "status"]': "paid"}}
METRICS = {
    "net": {
        "value": {
            "event": ["order", "refund"],
            "aggregate": "sum",
            "times": {"field": "kind", "by": {"order": 0.01, "refund": -0.002}},
            **_PAID,
        },
        "window": "6d",
        "pre_period": "7d",
        "covariates": ["visits", "seats"],
    },
    "ordered": {
        "value": {"event": "order", "aggregate": "any"},
        "covariates": [{"field": "plan", "levels": ["pro"]}],
    },
}


NET_COVARIATES = ["net_before", "visits", "seats"]


def company_config(topic_prefix=None, *, two_ids=False, metrics=METRICS, **experiment):
    """With a prefix, each source has the topic PREFIX-SOURCE."""
    fields = {"unit": "user", "time": "time", "event": "kind", "arm": "arm", "exposure": ["seen", "assigned"]}
    exported_at = datetime.fromtimestamp(EXPORTED_AT, UTC)
    sources = {
        "orders": _DEBEZIUM | {"name": "order"},
        "export": {"name": "order", "unit": "customer", "time": "made"},
        "refunds": _DEBEZIUM | {"event": "source.table"},
        "users": _DEBEZIUM | {"name": "user"},
    }
    sources["export"]["changes"] = {"key": "id", "time": exported_at}
    for name, source in sources.items():
        source["files"] = [f"{name}*"]
        if topic_prefix:
            source["topics"] = [f"{topic_prefix}-{name}"]
        if two_ids:
            source["alias"] = "member" if name == "export" else _either("member")
    last = {"event": "user", "aggregate": "last", "within": "9d"}
    return {
        "input": {"kind": "events", **fields} | ({"alias": "member"} if two_ids else {}),
        "sources": sources,
        "attributes": {
            "plan": last | {"field": "after.plan"},
            "seats": last | {"field": "after.amount"},
            "visits": {"event": "visit", "aggregate": "count", "within": "5d", "log": True},
        },
        "metrics": metrics,
        "experiments": {"x": {"control": "a", "min_units": 10, "segments": ["plan"], **experiment}},
    }


def random_log(units, seed, *, two_ids=False):
    """Times are whole days and versions are few, so ties are common. All tables number their rows alike."""
    random = np.random.default_rng(seed)
    count = units * 30
    unit = random.integers(units, size=count)
    source = random.choice(np.array(SOURCES), count, p=[0.25, 0.4, 0.08, 0.12, 0.15])
    is_tracked, is_exported = pd.isna(source), source == "export"
    key = unit * 4 + random.integers(4, size=count) * (source != "users")
    made = ORIGIN + (key * 7 % 20 + (random.random(count) < 0.1)) * DAY
    changed = np.where(is_exported, EXPORTED_AT, made + random.integers(-1, 6, count) * DAY)
    is_moved = (random.random(count) < 0.04) & (source == "orders")
    log = pd.DataFrame(
        {
            "source": source,
            "event": pd.Series(source).map(EVENT_OF),
            "unit": pd.array(np.where(is_moved, (unit + 1) % units, unit), "Int64"),
            "old_unit": pd.array(np.where(is_moved, unit, np.nan), "Int64"),
            "alias": pd.array([None] * count, "Int64"),
            "key": key,
            "time": np.where(is_tracked, ORIGIN + random.integers(4, 18, count) * DAY, made),
            "changed": changed,
            "version": np.where(
                is_exported | (random.random(count) < 0.1), np.nan, random.integers(3, size=count)
            ),
            "deleted": (random.random(count) < 0.08) & ~is_exported & ~is_tracked & ~is_moved,
            "amount": unit % 7 * 900 + random.integers(100, 4000, count),
            "status": random.choice(["paid", "cancelled"], count, p=[0.75, 0.25]),
            "plan": random.choice(np.array(["pro", "free", None]), count, p=[0.5, 0.45, 0.05]),
            "arm": np.take(["a", "b"], unit // 3 % 2),
        }
    )
    log.loc[is_tracked, "event"] = random.choice(
        ["seen", "assigned", "visit"], is_tracked.sum(), p=[0.15, 0.15, 0.7]
    )
    is_user = source == "users"
    log.loc[is_user, "time"] = log.loc[is_user, "changed"] = (
        ORIGIN + random.integers(16, size=is_user.sum()) * DAY
    )
    if two_ids:  # two units share a member's id, and some records are known by it alone
        by_alias = ~is_tracked & ~is_moved & (random.random(count) < 0.3)
        has_alias = by_alias | log["event"].isin(["seen", "assigned"])
        log.loc[has_alias, "alias"] = unit[has_alias] // 2
        log.loc[by_alias, "unit"] = pd.NA
    repeats = log[~is_tracked].sample(frac=0.15, random_state=seed)
    return pd.concat([log, repeats]).sample(frac=1, random_state=seed).reset_index(drop=True)


def rows_of(log, source):
    """The log's messages of one source, as dicts in that source's shape."""
    part = log[log["source"].isna() if source is TRACKER else log["source"] == source]
    return [_shaped(row, source) for row in part.astype(object).where(part.notna(), None).itertuples()]


def _shaped(row, source):
    if source is TRACKER:
        return {"user": row.unit, "member": row.alias, "time": row.time, "kind": row.event, "arm": row.arm}
    record = {"id": row.key, "customer": row.unit, "member": row.alias, "made": row.time}
    # A table's own column may be called like the tracker's field for the event.
    record |= {"amount": row.amount, "status": row.status, "plan": row.plan, "kind": "web"}
    if source == "export":
        return record
    before = None if row.old_unit is None else record | {"customer": row.old_unit}
    message = (
        {"op": "d", "before": record, "after": None}
        if row.deleted
        else {"op": "u", "before": before, "after": record}
    )
    return message | {"source": {"table": row.event, "ts": row.changed * 1000, "lsn": row.version}}


def messages_of(log, source):
    """As a topic holds them, with a tombstone after each delete."""
    messages = []
    for row in rows_of(log, source):
        messages += [json.dumps(row).encode(), *([None] if row.get("op") == "d" else [])]
    return messages


def units_of(log, end=None, start=None):
    """Each exposed unit's columns, by the manual's SQL."""
    with duckdb.connect(config={"threads": 1}) as database:
        database.register("log", log)
        database.execute(f"""
            CREATE TABLE exposed AS
            SELECT unit, min(time) AS first, min(arm) AS arm, min(alias) AS alias FROM log
            WHERE event IN ('seen', 'assigned') AND time >= {start or 0} AND time < {end or 2**40}
            GROUP BY unit;
            CREATE TABLE messages AS
            SELECT * EXCLUDE (arm, alias) FROM log WHERE source IS NOT NULL AND unit IS NOT NULL
            UNION ALL
            SELECT log.* EXCLUDE (arm, alias) REPLACE (exposed.unit AS unit) FROM log
            JOIN exposed USING (alias) WHERE log.unit IS NULL;
            {VERSIONS}""")
        units = database.execute("FROM exposed ORDER BY unit").df().set_index("unit")

        def column(sql, **parameters):
            return database.execute(sql, parameters).df().set_index("unit").reindex(units.index)

        def net(is_before, period):
            paid = PAID_ORDERS.replace("false", str(is_before)).replace("= 'order'", "IN ('order', 'refund')")
            value = "amount * CASE event WHEN 'order' THEN 0.01 ELSE -0.002 END"
            paid, total = paid.replace("amount", value), f"sum({value})::DOUBLE"
            return column(f"SELECT unit, {total} AS net FROM ({paid}) WHERE {period} GROUP BY unit")[
                "net"
            ].fillna(0)

        def attribute(events, days, name):
            return column(ATTRIBUTES.replace("FROM events", f"FROM ({events})"), within=days * DAY)[name]

        def last(field):
            once = f"row_number() OVER (PARTITION BY unit, key ORDER BY time, {field}) = 1"
            users = f"FROM last_versions(true) WHERE event = 'user' QUALIFY {once}"
            return attribute(f"SELECT unit, time, first, {field} AS plan FROM ({users})", 9, "plan")

        since = f"time >= first AND time < {end or 2**40}"
        orders = PAID_ORDERS.replace("AND status = 'paid'", "").replace("time, amount", "time")
        visits = "SELECT unit, time, first, plan FROM log JOIN exposed USING (unit) WHERE event = 'visit'"
        return units.assign(
            net=net(False, f"{since} AND time < first + {6 * DAY}"),
            net_before=net(True, f"time < first AND time >= first - {7 * DAY}"),
            ordered=column(f"SELECT DISTINCT unit, 1 AS one FROM ({orders}) WHERE {since}")["one"].fillna(0),
            plan=last("plan"),
            seats=last("amount"),
            visits=attribute(visits, 5, "visits").fillna(0),
        ).astype({"ordered": float, "seats": float})


def assert_company_results(records, log, metrics=METRICS, **bounds):
    units = units_of(log, **bounds)
    units["is_pro"] = (units["plan"] == "pro").astype(float).where(units["plan"].notna())
    covariates = {"net": NET_COVARIATES, "ordered": ["is_pro"]}
    for name in metrics:
        assert_matches(records, split_sample(units, "arm", "a", name, covariates[name]), metric=name)
    segments = [record["segment"] for record in as_dicts(records) if record.get("segment")]
    assert {segment["plan"] for segment in segments} == {"pro", "free"}
    for plan in ("pro", "free"):
        segment = {"plan": plan}
        expected = split_sample(units[units["plan"] == plan], "arm", "a", "net", covariates["net"])
        assert_matches(records, expected, metric="net", segment=segment)
    assert not select(records, "health")[0]["rejected"]
