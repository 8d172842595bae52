"""A three-arm experiment that many tests use, as a table and as a config."""

import json

import numpy as np
import pandas as pd

from cuped_stream import Config, Monitor
from tests.support.reference import assert_matches, split_sample

COVARIATES = ["pre_revenue", "pre_orders"]
METRICS = {
    "revenue": {"value": "revenue", "covariates": COVARIATES},
    "order_value": {"value": "revenue", "denominator": "orders", "covariates": COVARIATES},
}


def shop_units(count, seed=0, lifts=(0, 0.05, -0.03)):
    """Slopes differ between arms, and some units lack a covariate."""
    random = np.random.default_rng(seed)
    arms = random.choice(3, count, p=[0.5, 0.25, 0.25])
    habit = random.gamma(2, 1, count)
    orders = random.poisson(habit * (1 + np.take(lifts, arms)))
    return pd.DataFrame(
        {
            "user": [f"u{seed}-{number}" for number in range(count)],
            "arm": np.take(["control", "b", "c"], arms),
            "country": random.choice(["DE", "NA", "007"], count),
            "revenue": (orders * random.lognormal(3, 0.3, count)).round(2),
            "orders": orders,
            "pre_revenue": np.where(
                random.random(count) < 0.1, np.nan, (habit * 20 + random.normal(0, 5, count))
            ),
            "pre_orders": random.poisson(habit),
        }
    )


def shop_config(metrics=METRICS, source=None, **experiment):
    arms = {"control": 2, "b": 1, "c": 1}
    return {
        "input": {"arm": "arm", "unit": "user", **(source or {})},
        "metrics": metrics,
        "experiments": {"shop": {"control": "control", "arms": arms, **experiment}},
    }


def messages_of(units):
    rows = units.astype(object).where(units.notna(), None).to_dict("records")
    return [json.dumps(row).encode() for row in rows]


def monitor_of(config, *batches):
    monitor = Monitor(Config.from_dict(config))
    for batch in batches:
        monitor.update(batch)
    return monitor


def results_of(config, *batches):
    return [record.to_dict() for record in monitor_of(config, *batches).results()]


def assert_shop_results(records, units, metrics=METRICS, **fields):
    for name, metric in metrics.items():
        columns = (metric["value"], metric.get("covariates", ()), metric.get("denominator"))
        assert_matches(records, split_sample(units, "arm", "control", *columns), metric=name, **fields)
