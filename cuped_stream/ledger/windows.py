"""The events that count for each total of one experiment's exposed units."""

import numpy as np

from cuped_stream.common.arrays import Bools, Hashes, Ints
from cuped_stream.ledger import funnels
from cuped_stream.ledger.events import ByStream, Events
from cuped_stream.ledger.facts import BLANK, as_values
from cuped_stream.ledger.layout import Total
from cuped_stream.ledger.links import AliasFacts, Links
from cuped_stream.ledger.versions import Records, without
from cuped_stream.ledger.window import Window
from cuped_stream.plan import ExperimentPlan
from cuped_stream.reading.columns.times import LATEST


def ends_of_units(experiment: ExperimentPlan, first_exposures: Ints) -> Ints:
    """From when on each unit's events no longer count."""
    end = LATEST + 1 if experiment.end is None else experiment.end
    if experiment.settings.sticky:
        return np.full(len(first_exposures), end)
    phase_ends = np.minimum(np.append(experiment.phase_changes, end), end)
    ends: Ints = phase_ends[experiment.phase_of(first_exposures)]
    return ends


class Windows:
    """Selects from the facts of some units and their aliases. An event's `unit` points into `units`."""

    def __init__(
        self,
        experiment: ExperimentPlan,
        unit_facts: ByStream,
        units: Ints,
        first_exposures: Ints,
        borrowed: tuple[AliasFacts, Links] | None,
    ) -> None:
        self._unit_facts, self._units, self._borrowed = unit_facts, units, borrowed
        self._streams, self._outages = unit_facts.streams, experiment.outages
        self._first_exposures = first_exposures
        self._ends = ends_of_units(experiment, first_exposures)
        self._found: dict[tuple[int, int | None], Events] = {}
        self._records: dict[tuple[int, bool], Records] = {}
        self._superseded: dict[tuple[int, int | None], Hashes] = {}

    def of(self, total: Total) -> Window:
        streams = (*total.earlier_steps, total.stream)
        by_step = [self._in_period(total, stream) for stream in streams]
        steps = [self._streams.all[stream] for stream in streams]
        events = funnels.completions(steps, by_step, total.slack, len(self._units))
        values = events.value
        if total.aggregate == "distinct":
            placeholders = as_values(self._streams.plan.placeholders.hashes)
            values = np.where(np.isin(values, placeholders), BLANK, values)
        elapsed = events.time - self._first_exposures[events.unit]
        return Window(len(self._units), events.unit, values, elapsed, total.default)

    def events(self, stream: int, known_at: int | None = None) -> Events:
        """A stream's events. For a pre-period, `known_at` is its end, counted from the first exposure."""
        if (stream, known_at) not in self._found:
            events = self._with_borrowed(stream, is_before=known_at is not None)
            for versions in self._streams.all[stream].versions:
                events = without(events, self._superseded_in(versions, known_at))
            self._found[stream, known_at] = events
        return self._found[stream, known_at]

    def _superseded_in(self, stream: int, known_at: int | None) -> Hashes:
        """The arm may cause a cancellation, so a pre-period has its records as they then were."""
        if (stream, known_at) not in self._superseded:
            has_early_links = known_at is not None and self._borrowed is not None
            if (stream, has_early_links) not in self._records:
                versions = self._with_borrowed(stream, is_before=has_early_links)
                self._records[stream, has_early_links] = Records(versions)
            made_before = None if known_at is None else self._first_exposures + known_at
            self._superseded[stream, known_at] = self._records[stream, has_early_links].superseded(
                made_before
            )
        return self._superseded[stream, known_at]

    def _with_borrowed(self, stream: int, *, is_before: bool) -> Events:
        events = self._unit_facts.events(stream, self._outages).of_units(self._units)
        alias_stream = self._streams.all[stream].by_alias
        if self._borrowed is None or alias_stream is None:
            return events
        alias_facts, links = self._borrowed
        # Logging in may be an effect of the arm, so the pre-period has only the links from before it.
        return alias_facts.added_to(
            events, alias_stream, self._outages, links.early() if is_before else links
        )

    def _in_period(self, total: Total, stream: int) -> Events:
        events = self.events(stream, min(total.delay, 0) if total.before else None)
        return events if total.at_any_time else events.where(self._is_in_period(total, events))

    def _is_in_period(self, total: Total, events: Events) -> Bools:
        if total.before:
            period_ends = self._first_exposures + min(total.delay, 0)
            elapsed = events.time - period_ends[events.unit]
            return (elapsed < 0) & (elapsed >= -(total.span or 0))
        period_starts = self._first_exposures + total.delay
        elapsed = events.time - period_starts[events.unit]
        return (elapsed >= 0) & (events.time < self._ends[events.unit]) & (elapsed < (total.span or np.inf))
