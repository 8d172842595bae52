"""The lifecycle's rules together, with no broker.

Every expected day is worked out from docs/all-year.md, with the settings that `simulation.py` gives.
"""

import copy
import time

from cuped_stream.common import clock
from cuped_stream.service.lifecycle.rules import decide
from tests.service.lifecycle.simulation import (
    DISCOVER,
    ONE,
    PATIENCE,
    Simulation,
    year_config,
)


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
    assert simulation.logged == [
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
