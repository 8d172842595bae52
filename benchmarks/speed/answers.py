"""Checks each contestant's answer against NumPy on the simulated columns, with none of our code."""

import numpy as np
import polars as pl

from benchmarks.speed.findings import BenchmarkError
from benchmarks.speed.observations import ARMS, NUMBERS
from benchmarks.speed.topics import PARTITIONS


def expect_close(what: str, found, expected) -> None:
    found, expected = np.asarray(found, float), np.asarray(expected, float)
    if found.shape != expected.shape or not np.allclose(found, expected, rtol=1e-9, atol=1e-9):
        raise BenchmarkError(f"{what} is wrong: {found}, where NumPy gives {expected}")


def check_records(records: list[dict], rows: pl.DataFrame, metrics: dict) -> None:
    """The product's records: each arm's units and CUPED effect, for every experiment and metric."""
    found = {
        (record["experiment"], record["metric"], record["arm"]): record
        for record in records
        if record["type"] == "comparison" and record["segment"] is None
    }
    for (experiment,), units in rows.partition_by("experiment", as_dict=True).items():
        arms = {arm: part for (arm,), part in units.partition_by("arm", as_dict=True).items()}
        control = arms.pop(ARMS[0])
        for name, metric in metrics.items():
            baseline = _adjusted_mean(control, units, metric)
            for arm, treated in arms.items():
                what = f"cuped-stream's {name} for arm {arm} of {experiment}"
                record = found.get((experiment, name, arm))
                if record is None or record["effect"] is None:
                    raise BenchmarkError(
                        f"{what} has no estimate; with a larger --rows it may have enough units"
                    )
                expect_close(
                    what,
                    [record["units"], record["control_units"], record["effect"]["estimate"]],
                    [len(treated), len(control), _adjusted_mean(treated, units, metric) - baseline],
                )


def _adjusted_mean(arm: pl.DataFrame, everyone: pl.DataFrame, metric: dict) -> float:
    """The arm's own regression, evaluated at the covariates' means over all arms."""
    center = [everyone[name].mean() for name in metric["covariates"]]
    design = np.column_stack([np.ones(len(arm)), arm.select(metric["covariates"]).to_numpy() - center])
    outcomes = np.column_stack([arm[metric[role]] for role in ("value", "denominator") if role in metric])
    means = np.linalg.lstsq(design, outcomes)[0][0]
    return means[0] / means[1] if "denominator" in metric else means[0]


def check_moments(peer: str, groups: list[dict], rows: pl.DataFrame, messages: int) -> None:
    """A peer's count, means and co-moments for each partition and arm, over the `messages` that it read."""
    expect_close(f"{peer}'s count", sum(group["count"] for group in groups), messages)
    upper = np.triu_indices(len(NUMBERS))
    for group in groups:
        read = sum(other["count"] for other in groups if other["partition"] == group["partition"])
        prefix = rows.gather_every(PARTITIONS, group["partition"]).head(read)
        values = prefix.filter(experiment=group["experiment"], arm=group["arm"]).select(NUMBERS).to_numpy()
        expect_close(
            f"{peer}'s moments for arm {group['arm']}",
            [group["count"], *group["means"], *group["products"]],
            [len(values), *values.mean(axis=0), *np.cov(values.T, bias=True)[upper] * len(values)],
        )
