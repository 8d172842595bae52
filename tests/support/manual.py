"""Random logs with two ids, and what the SQL in docs/defining-metrics.md makes of them in DuckDB."""

import re
import tomllib
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd

from tests.support.reference import assert_matches, one, split_sample

GUIDE = (Path(__file__).parents[2] / "docs/defining-metrics.md").read_text()
TABLES, FUNNEL, CLIPPED, CAP, QUANTILE = re.findall(r"```sql\n(.*?)```", GUIDE, re.S)
FILTERS = [
    (tomllib.loads(toml), sql) for toml, sql in re.findall(r"^\| `(\w+ = .*?)` \| `(.*?)` \|$", GUIDE, re.M)
]
FACTORS = [
    (tomllib.loads(f"times = {toml}")["times"], sql)
    for toml, sql in re.findall(r"^\| `(.*?)` \| `(amount \* .*?)` \|$", GUIDE, re.M)
]
AGGREGATES = dict(re.findall(r"^\| `(\w+)` \| .*? \| `(.*?)` \|$", GUIDE, re.M))
HOUR, DAY, ORIGIN = 3600, 86_400, 1_767_225_600
FIELDS = {"sum": "amount", "max": "amount", "min": "amount", "each": "amount", "distinct": "path"}
ORDERS = {"event": "order", "aggregate": "sum", "field": "amount"}
LINKED_METRICS = {
    "revenue": {"value": ORDERS, "window": "5d", "pre_period": "7d"},
    "active": {"value": {"event": ["view", "cart"], "aggregate": "days"}, "window": "5d", "pre_period": "7d"},
}


def config_of(metrics, *, two_ids=True, **experiment):
    source = {"kind": "events", "unit": "unit", "time": "time", "event": "event", "event_id": "id"}
    source |= {"exposure": "exposure", "arm": "arm"}
    if two_ids:
        source |= {"alias": "alias", "link": {"event": "identify"}}
    # Every metric's events link, so these stand in for those that a test leaves out.
    others = {"others": {"value": {"event": ["view", "cart", "order"], "aggregate": "count"}}}
    return {
        "input": source,
        "metrics": metrics | others,
        "experiments": {"x": {"control": "a", "min_units": 10, **experiment}},
    }


