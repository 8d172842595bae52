"""Raw events in Segment's shape: for each unit an exposure, and about four orders around it."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from benchmarks.speed.answers import check_records
from benchmarks.speed.observations import ARMS, CHUNK_ROWS, named

DAY_MS = 86_400_000
ORIGIN_MS = 1_767_225_600_000
CONFIG = {
    "input": {
        "kind": "events",
        "unit": "userId",
        "time": "timestamp",
        "event": "event",
        "event_id": "messageId",
        "exposure": "Experiment Viewed",
        "experiment": "properties.experiment_id",
        "arm": "properties.variation_name",
    },
    "metrics": {
        "revenue": {
            "value": {"event": "Order Completed", "aggregate": "sum", "field": "properties.revenue"},
            "window": "14d",
            "pre_period": "28d",
        }
    },
    "experiments": {"checkout": {"control": ARMS[0], "arms": dict.fromkeys(ARMS, 1)}},
}


def simulate(count: int, events_per_unit: int = 5) -> pl.DataFrame:
    """In time order. An exposure has no revenue."""
    random, units = np.random.default_rng(6), count // events_per_unit
    exposed = ORIGIN_MS + random.integers(14 * DAY_MS, size=units)
    buyers = random.integers(units, size=count - units)
    unit = np.concatenate([np.arange(units), buyers])
    table = {
        "unit": unit,
        "time": np.concatenate(
            [exposed, exposed[buyers] + random.integers(-30 * DAY_MS, 16 * DAY_MS, len(buyers))]
        ),
        "arm": named(random.integers(len(ARMS), size=units)[unit], list(ARMS)),
        "revenue": np.concatenate([np.full(units, np.nan), random.lognormal(3, 0.4, len(buyers)).round(2)]),
    }
    return pl.DataFrame(table, nan_to_null=True).sort("time").with_row_index("id")


def messages(log: pl.DataFrame, chunk_rows: int = CHUNK_ROWS) -> Iterator[pl.Series]:
    exposure = pl.format('{{"experiment_id":"checkout","variation_name":"{}"}}', "arm")
    is_exposure = pl.col("revenue").is_null()
    text = pl.format(
        '{{"event":"{}","userId":"u{}","messageId":"m{}","timestamp":"{}","properties":{}}}',
        pl.when(is_exposure).then(pl.lit("Experiment Viewed")).otherwise(pl.lit("Order Completed")),
        "unit",
        "id",
        pl.from_epoch("time", "ms").dt.strftime("%Y-%m-%dT%H:%M:%S%.3fZ"),
        pl.when(is_exposure).then(exposure).otherwise(pl.format('{{"revenue":{}}}', "revenue")),
    )
    return (chunk.select(text).to_series() for chunk in log.iter_slices(chunk_rows))


def check(records: list[dict], log: pl.DataFrame) -> None:
    elapsed = (
        pl.col("time") - pl.col("time").filter(pl.col("revenue").is_null()).first().over("unit")
    ) / DAY_MS
    totals = {
        name: pl.col("revenue").filter(pl.col("days").is_between(*days, "left")).sum()
        for name, days in {"after": (0, 14), "before": (-28, 0)}.items()
    }
    units = log.with_columns(days=elapsed).group_by("unit", "arm").agg(**totals)
    metric = {"value": "after", "covariates": ["before"]}
    check_records(records, units.with_columns(experiment=pl.lit("checkout")), {"revenue": metric})
