"""When events are let go of. A test of a hazard then removes it, and sees the step happen.

Every expected day is worked out from docs/all-year.md, with the settings that `simulation.py` gives.
"""

import pytest
from msgspec.structs import replace

from cuped_stream.service.coordination.lifecycle_records import Retention, retention_name
from tests.service.lifecycle.simulation import ONE, OTHER, PATIENCE, Simulation, day_of, year_config

HAZARDS = {
    "a lagging partition or a replay": ("behind", {"x"}),
    "a source with another config": ("dissenters", {"source"}),
    "a ledger with another config": ("dissenters", {"ledger"}),
    "a ledger that has not closed its windows": ("ledger_lag", 70),
}


@pytest.mark.parametrize(("attribute", "value"), HAZARDS.values(), ids=HAZARDS)
def test_a_hazard_stops_both_steps(attribute, value):
    simulation = Simulation(ONE)
    simulation.go_to(30)
    sound = getattr(simulation, attribute)
    setattr(simulation, attribute, value)
    simulation.go_to(100)
    assert (simulation.finals, simulation.cutoff()) == (set(), 30 - 37)
    setattr(simulation, attribute, sound)
    simulation.go_to(100)
    assert (simulation.finals, simulation.cutoff()) == ({"x"}, 100 - 37)


def test_a_hazard_of_one_round_starts_both_waits_again():
    simulation = Simulation(ONE)
    simulation.watermark = simulation.wall = 100
    simulation.round()
    simulation.behind = {"x"}
    simulation.round()
    simulation.behind = set()
    simulation.round()
    simulation.round(after=PATIENCE - 1)
    assert (simulation.finals, simulation.cutoff()) == (set(), None)
    simulation.round(after=1)
    assert (simulation.finals, simulation.cutoff()) == ({"x"}, 43)


def test_another_experiment_that_is_behind_stops_only_the_letting_go():
    simulation = Simulation(year_config({"x": (50, 60), **OTHER}))
    simulation.behind = {"z"}
    simulation.go_to(100)
    assert (simulation.finals, simulation.cutoff()) == ({"x"}, None)


@pytest.mark.parametrize("watermark", [None, 70])
def test_a_wall_clock_that_is_years_ahead_brings_nothing_about(watermark):
    simulation = Simulation(ONE)
    simulation.go_to(watermark, wall=5000)
    assert (simulation.finals, simulation.cutoff()) == (set(), None if watermark is None else 70 - 37)


def test_a_final_state_that_is_lost_keeps_its_hold():
    simulation = Simulation(ONE)
    simulation.lost = {"final"}
    simulation.go_to(100)
    assert (simulation.finals, simulation.cutoff()) == (set(), 43)
    simulation.lost = set()
    simulation.go_to(100)
    assert (simulation.finals, simulation.cutoff()) == ({"x"}, 63)


@pytest.mark.parametrize("watermarks", [(300, 100), (100, 300)])
def test_a_cutoff_must_be_allowed_at_both_ends_of_the_wait(watermarks):
    simulation = Simulation(year_config(OTHER))
    for watermark in watermarks:
        simulation.watermark = watermark
        simulation.round(after=PATIENCE)
    assert simulation.cutoff() == 100 - 37


def test_state_of_an_experiment_that_never_had_a_hold_stops_the_letting_go():
    simulation = Simulation(year_config(OTHER))
    simulation.leftovers = {"x"}
    simulation.go_to(100)
    assert simulation.cutoff() is None
    assert simulation.logged == [
        "The config has dropped some or all of experiment 'x'. Its events stay for now."
    ]
    simulation.leftovers = set()
    simulation.go_to(100)
    assert simulation.cutoff() == 63


TYPOS = {
    "in its name": year_config(OTHER),
    "in its start": year_config({"x": (500, 600)}),
    "that hides its metric": year_config({"x": (500, 600)}, metrics=("visits",)),
}


@pytest.mark.parametrize("typo", TYPOS.values(), ids=TYPOS)
@pytest.mark.parametrize(
    ("watermark", "wall"),
    [(80 + 29, 5000), (200, 80 + 6)],
    ids=["too few days of events", "too few days by the wall clock"],
)
def test_a_hold_that_a_typo_hides_stays_until_both_clocks_have_outlasted_it(typo, watermark, wall):
    simulation = Simulation(ONE)
    orders = simulation.stream()
    simulation.go_to(80)
    simulation.reload(typo)
    simulation.go_to(80)
    simulation.go_to(watermark, wall=wall)
    assert simulation.cutoff(orders) == 43
    assert simulation.logged == [
        "The config has dropped some or all of experiment 'x'. Its events stay for now."
    ]
    simulation.go_to(max(watermark, 80 + 30), wall=max(wall, 80 + 7))
    assert simulation.cutoff(orders) > 70


def test_a_typo_that_is_mended_and_made_again_has_its_whole_time_again():
    simulation = Simulation(year_config({"x": (50, None)}))
    simulation.go_to(80)
    for day, experiments in ((80, OTHER), (100, {"x": (50, None)}), (105, OTHER)):
        simulation.reload(year_config(experiments))
        simulation.go_to(day)
    simulation.go_to(105 + 29)
    assert simulation.cutoff() == 43
    simulation.go_to(105 + 30)
    assert simulation.cutoff() == 135 - 37


def test_a_start_that_moves_earlier_hides_nothing():
    simulation = Simulation(ONE)
    simulation.go_to(20)
    simulation.reload(year_config({"x": (40, 60)}))
    simulation.go_to(85)
    assert (simulation.cutoff(), simulation.log) == (40 - 7, [])


def test_a_cutoff_never_falls_even_if_its_entry_is_overwritten():
    simulation = Simulation(year_config(OTHER))
    simulation.go_to(100)
    simulation.store(retention_name("shuffle-id"), Retention())
    simulation.reload(year_config({"x": (50, None)}))
    simulation.go_to(100)
    assert day_of(simulation.shared_state.retention("shuffle-id").cutoffs[simulation.stream()]) == 63


def test_ledgers_are_told_to_act_under_a_new_config_only_after_the_wait():
    simulation = Simulation(year_config(OTHER))
    simulation.go_to(100)
    stored = simulation.shared_state.retention("shuffle-id")
    simulation.reload(year_config({"z": (900, 920)}))
    simulation.round()
    assert simulation.shared_state.retention("shuffle-id") == stored
    simulation.round(after=PATIENCE)
    assert simulation.shared_state.retention("shuffle-id") == replace(stored, scope=simulation.scope.id)