def random_log(units, seed, *, two_ids=True):
    """Times fall on half days, so ties are common. Aliases are shared, and spelled like units."""
    random = np.random.default_rng(seed)
    count = units * 24
    unit = random.integers(units, size=count)
    names = ["exposure", "view", "cart", "order", "identify", "other"]
    event = random.choice(names, count, p=[0.08, 0.4, 0.2, 0.26, 0.01, 0.05])
    alias = (unit * 2 // 3 + (random.random(count) < 0.1) * 40) if two_ids else np.zeros(count)
    kind = random.choice(["unit", "alias", "both"], count, p=[0.68, 0.28, 0.04] if two_ids else [1, 0, 0])
    kind[(event == "identify") & two_ids] = "both"
    amount = np.exp(random.normal(2, 1, count) + unit % 3 / 2).round() - (random.random(count) < 0.05) * 9
    log = pd.DataFrame(
        {
            "unit": pd.array(np.where(kind == "alias", np.nan, unit), "Int64"),
            "alias": pd.array(np.where(kind == "unit", np.nan, alias), "Int64"),
            "id": np.arange(count),
            "event": event,
            "time": ORIGIN + random.integers(50, size=count) * 12 * HOUR,
            "arm": np.where(event == "exposure", np.take(["a", "b", "c"], unit // 5 % 3), None),
            "amount": np.where(random.random(count) < 0.95, amount, np.nan),
            "path": random.choice(np.array(["/", "/cart", "/shop/1", "/shop/2", "/Shop", None]), count),
        }
    )
    altered = log.sample(frac=0.05, random_state=seed + 1)
    altered["time"] += random.integers(-2, 3, len(altered)) * DAY
    altered["amount"] += random.integers(-1, 2, len(altered))
    if two_ids:  # a server's copy of a browser's event
        is_moved = (random.random(len(altered)) < 0.3) & (altered["event"] != "exposure")
        altered.loc[is_moved, "unit"] = pd.NA
        altered.loc[is_moved, "alias"] = alias[altered.loc[is_moved, "id"]]
    parts = [log, log.sample(frac=0.15, random_state=seed), altered]
    return pd.concat(parts).sample(frac=1, random_state=seed).reset_index(drop=True)


class Manual:
    def __init__(self, events):
        self.database = duckdb.connect(config={"threads": 1})
        self.database.execute("CREATE TABLE events AS FROM events;" + TABLES)
        self.units = self.query("FROM exposed ORDER BY unit")

    def query(self, sql, **parameters):
        return self.database.execute(sql, parameters).df()

    def values(self, aggregate, selection, opens, closes):
        """The aggregate for each of `units`, in a window whose bounds are days since the exposure."""
        return self.by_unit(AGGREGATES[aggregate], selection, opens, closes)

    def by_unit(self, expression, selection, opens, closes):
        counted = self._counted("chosen", selection, opens, closes)
        source = f"exposed LEFT JOIN {counted} USING (unit, first) GROUP BY unit ORDER BY unit"
        return self.query(f"SELECT {expression} AS value FROM {source}")["value"]

    def funnel(self, opens, closes, selections=("event = 'cart'", "event = 'order'"), slack=0):
        steps = (
            f"SELECT {step} AS step, * FROM {self._counted(f'step{step}', selection, opens, closes)}"
            for step, selection in enumerate(selections, 1)
        )
        self.database.execute(f"CREATE OR REPLACE TABLE steps AS {' UNION ALL '.join(steps)}")
        passed = self.query(FUNNEL, slack=slack * DAY, last_step=len(selections))
        return self.units["unit"].isin(passed["unit"]).astype(float)

    def _counted(self, view, selection, opens, closes):
        self.database.execute(f"CREATE OR REPLACE VIEW {view} AS FROM events WHERE {selection}")
        return f"counted('{view}', {opens * DAY}, {closes * DAY})"

    def unlinked_events(self):
        lone = (
            "unit IS NULL AND event IN ('view', 'cart', 'order') AND alias NOT IN (SELECT alias FROM links)"
        )
        return len(self.query(f"SELECT DISTINCT alias, id FROM events WHERE {lone}"))

    def assert_metric(self, records, name, value, before=None):
        units = self.units.assign(value=value, before=before)
        expected = split_sample(units, "arm", "a", "value", [] if before is None else ["before"])
        assert_matches(records, expected, metric=name)


def clipped(values, floor=None, cap=None):
    with duckdb.connect(config={"threads": 1}) as database:
        database.register("units", pd.DataFrame({"value": values}))
        return database.execute(CLIPPED, {"floor": floor, "cap": cap}).df()["value"]


def cap_of(values, share=0.99):
    [(cap,)] = _rows(CAP.replace("0.99", str(share)), units=pd.DataFrame({"value": values}))
    return cap


def quantiles_of(observed, level=0.95):
    return dict(_rows(QUANTILE.replace("0.95", str(level)), observed=observed))


def _rows(sql, **tables):
    with duckdb.connect(config={"threads": 1}) as database:
        for name, table in tables.items():
            database.register(name, table)
        return database.execute(sql).fetchall()


def assert_linked_results(records, log):
    manual = Manual(log)
    for name, aggregate, selection in (
        ("revenue", "sum", "event = 'order'"),
        ("active", "days", "event IN ('view', 'cart')"),
    ):
        columns = (manual.values(aggregate, selection, *bounds) for bounds in ((0, 5), (-7, 0)))
        manual.assert_metric(records, name, *columns)
    assert one(records, "health")["unlinked_events"] == manual.unlinked_events()
