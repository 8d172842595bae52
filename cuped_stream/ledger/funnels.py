"""Which units pass through a funnel's steps."""

from collections.abc import Sequence

import numpy as np

from cuped_stream.common.arrays import Bools, Hashes, Ints, ranges, run_starts
from cuped_stream.ledger.events import Events
from cuped_stream.ledger.layout import Stream
from cuped_stream.ledger.links import pair_keys
from cuped_stream.reading.columns.times import EARLIEST, LATEST


def has_shared_events(steps: Sequence[Stream]) -> bool:
    """Whether one event could pass two of the steps."""
    return len({event for step in steps for event in step.events}) < sum(len(step.events) for step in steps)


def completions(steps: Sequence[Stream], events: Sequence[Events], slack: int, unit_count: int) -> Events:
    """Events that end a pass, at least one for each unit that has a pass. `events` has each step's."""
    if has_shared_events(steps):
        return _with_an_event_for_each(steps, events, slack, unit_count)
    passing = events[0]
    for step_events in events[1:]:
        passed_at = _first_times(passing, unit_count)
        passing = step_events.where(step_events.time >= passed_at[step_events.unit] - slack)
    return passing


def _first_times(events: Events, unit_count: int) -> Ints:
    """The time of each unit's first event. For a unit with none, it is far later than any event."""
    times = np.full(unit_count, 2 * LATEST)
    starts = run_starts(events.unit)
    times[events.unit[starts]] = np.minimum.reduceat(events.time, starts)
    return times


def _with_an_event_for_each(
    steps: Sequence[Stream], events: Sequence[Events], slack: int, unit_count: int
) -> Events:
    """Follows each unit's passes step by step.

    A step's earliest free event is the best, unless a later step with another filter needs that very event.
    So a pass also goes on by one more event for each such step, if the slack would let that step come back.
    """
    units: Ints = np.arange(unit_count)
    passed_at: Ints = np.full(unit_count, EARLIEST)
    taken: list[Hashes] = []
    for place, (step, step_events) in enumerate(zip(steps, events, strict=True)):
        step_events = step_events.where(np.lexsort((step_events.id, step_events.time, step_events.unit)))
        earlier = [other for other in range(place) if steps[other].events & step.events]
        rivals = sum(later is not step and bool(later.events & step.events) for later in steps[place + 1 :])
        passes, rows = _next_events(step_events, units, passed_at - slack, len(earlier) + rivals + 1)
        identities = _identities(step_events)[rows]
        is_free = np.ones(len(rows), bool)
        for other in earlier:
            is_free &= identities != taken[other][passes]
        passes, rows, identities = passes[is_free], rows[is_free], identities[is_free]
        times = step_events.time[rows]
        chosen = _worth_trying(passes, times, rivals, slack * (len(steps) - place - 1))
        passes = passes[chosen]
        units, passed_at = units[passes], times[chosen]
        taken = [*(identity[passes] for identity in taken), identities[chosen]]
    return step_events.where(rows[chosen])


def _next_events(events: Events, units: Ints, since: Ints, most: int) -> tuple[Ints, Ints]:
    """For each unit and time, up to `most` events from then on: as that pair's index, and a row."""
    instants = np.unique(events.time)
    # With the ranks of the times in place of the times, a unit and a time fit one number.
    width = len(instants) + 1
    keys = events.unit * width + instants.searchsorted(events.time)
    firsts = keys.searchsorted(units * width + instants.searchsorted(since))
    lengths = np.minimum(events.unit.searchsorted(units, "right") - firsts, most)
    return np.arange(len(units)).repeat(lengths), ranges(firsts, lengths)


def _identities(events: Events) -> Hashes:
    """Equal for one event in two streams. Those with no id at one instant are told apart by counting them."""
    keys = pair_keys(pair_keys(events.unit, events.id), events.time.astype(np.uint64))
    return pair_keys(_places_in_runs(keys), keys)


def _worth_trying(passes: Ints, times: Ints, rivals: int, slack_left: int) -> Bools:
    places = _places_in_runs(passes)
    earliest = times[np.arange(len(times)) - places]
    chosen: Bools = (places <= rivals) & (times - earliest <= slack_left)
    return chosen


def _places_in_runs(values: Ints | Hashes) -> Ints:
    starts = run_starts(values)
    return np.arange(len(values)) - starts.repeat(np.diff(starts, append=len(values)))
