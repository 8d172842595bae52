"""What a change to an experiment's config touches, and whether its sums still hold.

The expected values are the rules of "Changing the config" in docs/operations.md, and of docs/ramps.md.
"""

from datetime import UTC, datetime

import pytest

from cuped_stream import Config, CupedError, Monitor
from cuped_stream.common import clock
from cuped_stream.folding.aggregator import Aggregator
from cuped_stream.plan import Plan
from cuped_stream.reading.columns.times import LATEST
from cuped_stream.reading.tables import batches_of
from cuped_stream.state.redefinition import Redefinition, Turn
from cuped_stream.state.succession import can_take_over

NEVER = LATEST + 1
EVEN = {"a": 1, "b": 1}
TODAY = 15


def march(day):
    return f"2026-03-{day:02}T00:00:00Z"


def instant(day):
    return int(datetime(2026, 3, day, tzinfo=UTC).timestamp()) * 1_000_000


def phases(*days, arms=EVEN, **settings):
    return {"phases": [{"start": march(day), "arms": arms} for day in days], **settings}


def outage(first_day, end_day):
    return {"skip": [{"start": march(first_day), "end": march(end_day)}]}


def plan_of(settings, kind="observations", arm="arm"):
    source, value = {"arm": arm, "time": "time"}, "spent"
    if kind == "events":
        source |= {"kind": "events", "unit": "unit", "event": "event", "exposure": "exposure"}
        value = {"event": "order", "aggregate": "count"}
    experiments = {"checkout": {"control": "a"} | settings}
    return Plan(
        Config.from_dict({"input": source, "metrics": {"m": {"value": value}}, "experiments": experiments})
    )


def change_of(old, new):
    (before,), (after,) = plan_of(old, "events").experiments, plan_of(new, "events").experiments
    return Redefinition(before.definition, after.definition)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ({"arms": EVEN}, {"arms": {"b": 9, "a": 1}, "alpha": 0.01}),
        (phases(1, 5), phases(1, 5, arms={"a": 9, "b": 1})),
        ({"arms": EVEN, "start": march(1)}, phases(1)),
        ({"end": march(5)}, {"end": "2026-03-05T02:00:00+02:00"}),
    ],
)
def test_what_only_reads_the_state_is_no_change(old, new):
    change = change_of(old, new)
    assert (change.settings, change.turns, change.since) == (set(), [], NEVER)


@pytest.mark.parametrize("new", [{"strata": "rule"}, {"where": {"country": "DE"}}])
def test_strata_and_filters_touch_every_row(new):
    change = change_of({}, new)
    assert (change.touches_every_row, change.since) == (True, None)


def test_a_new_start_may_change_any_units_row():
    change = change_of({}, {"start": march(3)})
    assert (change.touches_every_row, change.starts, change.since) == (False, (None, instant(3)), None)


@pytest.mark.parametrize(
    ("old", "new", "turns"),
    [
        ({}, {"end": march(9)}, [(9, "end", False)]),
        ({"end": march(9)}, {"end": march(7)}, [(7, "end", False)]),
        ({"end": march(7)}, {"end": march(9)}, [(7, "end", True)]),
        ({"end": march(7)}, {}, [(7, "end", True)]),
        (phases(1, 4), phases(1, 4, 8), [(8, "phases", False)]),
        (phases(1, 4, 8), phases(1, 8), [(4, "phases", False)]),
        (phases(1, 6), phases(1, 4), [(4, "phases", False), (6, "phases", False)]),
        (phases(1, 4), phases(1, 4, 8, sticky=False), [(4, "sticky", False), (8, "phases", False)]),
        ({}, outage(5, 6), [(5, "skip", False)]),
        (outage(5, 6), {}, [(5, "skip", True)]),
        (outage(5, 6), outage(5, 7), [(5, "skip", False), (5, "skip", True)]),
        (outage(2, 3), outage(2, 3) | {"end": march(9)}, [(9, "end", False)]),
    ],
)
def test_from_when_two_definitions_differ(old, new, turns):
    change, expected = change_of(old, new), [Turn(instant(day), *effect) for day, *effect in turns]
    assert (change.turns, change.since) == (expected, expected[0].time)


@pytest.mark.parametrize(
    ("old", "new", "arms"),
    [
        (EVEN, EVEN | {"c": 1}, {"c"}),
        (EVEN | {"c": 1}, EVEN | {"d": 1}, {"c", "d"}),
        (None, EVEN, {"c", "d"}),
        (EVEN | {"false": 1}, None, {"c", "d", "false"}),
    ],
)
def test_which_arms_are_let_in_or_out(old, new, arms):
    change = change_of({"arms": old}, {"arms": new})
    assert (change.arms_let_in_or_out(["a", "b", "c", "d", "false"]), change.since) == (arms, NEVER)


