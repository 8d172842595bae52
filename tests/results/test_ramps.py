"""Ramps, declared or not, in which no arm has any effect."""

import tomllib

import numpy as np
import pandas as pd
import pytest

from cuped_stream import Config, CupedError
from tests.support.accidents import (
    EVEN,
    RAMP,
    events_config,
    firing,
    rows_config,
    shop,
    table,
)
from tests.support.reference import one
from tests.support.shop import monitor_of, results_of
from tests.support.strata import DAY, ORIGIN, moment, phases_of


def pasted(records):
    message = one(records, "alert", kind="allocation_changed")["message"]
    return tomllib.loads(message[message.index("phases = [") :])["phases"]


def test_an_undeclared_ramp_is_unreliable_and_its_harm_is_suspect():
    records = results_of(rows_config(), RAMP)
    assert firing(records) == {"harm", "allocation_changed"}
    assert one(records, "comparison")["verdict"] == "unreliable"
    harm = one(records, "alert", kind="harm")
    assert harm["suspect"] and "the data is suspect" in harm["message"]
    assert (
        "2026-03-05T00:00:00Z, from 'a' 95%, 'b' 5% to 'a' 50%, 'b' 50%"
        in one(records, "alert", kind="allocation_changed")["message"]
    )
    assert sum(one(records, "health")["entries"]["units"]["b"]) == (RAMP["arm"] == "b").sum()


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(
    "periods",
    [
        [(9_137, 0.02, 0.13), (14_020, 0.1, 0.1), (21_555, 0.5, 0.08)],
        [(5_310, 0, 0.1), (5_000, 0.5, 0.1)],
        [(10_000, 0.5, 0.1), (4_100, 0.1, 0.2), (10_000, 0.5, 0.1)],
    ],
    ids=["two steps", "dark launch", "down and up again"],
)
def test_the_lines_of_the_alert_mend_it(periods, seed):
    rows = table(*periods, days=17, seed=seed)
    phases = pasted(results_of(rows_config(), rows.sample(frac=1, random_state=seed)))
    shares = [share for _, share, _ in periods]
    assert [phase["arms"]["b"] / 100 for phase in phases] == pytest.approx(shares, abs=0.011)
    records = results_of(rows_config(phases=phases), rows)
    assert (firing(records), one(records, "comparison")["verdict"]) == (set(), "undecided")


def test_rows_with_wrong_dates_do_not_hide_a_ramp():
    strays = RAMP[:4000:25].assign(time=np.random.default_rng(0).integers(2 * 10**8, ORIGIN, 160))
    rows = pd.concat(
        [RAMP, strays, strays.assign(time=strays["time"] + 12_345), strays.assign(time=4 * 10**9)]
    )
    assert pasted(results_of(rows_config(), rows[:-130]))[-1]["start"].isoformat() == moment(4)


def test_steady_shares_in_uneven_traffic_and_a_change_too_small_to_matter():
    rows = table((60_000, 0.1, 0.1))
    bursts = rows.assign(time=ORIGIN + (np.linspace(0, 1, len(rows)) ** 6 * 30 * DAY).astype(int))
    assert firing(results_of(rows_config(), bursts)) == set()
    assert firing(results_of(rows_config(), table((600_000, 0.5, 0.1), (600_000, 0.509, 0.1)))) == set()


def test_init_writes_the_phases(cli, tmp_path):
    rows = tmp_path / "ramp.csv"
    RAMP.assign(bought=RAMP["bought"].astype(int)).to_csv(rows, index=False)
    assert cli("init", rows, "-o", tmp_path / "ramp.toml").status == 0
    phases = tomllib.loads((tmp_path / "ramp.toml").read_text())["experiments"]["experiment"]["phases"]
    assert [(phase["start"].isoformat(), phase["arms"]["b"]) for phase in phases] == [
        (moment(0), 5),
        (moment(4), 50),
    ]
    records = cli("analyze", rows, "-c", tmp_path / "ramp.toml", "--json").records
    assert (firing(records), one(records, "comparison")["verdict"]) == (set(), "undecided")


def test_the_sample_ratio_and_the_covariates_are_judged_within_phases():
    rows = RAMP.assign(before=RAMP["time"] / DAY % 1000)
    config = rows_config(phases=phases_of((0, {"a": 95, "b": 5}), (4, EVEN)))
    config["metrics"]["bought"]["covariates"] = ["before"]
    assert firing(results_of(config, rows)) == set()
    lossy = rows[(rows["arm"] == "a") | (rows.index < 20_000) | (rows.index % 8 > 0)]
    assert "in phase 2 (from 2026-03-05T00:00:00Z)" in one(results_of(config, lossy), "alert")["message"]
    leaky = rows.assign(before=rows["before"] + (rows["arm"] == "b"))
    assert "covariate_imbalance" in firing(results_of(config, leaky))


def test_a_ramp_that_moves_users_suggests_sticky():
    exposures, orders = shop(2000)
    moved = exposures[::2][:300].assign(arm="b", time=ORIGIN + 2 * DAY)
    phases = phases_of((0, EVEN), (1, {"a": 1, "b": 9}))
    records = results_of(events_config(phases=phases), exposures, moved, orders)
    assert "sticky = false" in one(records, "alert", kind="multiple_exposures")["message"]
    records = results_of(events_config(phases=phases, sticky=False), exposures, moved, orders)
    assert (firing(records), one(records, "health")["units"]) == (set(), {"a": 1000, "b": 1000})


def test_a_snapshot_can_be_read_with_a_later_phase_but_not_with_an_earlier_one():
    first = (0, {"a": 95, "b": 5})
    snapshot = monitor_of(rows_config(phases=phases_of(first)), RAMP[:15_000]).snapshot("early")
    records = snapshot.results(Config.from_dict(rows_config(phases=phases_of(first, (4, EVEN)))))
    assert sum(one(records, "health")["units"].values()) == 15_000
    with pytest.raises(CupedError, match="phases of experiment 'test'"):
        snapshot.results(Config.from_dict(rows_config(phases=phases_of(first, (2, EVEN)))))
