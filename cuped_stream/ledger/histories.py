"""From some units' facts to their rows: the SQL query of docs/events.md, in columns."""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from cuped_stream.common.arrays import Bools, Floats, Ints, run_starts
from cuped_stream.ledger.aggregates import AGGREGATES, each
from cuped_stream.ledger.events import ByStream, Events, Outages
from cuped_stream.ledger.links import AliasFacts, Links
from cuped_stream.ledger.streams import Layout, Total
from cuped_stream.ledger.window import Window
from cuped_stream.plan import ExperimentPlan
from cuped_stream.reading.columns.times import EARLIEST, LATEST
from cuped_stream.stats.histograms import Histograms

SEVERAL_ARMS, UNEXPOSED, CROSSED_PHASES = -1, -2, -3
"""In place of an arm. The last marks a unit in several arms that kept to one within its first phase."""
ARM, TIME, FIRST_TOTAL = 0, 1, 2
"""Places in a unit's row. After its totals come its numbers and its names, all in the layout's order."""
LINKED = "is linked"
"""With two ids, the name of its last column."""


def ends_of_units(experiment: ExperimentPlan, first_exposures: Ints) -> Ints:
    """From when on each unit's events no longer count."""
    end = LATEST + 1 if experiment.end is None else experiment.end
    if experiment.settings.sticky:
        return np.full(len(first_exposures), end)
    phase_ends = np.minimum(np.append(experiment.phase_changes, end), end)
    ends: Ints = phase_ends[experiment.phase_of(first_exposures)]
    return ends


class Rows(NamedTuple):
    """Some units' rows in one experiment."""

    units: Ints
    columns: Floats
    histograms: dict[int, Histograms]
    """For each column of `each`, by its place."""


class Histories:
    """All the facts of some units, and those of their aliases."""

    def __init__(self, unit_facts: ByStream, alias_facts: AliasFacts | None) -> None:
        self._unit_facts, self._alias_facts = unit_facts, alias_facts

    def rows(self, layout: Layout, experiment: ExperimentPlan) -> Rows | None:
        """The exposed units and their columns."""
        if not self._unit_facts.has(layout.arm):
            return None
        start = EARLIEST if experiment.start is None else experiment.start
        end = LATEST + 1 if experiment.end is None else experiment.end
        exposures = self._unit_facts.events(layout.arm, experiment.outages)
        exposures = exposures.where((exposures.time >= start) & (exposures.time < end))
        if not len(exposures.unit):
            return None
        starts = run_starts(exposures.unit)
        units = exposures.unit[starts]
        first_exposures = np.minimum.reduceat(exposures.time, starts)
        links = Links.of(self._unit_facts, layout, units, first_exposures) if layout.links else None
        events_of = cache(partial(self._events_of, units, experiment.outages, links))
        ends = ends_of_units(experiment, first_exposures)

        columns: list[Floats | Ints | Bools] = [
            _arms(experiment, exposures, starts, first_exposures),
            first_exposures,
        ]
        histograms = {}
        for total in layout.totals.values():
            window = _window(total, events_of, first_exposures, ends)
            if total.aggregate == "each":
                histograms[len(columns)] = each.histograms(window)
            columns.append(AGGREGATES[total.aggregate](window))
        for stream in (*layout.numbers.values(), *layout.names.values()):
            columns.append(self._field(stream, events_of(stream, False), first_exposures))
        if links is not None:
            columns.append(np.bincount(links.unit, minlength=len(units)) > 0)
        return Rows(units, np.array(columns, dtype=float), histograms)

    def unexposed(self, layout: Layout, exposed: Ints) -> Ints:
        """Units with no exposure in range. A late copy with an earlier time can move an exposure out."""
        if not self._unit_facts.has(layout.arm):
            return exposed
        units = self._unit_facts.events(layout.arm).unit
        units = units[run_starts(units)]
        if len(units) == len(exposed):
            return np.empty(0, np.intp)
        return np.setdiff1d(units, exposed, assume_unique=True)

    def _events_of(
        self, units: Ints, outages: Outages, links: Links | None, stream: int, before: bool
    ) -> Events:
        """The units' events in one stream, with those of their aliases. `before` is for a pre-period."""
        events = self._unit_facts.events(stream, outages).of_units(units)
        alias_stream = self._unit_facts.streams.all[stream].by_alias
        if links is None or self._alias_facts is None or alias_stream is None:
            return events
        # Logging in may be an effect of the arm, so the pre-period has only the links from before it.
        return self._alias_facts.added_to(events, alias_stream, outages, links.early() if before else links)

    def _field(self, stream: int, events: Events, first_exposures: Ints) -> Floats:
        """A field's value at each unit's first exposure; the smallest, if it has several at that instant."""
        events = events.where(events.time == first_exposures[events.unit])
        if len(run_starts(events.unit)) < len(events.unit):
            sort_keys = events.sortable(self._unit_facts.name_ranks(stream))
            events = events.where(np.lexsort((sort_keys, events.unit)))
            events = events.where(run_starts(events.unit))
        values = np.full(len(first_exposures), np.nan)
        values[events.unit] = events.value
        return values


