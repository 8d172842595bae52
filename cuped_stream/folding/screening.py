"""Deciding which rows of a batch count, for which experiment, and why the others do not."""

from collections import Counter
from collections.abc import Container
from copy import copy
from typing import NamedTuple

import numpy as np

from cuped_stream import limits
from cuped_stream.common import clock
from cuped_stream.common.arrays import Bools, Ints, within_any
from cuped_stream.common.text import label_of
from cuped_stream.folding.admission import has_room
from cuped_stream.folding.metrics import Exclusion
from cuped_stream.plan import Plan
from cuped_stream.reading.batch import Batch
from cuped_stream.reading.columns.times import EARLIEST, LATEST, NO_TIME
from cuped_stream.state.tally import Count, Tally

UNKNOWN = -1
"""As an experiment's index: the row does not say whose it is."""
# These two stand in for an index only while `Screen.find_experiments` is at work.
_UNWANTED = -2
_NAMELESS = -3


class Rejection(NamedTuple):
    """A row that does not count, why, and the index of its experiment."""

    row: int
    reason: str
    experiment: int


class FoldResult(NamedTuple):
    """What became of a batch: how many rows counted, and which did not."""

    used: int
    rejections: list[Rejection]
    exclusions: list[Exclusion]

    def in_original(self, batch: Batch) -> "FoldResult":
        """With the rows that they had before the batch was exploded."""
        if (origins := batch.origins) is None:
            return self
        return FoldResult(
            self.used,
            [rejection._replace(row=int(origins[rejection.row])) for rejection in self.rejections],
            [exclusion._replace(row=int(origins[exclusion.row])) for exclusion in self.exclusions],
        )


class Rules:
    """What a plan asks of each row, in the form that a batch can be tested against at once."""

    def __init__(self, plan: Plan, since: int | None) -> None:
        """Rows from before `since` are left to another shard."""
        self.plan = plan
        self.since = since
        self.index_of = {
            label_of(experiment.name): index for index, experiment in enumerate(plan.experiments)
        }
        starts = [experiment.start for experiment in plan.experiments]
        ends = [experiment.end for experiment in plan.experiments]
        self.starts = np.array([EARLIEST if start is None else start for start in starts])
        self.ends = np.array([LATEST + 1 if end is None else end for end in ends])
        if since is not None and plan.input.time and not plan.is_events:
            self.starts = np.maximum(self.starts, since)
        self.needs_time = (self.starts > EARLIEST) | [
            experiment.settings.needs_time for experiment in plan.experiments
        ]
        self.filters = {
            index: experiment.settings.where
            for index, experiment in enumerate(plan.experiments)
            if experiment.settings.where
        }
        self.outages = {
            index: experiment.outages
            for index, experiment in enumerate(plan.experiments)
            if experiment.outages
        }

    def for_source(self, name: str | None) -> "Rules":
        """The same rules, with the plan as it reads that source."""
        if name == self.plan.source_name:
            return self
        rules = copy(self)
        rules.plan = self.plan.for_source(name)
        return rules


