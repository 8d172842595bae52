"""How far back live experiments hold events.

Every expected day is worked out from docs/all-year.md, with the settings that `simulation.py` gives.
"""

import pytest

from cuped_stream.service.lifecycle.losses import losses_of
from tests.service.lifecycle.simulation import OTHER, Simulation, day_of, year_config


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


def test_an_attribute_holds_its_own_events_alone():
    config = year_config({"x": (100, 200)})
    config["attributes"] = {"plan": {"event": "user", "aggregate": "last", "field": "plan", "within": "90d"}}
    config["experiments"]["x"]["segments"] = ["plan"]
    simulation = Simulation(config)
    users = simulation.stream("user")
    for day, orders, attribute in ((200, 100 - 7, 100 - 90), (300, 300 - 37, 300 - 30 - 90)):
        simulation.go_to(day)
        assert (simulation.cutoff(), simulation.cutoff(users)) == (orders, attribute)


def test_versions_are_kept_for_30_days_more_than_the_events_that_count():
    config = year_config({"x": (100, 200)})
    config["sources"] = {"orders": {"name": "order", "changes": {"key": "id", "time": "changed"}}}
    simulation = Simulation(config)
    simulation.is_shuffle_capped = True
    orders, versions = (stream.id for stream in simulation.scope.streams.all if "order" in stream.events)
    for day, needed in ((200, 100 - 7), (300, 300 - 37)):
        simulation.go_to(day)
        assert (simulation.cutoff(orders), simulation.cutoff(versions)) == (needed, needed - 30)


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