def _arms(experiment: ExperimentPlan, exposures: Events, starts: Ints, first_exposures: Ints) -> Floats:
    """Each unit's arm, or SEVERAL_ARMS or CROSSED_PHASES. `starts` is where each unit's exposures begin."""

    def sole_arm(arms: Floats) -> Floats:
        lowest, highest = np.fmin.reduceat(arms, starts), np.fmax.reduceat(arms, starts)
        return np.where(lowest == highest, lowest, SEVERAL_ARMS)

    overall = sole_arm(exposures.value)
    if not len(experiment.phase_changes):
        return overall
    exposure_counts = np.diff(starts, append=len(exposures.unit))
    first_phases = experiment.phase_of(first_exposures).repeat(exposure_counts)
    is_in_first_phase = experiment.phase_of(exposures.time) == first_phases
    in_first_phase = sole_arm(np.where(is_in_first_phase, exposures.value, np.nan))
    if not experiment.settings.sticky:
        return in_first_phase
    return np.where(overall == in_first_phase, overall, CROSSED_PHASES)


def _window(
    total: Total, events_of: Callable[[int, bool], Events], first_exposures: Ints, ends: Ints
) -> Window:
    """The events that count for a total. In a funnel, a step counts from when the one before was passed."""
    unit_count = len(first_exposures)

    def step_events(stream: int, passed_at: Ints | None) -> Events:
        events = events_of(stream, total.before)
        if not total.at_any_time:
            events = events.where(_is_in_period(total, events, first_exposures, ends))
        return events if passed_at is None else events.where(events.time >= passed_at[events.unit])

    passed_at = None
    for stream in total.earlier_steps:
        passed_at = _first_times(step_events(stream, passed_at), unit_count)
    events = step_events(total.stream, passed_at)
    elapsed = events.time - first_exposures[events.unit]
    return Window(unit_count, events.unit, events.value, elapsed, total.default)


def _first_times(events: Events, unit_count: int) -> Ints:
    """The time of each unit's first event. For a unit with none, it is later than any event."""
    times = np.full(unit_count, LATEST + 1)
    starts = run_starts(events.unit)
    times[events.unit[starts]] = np.minimum.reduceat(events.time, starts)
    return times


def _is_in_period(total: Total, events: Events, first_exposures: Ints, ends: Ints) -> Bools:
    if total.before:
        period_ends = first_exposures + min(total.delay, 0)
        elapsed = events.time - period_ends[events.unit]
        return (elapsed < 0) & (elapsed >= -(total.span or 0))
    period_starts = first_exposures + total.delay
    elapsed = events.time - period_starts[events.unit]
    return (elapsed >= 0) & (events.time < ends[events.unit]) & (elapsed < (total.span or np.inf))
