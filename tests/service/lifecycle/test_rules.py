"""The lifecycle's rules, with no broker. Every expected day is worked out from docs/all-year.md.

`keep` is 30 days, `idle` is 14, and the revenue's `pre_period` is 7. With no hold, orders go after 37 days.
"""

import copy
import time

import pytest
from msgspec.structs import replace

from cuped_stream import limits
from cuped_stream.common import clock
from cuped_stream.service.coordination.control_records import Reset
from cuped_stream.service.coordination.lifecycle_records import Retention, retention_name
from cuped_stream.service.lifecycle.losses import losses_of
from cuped_stream.service.lifecycle.rules import decide
from tests.service.lifecycle.simulation import OFFSET, PATIENCE, Simulation, day_of, instant, year_config

DISCOVER = {"pattern": "exp_*", "controls": ["control", "a"], "idle": "14d"}
ONE = year_config({"x": (50, 60)})
"""Its hold is at day 43, and it is final from day 90."""
OTHER = {"z": (900, 910)}


def texts(simulation):
    return [line.text for line in simulation.log]


def test_a_year():
    exposures = {
        "exp_spring": [20, 30, 40, 50],
        "summer": [150, 160, 170],
        "exp_autumn": [200, 213, 226, 300],  # the last comes after its end, and does not revive it
        "exp_flag": range(300, 366, 10),
        "no_match": [5],
    }
    first_days = {"exp_spring": 20, "summer": 150, "exp_autumn": 200, "exp_flag": 300}
    ends = {"exp_spring": 50 + 14, "exp_autumn": 226 + 14}
    final_days = {"exp_spring": 64 + 30, "summer": 180 + 30, "exp_autumn": 240 + 30}
    simulation = Simulation(year_config({"summer": (150, 180)}, discover=DISCOVER), exposures)
    for day in range(1, 366):
        simulation.go_to(day)
        discovered = {name for name, first in first_days.items() if first <= day and name != "summer"}
        ended = {name: end for name, end in ends.items() if end <= day}
        final = {name for name, final_day in final_days.items() if final_day <= day}
        holds = [first - 7 for name, first in first_days.items() if name not in final]
        assert simulation.ends == dict.fromkeys(discovered) | ended, day
        assert simulation.finals == final, day
        assert simulation.cutoff() == min(day - 37, *holds), day
    assert texts(simulation) == [
        "Discovered experiment 'exp_spring'.",
        "Experiment 'exp_spring' has had no exposure lately, and ends at 2025-03-06T00:00:00Z.",
        "Experiment 'exp_spring' is final.",
        "Discovered experiment 'exp_autumn'.",
        "Experiment 'summer' is final.",
        "Experiment 'exp_autumn' has had no exposure lately, and ends at 2025-08-29T00:00:00Z.",
        "Experiment 'exp_autumn' is final.",
        "Discovered experiment 'exp_flag'.",
    ]


def test_deciding_reads_no_clock_logs_nothing_and_changes_no_input(monkeypatch, caplog):
    simulation = Simulation(year_config({"x": (50, 60)}, discover=DISCOVER), {"x": [55]})
    simulation.watermark = simulation.wall = 100
    simulation.round()
    simulation.exposures["exp_new"] = [99]
    simulation.monotonic += PATIENCE
    state, times = simulation.inputs()
    changeable = (simulation.memory, state.retention, state.cutoffs, state.review.tally.spans)
    before = copy.deepcopy(changeable)
    with monkeypatch.context() as patch, caplog.at_level("DEBUG"):
        patch.setattr(clock, "time", None)
        patch.setattr(time, "monotonic", None)
        decisions = decide(state, times, simulation.memory)
    assert [kind for (kind, *_), _ in decisions.writes] == ["discovered", "final", "retention"]
    assert (changeable, caplog.messages) == (before, [])


