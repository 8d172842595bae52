"""tea-tasting on a lazy Polars scan of one CSV or Parquet file. Prints each arm's CUPED effects as JSON."""

import json
import sys

import polars as pl
import tea_tasting as tt


def main(path: str) -> None:
    rows = pl.scan_csv(path) if path.endswith(".csv") else pl.scan_parquet(path)
    experiment = tt.Experiment(
        revenue=tt.Mean("revenue", "pre_revenue"),
        order_value=tt.RatioOfMeans("revenue", "orders", "pre_revenue", "pre_orders"),
        variant="arm",
    )
    results = experiment.analyze(rows, control="control", all_variants=True)
    effects = {
        arm: {metric: outcome.effect_size for metric, outcome in result.items()}
        for (_, arm), result in results.items()
    }
    print(json.dumps(effects))


if __name__ == "__main__":
    main(sys.argv[1])
