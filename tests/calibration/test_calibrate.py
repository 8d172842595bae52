"""`calibrate` on data whose right answer is known by construction."""

import numpy as np
import pytest

from tests.support import events, manual
from tests.support.accidents import EVEN, RAMP, rows_config
from tests.support.shop import shop_config, shop_units
from tests.support.strata import phases_of


def test_calibrate_trusts_a_tame_metric_and_doubts_a_wild_one(cli, config_file, tmp_path):
    random = np.random.default_rng(1)
    before = random.normal(size=8000)
    wild = (random.random(8000) < 0.01) * random.lognormal(4, 1, 8000)
    rows = shop_units(8000).assign(before=before, tame=before + random.normal(size=8000), wild=wild, arm="b")
    rows.to_parquet(tmp_path / "units.parquet")
    metrics = {"tame": {"value": "tame", "covariates": ["before"]}, "wild": {"value": "wild"}}
    config = config_file(shop_config(metrics, arms={"control": 97, "b": 3}))
    arguments = ("calibrate", tmp_path / "units.parquet", "-c", config, "--runs", 300, "--seed", 4, "--json")
    tame, wild = cli(*arguments).records
    (arm,) = tame["arms"]
    # The covariate explains half of the variance by construction.
    assert arm["variance_removed"]["value"] == pytest.approx(0.5, abs=0.02)
    assert arm["coverage"]["value"] == pytest.approx(0.95, abs=3 * arm["coverage"]["monte_carlo_error"])
    assert arm["false_alarms_watching"]["value"] < 0.05
    assert arm["false_alarms_watching_fixed_horizon"]["value"] > 0.15
    assert (tame["trusted"], wild["trusted"]) == (True, False)
    assert "but not p_value and ci" in wild["message"]
    assert cli(*arguments).records[0]["arms"] == tame["arms"]


def test_calibrate_takes_raw_events_and_samples_down(cli, config_file, tmp_path):
    events.random_log(900, 0).to_parquet(tmp_path / "log.parquet")
    config = config_file(events.events_config())
    outcome = cli("calibrate", tmp_path / "log.parquet", "-c", config, "--runs", 20, "--max-units", 300)
    assert outcome.out.count("20 A/A runs on 300 units") == 6
    assert "cannot be judged from 20 runs" in outcome.out


def test_calibrate_runs_caps_and_quantiles(cli, config_file, tmp_path):
    manual.random_log(3000, 0).to_parquet(tmp_path / "log.parquet")
    metrics = {
        "capped": {"value": manual.ORDERS, "cap": "95%", "pre_period": "7d"},
        "p90": {"value": manual.ORDERS | {"aggregate": "each"}, "quantile": 0.9},
    }
    config = config_file(manual.config_of(metrics))
    *found, _ = cli("calibrate", tmp_path / "log.parquet", "-c", config, "--runs", 100, "--json").records
    assert [(finding["metric"], finding["trusted"]) for finding in found] == [("capped", True), ("p90", True)]
    for arm in (arm for finding in found for arm in finding["arms"]):
        assert arm["answered_runs"] == 100
        assert (
            arm["false_alarms_watching"]["value"] < 0.05 < arm["false_alarms_watching_fixed_horizon"]["value"]
        )


def test_calibrate_assigns_within_the_phases(cli, config_file, tmp_path):
    rows = tmp_path / "ramp.csv"
    RAMP[::3].to_csv(rows, index=False)
    config = config_file(rows_config(phases=phases_of((0, {"a": 95, "b": 5}), (4, EVEN))))
    (found,) = cli("calibrate", rows, "-c", config, "--json", "--runs", 200).records
    assert found["trusted"] and found["arms"][0]["share"] == pytest.approx(0.275, abs=0.001)
    assert "allocation_changed" in cli("calibrate", rows, "-c", config_file(rows_config()), "--runs", 1).err
