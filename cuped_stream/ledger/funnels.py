"""Which units pass through a funnel's steps."""

from collections.abc import Sequence

import numpy as np

from cuped_stream.common.arrays import Bools, Hashes, Ints, ranges, run_starts
from cuped_stream.ledger.events import Events
from cuped_stream.ledger.facts import NO_ID
from cuped_stream.ledger.layout import Stream
from cuped_stream.ledger.links import pair_keys
from cuped_stream.reading.columns.ids import scramble
from cuped_stream.reading.columns.times import EARLIEST, LATEST

_NEVER = -2 * LATEST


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

    A step's earliest free event is the best, unless a later step needs that very event. Only then does a
    pass also go on by the next one, so steps whose filters exclude each other never make it branch.
    """
    events = [found.where(np.lexsort((found.id, found.time, found.unit))) for found in events]
    identities = list(map(_identities, events))
    units: Ints = np.arange(unit_count)
    passed_at: Ints = np.full(unit_count, EARLIEST)
    taken: list[Hashes] = []
    for place, step in enumerate(steps):
        earlier = [other for other in range(place) if steps[other].events & step.events]
        rivals = _rivals(steps, place, slack)
        passes, rows = _next_events(events[place], units, passed_at - slack, len(earlier) + len(rivals) + 1)
        is_free = np.ones(len(rows), bool)
        for other in earlier:
            is_free &= identities[place][rows] != taken[other][passes]
        passes, rows = passes[is_free], rows[is_free]
        # The latest time at which this step can be passed, if a later one is still to use the event.
        wanted_until: Ints = np.full(len(rows), _NEVER)
        for rival in rivals:
            times = _times_of(identities[place][rows], identities[rival], events[rival].time)
            wanted_until = np.maximum(wanted_until, times + slack * (rival - place))
        chosen = _worth_trying(passes, events[place].time[rows], wanted_until, len(rivals))
        passes, rows = passes[chosen], rows[chosen]
        taken = [*(identity[passes] for identity in taken), identities[place][rows]]
        if rivals:
            kept = _different_passes(taken, events[place].time[rows])
            passes, rows, taken = passes[kept], rows[kept], [identity[kept] for identity in taken]
        units, passed_at = units[passes], events[place].time[rows]
    return events[-1].where(rows)


def _rivals(steps: Sequence[Stream], place: int, slack: int) -> list[int]:
    """The later steps for which it may pay to leave an event.

    A step just like this one could swap events with it, unless the slack lets it take the earlier of the
    two, and so leave more time for a different step.
    """
    step, later = steps[place], range(place + 1, len(steps))
    can_swap = not slack or all(steps[other] is step for other in later)
    sharing = [other for other in later if steps[other].events & step.events]
    return [other for other in sharing if not (can_swap and steps[other] is step)]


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
    """Equal for one event in two streams. Those with no id at one instant are told apart by counting them.

    An id alone decides, since two filters may each pass another copy of an event, with another time.
    """
    times = np.where(events.id == NO_ID, events.time, 0).astype(np.uint64)
    keys = scramble(pair_keys(pair_keys(events.unit, events.id), times))
    return scramble(pair_keys(_places_in_runs(keys), keys))


def _times_of(wanted: Hashes, identities: Hashes, times: Ints) -> Ints:
    """The time of each wanted event among these. For one that is not, it is far earlier than any event."""
    if not len(identities):
        return np.full(len(wanted), _NEVER)
    order = np.argsort(identities)
    rows = order.take(identities[order].searchsorted(wanted), mode="clip")
    return np.where(identities[rows] == wanted, times[rows], _NEVER)


def _worth_trying(passes: Ints, times: Ints, wanted_until: Ints, rivals: int) -> Bools:
    """Each pass's first event, and any further one for which all before it could be left to rivals."""
    places = _places_in_runs(passes)
    chosen: Bools = places <= rivals
    for back in range(1, rivals + 1):
        chosen[back:] &= (places[back:] < back) | (times[back:] <= wanted_until[:-back])
    return chosen


def _different_passes(taken: list[Hashes], passed_at: Ints) -> Ints:
    """One of all that have used the same events in another order, and so have the same future."""
    _, firsts = np.unique(pair_keys(passed_at, np.sum(taken, axis=0)), return_index=True)
    return np.sort(firsts)


def _places_in_runs(values: Ints | Hashes) -> Ints:
    starts = run_starts(values)
    return np.arange(len(values)) - starts.repeat(np.diff(starts, append=len(values)))
