"""What every kind of metric must obey. The reference is the same metric in a config of its own."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cuped_stream
from cuped_stream import Config, Snapshot, kinds
from cuped_stream.kinds import kind_of
from tests.support.reference import assert_same_results, select
from tests.support.shop import monitor_of

METRICS = {
    "mean": {"value": "spend", "covariates": ["before"]},
    "ratio": {"value": "spend", "denominator": "orders", "cap": 40},
    "capped": {"value": "spend", "covariates": ["before"], "cap": "95%"},
    "capped lower": {"value": "spend", "covariates": ["before"], "cap": "80%"},
    "median": {"value": "spend", "quantile": 0.5},
    "p90": {"value": "spend", "quantile": 0.9},
}
# Holm's correction and the forecast allow for the number of metrics.
DEPEND_ON_THE_FAMILY = ["adjusted_anytime_p_value", "verdict", "forecast"]


def config_of(metrics, control="a"):
    experiment = {"control": control, "segments": ["place"], "strata": "device"}
    return {"input": {"arm": "arm"}, "metrics": metrics, "experiments": {"x": experiment}}


def units_of(seed, arms=("a", "b", "c"), count=6000):
    random = np.random.default_rng(seed)
    habit = random.normal(size=count)
    spend = np.exp(habit + random.normal(2, 1, count))
    return pd.DataFrame(
        {
            "arm": random.choice(arms, count),
            "spend": np.where(random.random(count) < 0.95, spend, np.nan),
            "before": np.exp(habit),
            "orders": random.integers(1, 4, count),
            "place": random.choice(["north", "south"], count),
            "device": random.choice(["phone", "laptop", None], count),
        }
    )


def comparisons_of(metric, records):
    comparisons = select(records, "comparison", metric=metric)
    assert any(comparison["effect"] for comparison in comparisons)
    return comparisons


def test_these_metrics_cover_every_kind():
    metrics = Config.from_dict(config_of(METRICS)).metrics.values()
    every_kind = {kind for name, kind in vars(kinds).items() if name.isupper()}
    assert set(map(kind_of, metrics)) == every_kind


@pytest.mark.parametrize("seed", range(2))
def test_metrics_leave_each_other_alone(seed):
    units = units_of(seed)
    together = monitor_of(config_of(METRICS), units).results()
    for name, metric in METRICS.items():
        alone = monitor_of(config_of({name: metric}), units).results()
        assert_same_results(comparisons_of(name, together), comparisons_of(name, alone), DEPEND_ON_THE_FAMILY)


@pytest.mark.parametrize("arms", [("a", "b"), ("a\n1", "b\n-1"), ("a", "a\n300", "a\t0\t\ta")], ids=repr)
def test_stored_shards_add_up_whatever_the_arms_are_called(arms, tmp_path):
    """A stored key ends in a line feed and a bucket's number, as these arms' names do."""
    units, config = units_of(0, arms), config_of(METRICS, control=arms[0])
    for shard in range(3):
        monitor_of(config, units[shard::3]).snapshot(f"s{shard}").save(tmp_path / str(shard))
    merged = Snapshot.merge(*map(Snapshot.load, tmp_path.iterdir())).results(Config.from_dict(config))
    whole = monitor_of(config, units).results()
    for name in METRICS:
        assert_same_results(comparisons_of(name, merged), comparisons_of(name, whole))


def test_only_the_kinds_branch_on_a_metrics_kind():
    """The config checks the settings, fingerprints store them, and records repeat the quantile."""
    package = Path(cuped_stream.__file__).parent
    readers = {
        str(path.relative_to(package))
        for path in package.rglob("*.py")
        if re.search(r"\.(quantile|percentile_cap|has_percentile_cap)\b", path.read_text())
    }
    assert {path for path in readers if not path.startswith(("kinds/", "stats/"))} == {
        "config/metric.py",
        "plan/fingerprints.py",
        "results/comparisons.py",
        "cli/output/comparisons.py",
    }
