"""The split-sample estimator computed from the units themselves. It shares no code with the product."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest


class Expected(NamedTuple):
    units: int
    control_units: int
    effect: float
    std_error: float
    lift: float
    lift_std_error: float


def split_sample(units, arm, control, value, covariates=(), denominator=None, *, center="all", fraction=0):
    """What to expect of each treated arm, given a DataFrame with one row for each unit."""
    outcomes = [value, denominator] if denominator else [value]
    units = units.replace([np.inf, -np.inf], np.nan).dropna(subset=outcomes)
    given = units[list(covariates)].astype(float)
    x = pd.concat([given.fillna(given.mean()).fillna(0), given.isna()], axis=1).to_numpy(float)
    y = units[outcomes].to_numpy(float)
    arms = units[arm].to_numpy()
    spread = (x - x.mean(axis=0)).T @ (x - x.mean(axis=0)) / (len(x) - 1)
    expected = {}
    for name in set(arms) - {control}:
        around = x if center == "all" else x[(arms == name) | (arms == control)]
        weight = 1 / len(around) - 1 / len(x) + (1 - fraction) / len(x)
        sides = [_adjusted(x[arms == side], y[arms == side], around.mean(axis=0)) for side in (name, control)]
        means, errors, slopes = (np.array(part) for part in zip(*sides, strict=True))
        covariance = np.diag(errors) + weight * slopes @ spread @ slopes.T
        of_effect = np.array([1, -1])
        of_lift = np.array([1, -means[0] / means[1]]) / abs(means[1])
        expected[name] = Expected(
            units=(arms == name).sum(),
            control_units=(arms == control).sum(),
            effect=means @ of_effect,
            std_error=np.sqrt(of_effect @ covariance @ of_effect),
            lift=means @ of_effect / abs(means[1]),
            lift_std_error=np.sqrt(of_lift @ covariance @ of_lift),
        )
    return expected


def _adjusted(x, y, center):
    """One arm's adjusted metric, its residual variance over n, and its slopes."""
    centered = x - x.mean(axis=0)
    slopes, _, rank, _ = np.linalg.lstsq(centered, y - y.mean(axis=0), rcond=1e-10)
    means = y.mean(axis=0) - (x.mean(axis=0) - center) @ slopes
    is_ratio = len(means) == 2
    gradient = np.array([1 / means[1], -means[0] / means[1] ** 2]) if is_ratio else np.ones(1)
    residuals = (y - y.mean(axis=0) - centered @ slopes) @ gradient
    error = residuals @ residuals / (len(y) - max(1, rank)) / len(y)
    return means[0] / means[1] if is_ratio else means[0], error, slopes @ gradient


def as_dicts(records):
    return [record if isinstance(record, dict) else record.to_dict() for record in records]


def select(records, kind, /, **fields):
    """The records of a type that have these fields. Segments are left out unless one is asked for."""
    fields = {"segment": None} | fields
    return [
        record
        for record in as_dicts(records)
        if record["type"] == kind and all(record.get(key) == value for key, value in fields.items())
    ]


def one(records, kind, /, **fields):
    (record,) = select(records, kind, **fields)
    return record


def assert_matches(records, expected, **fields):
    """The comparisons with these fields are those of `split_sample`, to 1e-9."""
    found = {record["arm"]: record for record in select(records, "comparison", **fields)}
    assert found.keys() == expected.keys()
    for arm, reference in expected.items():
        record = found[arm]
        assert (record["units"], record["control_units"]) == (reference.units, reference.control_units)
        assert record["status"] == "ok", record["reason"]
        numbers = [record["effect"]["estimate"], record["effect"]["std_error"]]
        wanted = [reference.effect, reference.std_error]
        if record["lift"]:
            numbers += [record["lift"]["estimate"], record["lift"]["std_error"]]
            wanted += [reference.lift, reference.lift_std_error]
        assert numbers == pytest.approx(wanted, rel=1e-9, abs=1e-9 * reference.std_error)


def assert_same_results(records, others, ignoring=()):
    """Every number agrees to 1e-9, and all else exactly, except for when it was found."""
    assert _flat(records, ignoring) == {
        path: pytest.approx(value, rel=1e-9, abs=1e-9) if isinstance(value, float) else value
        for path, value in _flat(others, ignoring).items()
    }


def _flat(records, ignoring):
    """Every number and text in the records, by its path."""

    def leaves(value, path):
        if isinstance(value, dict | list | tuple):
            children = value.items() if isinstance(value, dict) else enumerate(value)
            for key, child in children:
                if key not in ("time", "since", *ignoring):
                    yield from leaves(child, f"{path}/{key}")
        else:
            yield path, value

    identity = ("type", "experiment", "kind", "metric", "segment", "arm")
    flat = {}
    for record in as_dicts(records):
        flat.update(leaves(record, str([record.get(field) for field in identity])))
    return flat