def test_at_rest_nothing_is_written_and_no_round_is_asked_for():
    simulation = Simulation(ONE)
    simulation.go_to(100)
    decisions = simulation.round()
    assert (list(decisions.writes), decisions.is_busy) == ([], False)


# Discovering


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


# Final experiments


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


# Hazards. Each test then removes its hazard and sees the step happen.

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
    assert texts(simulation) == [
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
    assert texts(simulation) == [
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


# Holds


@pytest.mark.parametrize(("is_shuffle_capped", "margin"), [(False, 30), (True, 0)])
def test_events_with_ids_are_held_for_30_days_more(is_shuffle_capped, margin):
    simulation = Simulation(year_config({"x": (100, None)}, fields={"event_id": "id"}))
    simulation.is_shuffle_capped = is_shuffle_capped
    simulation.go_to(300)
    assert simulation.cutoff() == 100 - 7 - margin
    assert simulation.cutoff(simulation.exposures_stream("x")) == 100 - margin


def test_links_are_kept_for_about_30_days_more():
    simulation = Simulation(year_config({"x": (100, 200)}, fields={"alias": "device"}))
    for day, orders in ((200, 100 - 7), (300, 300 - 37)):
        simulation.go_to(day)
        assert simulation.cutoff() == orders
        assert 30 <= orders - simulation.cutoff(simulation.stream(kind="link")) <= 32


def test_with_no_start_it_holds_what_there_was_until_its_first_exposure():
    simulation = Simulation(year_config({"x": (None, None)}), {"x": [200.51]})
    for day in (100, 200):
        simulation.go_to(day)
        assert simulation.cutoff() == 100 - 37
    simulation.go_to(300)
    assert simulation.cutoff() == 200.5 - 7  # in whole hours


def test_with_no_start_its_exposures_stay_until_it_is_final():
    simulation = Simulation(year_config({"x": (None, 60)}), {"x": [50]})
    exposures = simulation.exposures_stream("x")
    simulation.go_to(89)
    assert simulation.cutoff(exposures) is None
    simulation.go_to(100)
    assert simulation.cutoff(exposures) == 100 - 37


def test_a_replay_that_has_yet_to_reach_the_first_exposure_does_not_loosen_the_hold():
    simulation = Simulation(year_config({"x": (None, None)}), {"x": [50, 90]})
    simulation.go_to(100)
    simulation.exposures, simulation.behind = {"x": [90]}, {"x"}
    simulation.go_to(100)
    holds = simulation.shared_state.retention("shuffle-id").holds
    assert [day_of(hold.earliest) for hold in holds if hold.stream == simulation.stream()] == [43]


@pytest.mark.parametrize(("strays", "first"), [(1, 200), (20, 8)])
def test_a_few_exposures_from_long_before_the_others_hold_nothing(strays, first):
    simulation = Simulation(year_config({"x": (None, None)}), {"x": [8] * strays + [200] * 500})
    simulation.go_to(300)
    assert simulation.cutoff() == first - 7


@pytest.mark.parametrize(
    ("start", "entries", "is_whole", "is_warned"),
    [
        (70, [70], True, False),
        (69, [69], False, False),
        (None, [69] * 20 + [80] * 500, False, False),
        (None, [69] + [80] * 500, True, True),
    ],
)
def test_a_new_experiment_can_start_up_to_keep_in_the_past(start, entries, is_whole, is_warned):
    simulation = Simulation(year_config(OTHER), {"x": entries})
    simulation.go_to(100)
    simulation.reload(year_config({"x": (start, None)}))
    state, _ = simulation.inputs()
    experiment = state.scope.roster.live_by_name["x"]
    gaps, warnings = losses_of(state.scope.streams, experiment, state.review.tally, state.cutoffs)
    assert (not gaps, bool(warnings)) == (is_whole, is_warned)
    assert all("Move its start to 2025-03-12T00:00:00Z or later" in gap for gap in gaps.values())  # day 70
