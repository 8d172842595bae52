"""From some units' facts to their rows: the SQL query of docs/events.md, in columns."""

from typing import NamedTuple

import numpy as np

from cuped_stream.common.arrays import Bools, Floats, Ints, run_starts
from cuped_stream.ledger.aggregates import AGGREGATES, each, last
from cuped_stream.ledger.events import ByStream, Events
from cuped_stream.ledger.layout import Layout, Total
from cuped_stream.ledger.links import AliasFacts, Links
from cuped_stream.ledger.windows import Windows
from cuped_stream.plan import ExperimentPlan
from cuped_stream.reading.columns.times import EARLIEST, LATEST
from cuped_stream.stats.histograms import Histograms

SEVERAL_ARMS, UNEXPOSED, CROSSED_PHASES = -1, -2, -3
"""In place of an arm. The last marks a unit in several arms that kept to one within its first phase."""
ARM, TIME, FIRST_TOTAL = 0, 1, 2
"""Places in a unit's row. After its totals come its numbers and its names, all in the layout's order."""
LINKED = "is linked"
"""With two ids, the name of its last column."""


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
        borrowed = None if links is None or self._alias_facts is None else (self._alias_facts, links)
        windows = Windows(experiment, self._unit_facts, units, first_exposures, borrowed)

        columns: list[Floats | Ints | Bools] = [
            _arms(experiment, exposures, starts, first_exposures),
            first_exposures,
        ]
        histograms = {}
        for total in layout.totals.values():
            window = windows.of(total)
            if total.aggregate == "each":
                histograms[len(columns)] = each.histograms(window)
            values = AGGREGATES[total.aggregate](window)
            columns.append(np.log1p(np.where(values > -1, values, np.nan)) if total.log else values)
        for stream in layout.numbers.values():
            columns.append(self._field(stream, windows.events(stream), first_exposures))
        columns += [self._name(column, windows, first_exposures) for column in layout.names.values()]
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

    def _name(self, column: int | Total, windows: Windows, first_exposures: Ints) -> Floats:
        """The code of each unit's name in an exposure's field, or in an attribute."""
        if not isinstance(column, Total):
            return self._field(column, windows.events(column), first_exposures)
        window, ranks = windows.of(column), self._unit_facts.name_ranks(column.stream)
        assert ranks is not None
        return last.latest(window, ranks[window.value.astype(np.intp)])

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
