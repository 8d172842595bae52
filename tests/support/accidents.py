"""Configs and data for the tests of ramps, dirty data and open windows."""

import numpy as np
import pandas as pd

from tests.support.reference import select
from tests.support.strata import DAY, ORIGIN

EVEN = {"a": 1, "b": 1}
REVENUE = {"value": {"event": "order", "aggregate": "sum", "field": "total"}}


def rows_config(**experiment):
    metrics = {"bought": {"value": "bought", "guardrail": 0}}
    return {
        "input": {"arm": "arm", "time": "time"},
        "metrics": metrics,
        "experiments": {"test": {"control": "a", **experiment}},
    }


def events_config(metrics=None, source=None, **experiment):
    fields = {
        "kind": "events",
        "unit": "user",
        "time": "time",
        "event": "event",
        "exposure": "exposed",
        "arm": "arm",
    }
    return rows_config(**experiment) | {
        "input": fields | (source or {}),
        "metrics": metrics or {"revenue": REVENUE},
    }


def table(*periods, days=8, seed=1):
    """One row for each unit. A period is a count of units, arm b's share, and the conversion rate."""
    random = np.random.default_rng(seed)
    counts, shares, rates = zip(*periods, strict=True)
    share, rate = np.repeat(shares, counts), np.repeat(rates, counts)
    arms = np.where(random.random(len(share)) < share, "b", "a")
    times = ORIGIN + np.arange(len(share)) * days * DAY // len(share)
    return pd.DataFrame({"time": times, "arm": arms, "bought": random.random(len(share)) < rate})


def shop(units):
    """The exposures and the orders of so many units, who each order once."""
    users = np.arange(units)
    random = np.random.default_rng(2)
    exposures = pd.DataFrame(
        {
            "user": users.astype(str),
            "time": ORIGIN + users,
            "event": "exposed",
            "arm": np.take(["a", "b"], users % 2),
        }
    )
    return exposures, exposures.assign(
        event="order", time=ORIGIN + users + 60, total=random.gamma(4, 2.5, units).round(2)
    )


def firing(records):
    return {alert["kind"] for alert in select(records, "alert", state="firing")}


RAMP = table((20_000, 0.05, 0.12), (20_000, 0.5, 0.08))


def sooner():
    """Ten days of exposures and orders. A fifth of each arm buys: b within 3 days, and a within 7."""
    random = np.random.default_rng(3)
    exposures, orders = shop(20_000)
    first = ORIGIN + random.integers(10 * DAY, size=len(orders))
    bought = first + random.random(len(orders)) * np.where(orders["arm"] == "b", 3, 7) * DAY
    has_bought = (random.random(len(orders)) < 0.2) & (bought < ORIGIN + 10 * DAY)
    return exposures.assign(time=first), orders.assign(time=bought, total=10)[has_bought]
