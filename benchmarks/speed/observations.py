"""The rows that the contestants read: one for each unit, about 120 bytes as JSON."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

ARMS = ("control", "b", "c")
OUTCOMES = ("revenue", "orders")
COVARIATES = ("pre_revenue", "pre_orders")
NUMBERS = OUTCOMES + COVARIATES
METRICS = {
    "revenue": {"value": "revenue", "covariates": COVARIATES},
    "order_value": {"value": "revenue", "denominator": "orders", "covariates": COVARIATES},
}
CHUNK_ROWS = 250_000

# Each turns a good message into one that must be rejected. Three are not JSON, and two have no usable arm.
DAMAGE = (
    lambda text: text.str.head(50),
    lambda text: pl.lit("upstream timed out"),
    lambda text: text.str.replace('"revenue":', '"revenue"'),
    lambda text: text.str.replace('"arm":', '"army":'),
    lambda text: text.str.replace('"arm":"', '"arm":"old-'),
)


@dataclass(frozen=True)
class Observations:
    table: pl.DataFrame
    """The fields of the messages, and `damage`: an index into DAMAGE, or null for a good row."""
    quoted: bool = False
    """Whether numbers are sent as strings."""

    def __len__(self) -> int:
        return len(self.table)

    @property
    def good(self) -> pl.DataFrame:
        return self.table.filter(pl.col("damage").is_null())

    def fields(self) -> pl.LazyFrame:
        return self.table.lazy().with_columns(_unit_id()).drop("damage")

    def messages(self, chunk_rows: int = CHUNK_ROWS) -> Iterator[pl.Series]:
        text = pl.col("text")
        damaged = [pl.when(pl.col("damage") == kind).then(harm(text)) for kind, harm in enumerate(DAMAGE)]
        for chunk in self.table.iter_slices(chunk_rows):
            if self.quoted:
                chunk = chunk.with_columns(pl.col(NUMBERS).cast(pl.String))
            chunk = chunk.with_columns(_unit_id(), pl.col(pl.Enum).cast(pl.String))
            chunk = chunk.select("damage", text=pl.struct(pl.exclude("damage")).struct.json_encode())
            yield chunk.select(pl.coalesce(*damaged, text)).to_series()

    def config(self, metrics: dict = METRICS) -> dict:
        experiment = {"control": ARMS[0], "arms": dict.fromkeys(self.table["arm"].dtype.categories, 1)}
        return {
            "input": {"arm": "arm", "experiment": "experiment", "unit": "user_id"},
            "metrics": metrics,
            "experiments": dict.fromkeys(self.table["experiment"].dtype.categories, experiment),
        }


def simulate(
    rows: int, *, experiments: int = 1, arms: int = len(ARMS), bad_share: float = 0, quoted: bool = False
) -> Observations:
    random = np.random.default_rng(8)
    appetite = random.gamma(2, 1, rows)
    orders, pre_orders = random.poisson(appetite, (2, rows)).astype(np.int16)
    prices, pre_prices = random.lognormal(3, 0.4, (2, rows))
    arm_names = [*ARMS, *(f"arm{index}" for index in range(len(ARMS), arms))]
    table = pl.DataFrame(
        {
            "experiment": named(random.integers(experiments, size=rows), experiment_names(experiments)),
            "user_id": np.arange(rows, dtype=np.uint32),
            "arm": named(random.integers(arms, size=rows), arm_names),
            "revenue": (orders * prices).round(2),
            "orders": orders,
            "pre_revenue": (pre_orders * pre_prices).round(2),
            "pre_orders": pre_orders,
            "damage": random.integers(len(DAMAGE), size=rows, dtype=np.int8),
        }
    )
    is_bad = pl.Series(random.random(rows) < bad_share)
    return Observations(table.with_columns(damage=pl.when(is_bad).then("damage")), quoted)


def experiment_names(count: int) -> list[str]:
    return [f"exp{index:03}" for index in range(count)]


def named(codes: np.ndarray, names: list[str]) -> pl.Series:
    return pl.Series(names, dtype=pl.Enum(names)).gather(codes)


def _unit_id() -> pl.Expr:
    return pl.format("u{}", pl.col("user_id") + 10_000_000).alias("user_id")
