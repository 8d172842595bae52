"""When an experiment is discovered, and when it ends for lack of exposures.

Every expected day is worked out from docs/all-year.md, with the settings that `simulation.py` gives.
"""

import pytest

from cuped_stream import limits
from tests.service.lifecycle.simulation import DISCOVER, Simulation, day_of, year_config


def test_a_control_that_appears_later_is_taken_up():
    simulation = Simulation(year_config({}, discover=DISCOVER), {"exp_x": [10, 11]})
    simulation.arms = set()
    simulation.go_to(10)
    assert simulation.scope.roster.live_by_name["exp_x"].control == "control"
    simulation.arms = {"a"}
    simulation.go_to(11)
    assert simulation.scope.roster.live_by_name["exp_x"].control == "a"
    assert day_of(simulation.scope.roster.discovered["exp_x"].found_at) == 10


def test_a_name_with_a_table_of_its_own_is_neither_discovered_nor_ended():
    simulation = Simulation(year_config({"exp_x": (10, None)}, discover=DISCOVER), {"exp_x": [10]})
    simulation.go_to(300)
    assert (simulation.shared_state.names_of("discovered"), simulation.finals) == (set(), set())


def test_names_over_the_limit_wait_for_room_with_one_warning(monkeypatch):
    monkeypatch.setattr(limits, "EXPERIMENTS", 2)
    exposures = {"exp_1": [10], "exp_2": range(10, 99, 10), "exp_3": range(11, 99, 10)}
    simulation = Simulation(year_config({}, discover=DISCOVER), exposures)
    for day in (10, 11, 12, 13):
        simulation.go_to(day)
    (warning,) = (line.text for line in simulation.log if line.level == "warning")
    assert warning.startswith(
        "The limit of 2 live experiments is reached, so names such as 'exp_3' are left out."
    )
    simulation.go_to(10 + 14 + 29)
    assert (simulation.ends.keys(), simulation.memory.over_limit) == ({"exp_1", "exp_2"}, ["exp_3"])
    simulation.go_to(10 + 14 + 30)
    assert (simulation.ends.keys(), simulation.memory.over_limit) == (exposures.keys(), [])


@pytest.mark.parametrize(
    ("bounds", "end"),
    [
        ({"start": "2025-01-24"}, 24),
        ({"start": "2025-01-25"}, None),
        ({"end": "2025-01-26"}, 24),
        ({"end": "2025-01-25"}, None),
    ],
)
def test_an_idle_end_counts_only_within_the_bounds_that_are_set(bounds, end):
    """Day 24 is 25 January."""
    simulation = Simulation(year_config({}, discover=DISCOVER | bounds), {"exp_x": [10]})
    simulation.go_to(30)
    assert simulation.ends == {"exp_x": end}


@pytest.mark.parametrize("hazard", ["it is behind", "the watcher is behind", "another config"])
def test_exposures_that_may_be_unread_are_not_taken_for_silence(hazard):
    simulation = Simulation(year_config({}, discover=DISCOVER), {"exp_x": [10]})
    simulation.go_to(10)
    if hazard == "another config":
        simulation.dissenters = {"source"}
    else:
        simulation.behind = {"exp_x" if hazard == "it is behind" else simulation.scope.roster.watcher.name}
    simulation.go_to(40)
    assert simulation.ends == {"exp_x": None}
    simulation.behind, simulation.dissenters = set(), set()
    simulation.go_to(40)
    assert simulation.ends == {"exp_x": 24}


def test_one_whose_name_the_shards_have_forgotten_ends_after_its_last_entry():
    """As after the reset of a final experiment."""
    simulation = Simulation(year_config({}, discover=DISCOVER), {"exp_x": [10, 12]})
    simulation.go_to(10)
    simulation.unsighted = {"exp_x"}
    simulation.go_to(30)
    assert simulation.ends == {"exp_x": 12 + 14}