class Screen:
    """One batch on its way in. Each step narrows `rows`, and `experiments` along with it."""

    def __init__(self, rules: Rules, batch: Batch) -> None:
        self._rules = rules
        self._batch = batch
        is_wanted = np.ones(batch.size, dtype=bool)
        if rules.since is not None and not rules.plan.input.time and batch.arrivals is not None:
            is_wanted = batch.arrivals >= rules.since
        self.rejections = [
            Rejection(row, why, UNKNOWN) for row, why in batch.unreadable.items() if is_wanted[row]
        ]
        is_wanted[list(batch.unreadable)] = False
        self.rows: Ints = np.flatnonzero(is_wanted & batch.matches(rules.plan.input.where))
        self.experiments: Ints = np.full(len(self.rows), UNKNOWN)

    def keep(self, wanted: Bools) -> None:
        if not wanted.all():
            self.rows, self.experiments = self.rows[wanted], self.experiments[wanted]

    def flag(self, faulty: Bools, reason: str) -> None:
        """Note a rejection for these rows, but keep them."""
        places = zip(self.rows[faulty].tolist(), self.experiments[faulty].tolist(), strict=True)
        self.rejections += [Rejection(row, reason, experiment) for row, experiment in places]

    def reject(self, faulty: Bools, reason: str) -> None:
        if faulty.any():
            self.flag(faulty, reason)
            self.keep(~faulty)

    def find_experiments(self, among: Bools | slice = slice(None), spared: Bools | None = None) -> None:
        """Give rows their experiment. Those that no experiment of the config wants are no error.

        `among` marks those of `rows` that need one. `spared` marks rows of the batch that stay even with no
        experiment.
        """
        field = self._rules.plan.experiment_field
        if field is None:
            self.experiments[among] = 0
        else:
            labels = self._batch[field].take(self.rows[among]).labels
            self.experiments[among] = labels.per_row(
                [self._rules.index_of.get(name, _UNWANTED) for name in labels.names], _NAMELESS
            )
        if field is None and not self._rules.filters:
            return
        for index, where in self._rules.filters.items():
            is_its_row = np.zeros(self._batch.size, bool)
            is_its_row[self.rows] = self.experiments == index
            is_filtered_out = is_its_row & ~self._batch.matches(where, is_its_row)
            self.experiments[is_filtered_out[self.rows]] = _UNWANTED
        if spared is not None:
            self.experiments[spared[self.rows] & (self.experiments < 0)] = UNKNOWN
        self.keep(self.experiments != _UNWANTED)
        faulty = self.experiments == _NAMELESS
        self.experiments[faulty] = UNKNOWN
        self.reject(faulty, "no_experiment")

    def in_range(self, times: Ints) -> Bools:
        """Whether each row's time lies within its experiment, and in none of its outages."""
        starts, ends = self._rules.starts[self.experiments], self._rules.ends[self.experiments]
        found = (times >= starts) & (times < ends)
        for index, outages in self._rules.outages.items():
            found &= (self.experiments != index) | ~within_any(times, outages)
        return found

    def count_rejections(self, tally: Tally, active: Container[str]) -> list[Rejection]:
        """A row that names no experiment might have been any one's, so it counts in all."""
        counts_ids = [experiment.counts_id for experiment in self._rules.plan.experiments]
        counted_in = {index: [counts_id] for index, counts_id in enumerate(counts_ids) if counts_id in active}
        if counted_in:
            counted_in[UNKNOWN] = [counts_id for counts_id in counts_ids if counts_id in active]
        rejections = sorted(rejection for rejection in self.rejections if rejection.experiment in counted_in)
        totals = Counter((rejection.reason, rejection.experiment) for rejection in rejections)
        for (reason, index), count in totals.items():
            for counts_id in counted_in[index]:
                tally.counts[counts_id, Count.REJECTED][reason] += count
        return rejections


def spans_of(times: Ints, starts: Ints) -> list[tuple[int, int] | None]:
    """The first and last time of each run. A date in the future says nothing about how fresh the data is."""
    present = (times != NO_TIME) & (times <= clock.now() + clock.DAY)
    firsts = np.minimum.reduceat(np.where(present, times, LATEST), starts).tolist()
    lasts = np.maximum.reduceat(np.where(present, times, NO_TIME), starts).tolist()
    return [(first, last) if first <= last else None for first, last in zip(firsts, lasts, strict=True)]


def count_unlisted(tally: Tally, counts_id: str, arm: str, rows: int) -> None:
    """So that it is known later whether an arm that is added has had rows."""
    if has_room(arm, tally.counted(counts_id, Count.UNLISTED), limits.ARMS):
        tally.counts[counts_id, Count.UNLISTED][arm] += rows
