"""When an experiment becomes final.

Every expected day is worked out from docs/all-year.md, with the settings that `simulation.py` gives.
"""

from cuped_stream.service.coordination.control_records import Reset
from tests.service.lifecycle.simulation import (
    DISCOVER,
    OFFSET,
    ONE,
    Simulation,
    day_of,
    instant,
    year_config,
)


def test_a_final_state_has_the_tally_and_the_offsets_of_its_moment():
    simulation = Simulation(year_config({"x": (50, 60), "y": (50, None)}), {"x": [51, 59], "y": [52]})
    simulation.go_to(90 - 1 / 24)
    assert not simulation.finals
    simulation.go_to(90, wall=93)
    final = simulation.scope.roster.finals["x"]
    assert (day_of(final.summary.since), final.summary.offsets) == (93, {"events-id/0": OFFSET})
    assert list(final.tally.spans.values()) == [(instant(51), instant(59))]


def test_an_experiment_that_was_reset_becomes_final_again():
    simulation = Simulation(ONE)
    simulation.go_to(100)
    simulation.store(("reset", "x"), Reset(generation=7))
    assert not simulation.finals
    simulation.go_to(100)
    assert simulation.finals == {"x"}


def test_both_steps_wait_for_five_intervals():
    simulation = Simulation(ONE)
    simulation.watermark = simulation.wall = 100
    for _ in range(5):
        assert simulation.round().is_busy
        assert (simulation.finals, simulation.cutoff()) == (set(), None)
    simulation.round()
    assert (simulation.finals, simulation.cutoff()) == ({"x"}, 43)


def test_numbers_that_move_start_the_wait_again():
    simulation = Simulation(ONE)
    simulation.watermark = simulation.wall = 100
    simulation.round()
    simulation.units += 1
    simulation.round(after=4)
    simulation.round(after=4)
    assert not simulation.finals
    simulation.round(after=1)
    assert simulation.finals == {"x"}


def test_numbers_that_never_stand_still_delay_it_by_ten_minutes():
    simulation = Simulation(ONE)
    simulation.watermark = simulation.wall = 100
    for seconds in (0, 300, 299):
        simulation.units += 1
        simulation.round(after=seconds)
    assert not simulation.finals
    simulation.units += 1
    simulation.round(after=1)
    assert simulation.finals == {"x"}


def test_without_keep_nothing_is_final_and_nothing_goes():
    simulation = Simulation(year_config({"x": (50, 60)}, keep=None, discover=DISCOVER), {"exp_y": [10]})
    simulation.go_to(365)
    assert (simulation.ends, simulation.finals, simulation.cutoff()) == ({"exp_y": 24}, set(), None)