@pytest.fixture
def needs_replay(monkeypatch):
    """Arms a and b have rows from the 2nd to the 10th, and arm c has one on the 3rd."""
    monkeypatch.setattr(clock, "now", lambda: instant(TODAY))

    def needs_replay(old, new, kind="observations", more_rows=()):
        rows = [
            {"event": "exposure", "unit": day, "arm": arm, "time": march(day), "spent": 1}
            for day, arm in [(2, "a"), (3, "c"), (6, "b"), (10, "a")]
        ]
        aggregator = Aggregator(plan_of(old, kind))
        for batch in batches_of([*rows, *more_rows], aggregator.plan.fields.paths):
            aggregator.fold(batch)
        (before,), (after,) = aggregator.plan.experiments, plan_of(new, kind).experiments
        return not can_take_over(before.definition, after, aggregator.tally(), keeps_facts=kind == "events")

    return needs_replay


@pytest.mark.parametrize("kind", ["observations", "events"])
@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        (phases(1), phases(1, 20), False),
        ({}, outage(20, 21), False),
        (outage(20, 21), {}, False),
        ({"end": march(20)}, {"end": march(25)}, False),
        ({"end": march(25)}, {"end": march(20)}, False),
        ({"start": march(25)}, {"start": march(20)}, False),
        ({"arms": EVEN}, {"arms": EVEN | {"d": 1}}, False),
        ({"end": march(8)}, {"end": march(25)}, True),
        ({"end": march(TODAY)}, {"end": march(25)}, True),
        ({"end": march(25)}, {"end": march(10)}, True),
        ({"start": march(5)}, {"start": march(1)}, True),
        ({"start": march(20)}, {"start": march(1)}, True),
        ({"start": march(20)}, {}, True),
        ({"arms": EVEN}, {"arms": EVEN | {"c": 1}}, True),
        ({"arms": EVEN}, {"arms": {"a": 1, "d": 1}}, True),
        ({"arms": EVEN}, {}, True),
        ({}, {"strata": "rule"}, True),
    ],
)
def test_which_changes_need_a_replay(needs_replay, kind, old, new, expected):
    assert needs_replay(old, new, kind) == expected


@pytest.mark.parametrize(
    ("old", "new"),
    [(phases(1), phases(1, 5)), (phases(1, 5), phases(1)), ({}, outage(5, 7)), (outage(5, 7), {})],
)
def test_a_phase_or_an_outage_in_the_past_needs_a_replay_only_of_final_rows(needs_replay, old, new):
    assert (needs_replay(old, new, "observations"), needs_replay(old, new, "events")) == (True, False)


def test_with_events_sticky_needs_no_replay(needs_replay):
    assert not needs_replay(phases(1, 5), phases(1, 5, sticky=False), "events")


def test_a_row_that_was_dated_in_the_future_stays_in_its_phase(needs_replay):
    ahead = {"arm": "a", "time": "2026-03-15T12:00:00Z", "spent": 1}
    ramp = {"phases": [*phases(1)["phases"], {"start": "2026-03-15T06:00:00Z", "arms": EVEN}]}
    assert not needs_replay(phases(1), ramp, more_rows=[ahead])


def test_rows_without_a_time_need_a_replay_once_one_is_needed(needs_replay):
    undated = {"arm": "a", "time": None, "spent": 1}
    assert not needs_replay({}, {"end": march(20)})
    assert needs_replay({}, {"end": march(20)}, more_rows=[undated])


def test_a_snapshot_that_rejected_exposures_to_false_is_not_read_with_false_as_an_arm():
    monitor = Monitor(plan_of({"arms": EVEN}, "events").config)
    monitor.update(
        [{"event": "exposure", "unit": arm, "arm": arm, "time": march(2)} for arm in ("a", "b", "false")]
    )
    snapshot = monitor.snapshot("all")
    assert snapshot.results(plan_of({"arms": EVEN | {"d": 1}}, "events").config)
    with pytest.raises(CupedError, match="arms"):
        snapshot.results(plan_of({"arms": EVEN | {"false": 1}}, "events").config)


@pytest.mark.parametrize("kind", ["observations", "events"])
def test_rows_that_a_flag_left_out_need_a_replay_once_false_is_an_arm(kind):
    aggregator = Aggregator(plan_of({"arms": EVEN}, kind, arm="flags.{experiment}"))
    rows = [
        {"event": "exposure", "unit": arm, "flags": {"checkout": arm}, "time": march(2), "spent": 1}
        for arm in ("a", "b", "false")
    ]
    for batch in batches_of(rows, aggregator.plan.fields.paths):
        aggregator.fold(batch)
    (before,) = aggregator.plan.experiments
    for new_arm, expected in (("d", True), ("false", False)):
        (after,) = plan_of({"arms": EVEN | {new_arm: 1}}, kind, arm="flags.{experiment}").experiments
        is_kept = can_take_over(before.definition, after, aggregator.tally(), keeps_facts=kind == "events")
        assert is_kept == expected
