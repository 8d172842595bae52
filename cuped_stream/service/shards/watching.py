"""What a source shard notes of rows that belong to no live experiment: new names, and late rows."""

from collections import Counter

import numpy as np

from cuped_stream import limits
from cuped_stream.common.arrays import Ints
from cuped_stream.common.text import label_of
from cuped_stream.folding.sightings import Exposures, exposures_in, merge_sightings, sightings_in
from cuped_stream.reading.batch import Batch
from cuped_stream.reading.columns.times import EARLIEST, LATEST
from cuped_stream.service.coordination.checkpoint import Checkpoint, ShardId
from cuped_stream.service.coordination.lifecycle_records import partition_key
from cuped_stream.service.roster import Roster
from cuped_stream.state.tally import Count, Span

_MOST_SIGHTINGS = 2 * limits.EXPERIMENTS


class Watch:
    """Folds one input partition for the roster's watcher."""

    def __init__(self, roster: Roster, shard: ShardId) -> None:
        self._roster, self._config = roster, roster.plan.config
        experiments, finals = roster.final.experiments, list(roster.finals.values())
        self._index_of = {label_of(own.name): index for index, own in enumerate(experiments)}
        self._keys = [roster.late_key(own.name) for own in experiments]
        key = partition_key(shard.topic_id, shard.partition)
        self._offsets = np.array([own.summary.offsets.get(key, 0) for own in finals], np.int64)
        entries = (
            final.tally.spans.get((own.counts_id, Span.ENROLMENT), (LATEST,))[0]
            for own, final in zip(experiments, finals, strict=True)
        )
        self._starts = np.array([own.start or first for own, first in zip(experiments, entries, strict=True)])
        self._ends = np.array([own.end or EARLIEST for own in experiments])

    def tidy(self, state: Checkpoint) -> None:
        """Forget the names that can no longer become, or be, a live experiment."""
        discover, over = self._config.discover, self._roster.ever_final
        state.sightings = {
            name: own for name, own in state.sightings.items() if discover and name not in over
        }

    def observe(self, state: Checkpoint, batch: Batch, offsets: Ints, used_events: Ints | None) -> None:
        assert self._roster.watcher
        if not (self._keys or self._config.discover):
            return
        exposures = exposures_in(self._roster.folded, batch)
        for name, sighting in sightings_in(self._config, exposures):
            has_room = name in state.sightings or len(state.sightings) < _MOST_SIGHTINGS
            if (has_room or name in self._roster.discovered) and name not in self._roster.ever_final:
                merge_sightings(state.sightings, {name: sighting})
        if self._keys:
            late = self._late_exposures(exposures, offsets)
            if used_events is not None:
                late += self._late_outcomes(batch, offsets, used_events, exposures.original_rows)
            counts = Counter({self._keys[index]: int(late[index]) for index in np.flatnonzero(late)})
            state.tally.counts[self._roster.watcher.counts_id, Count.LATE].update(counts)

    def _late_exposures(self, exposures: Exposures, offsets: Ints) -> Ints:
        rows, labels = exposures.original_rows, exposures.experiments
        owners = np.zeros(len(rows), np.intp)
        if labels is not None:
            owners = labels.per_row([self._index_of.get(name, -1) for name in labels.names], -1)
        is_late = (owners >= 0) & (offsets[rows] >= self._offsets[owners])
        return np.bincount(owners[is_late], minlength=len(self._keys))

    def _late_outcomes(self, batch: Batch, offsets: Ints, used: Ints, exposures: Ints) -> Ints:
        """Its units are no longer known, so any metric's event that is dated within an experiment counts."""
        late, times = np.zeros(len(self._keys), np.int64), batch[str(self._config.input.time)].times
        rows = np.setdiff1d(used[times[used] < self._ends.max()], exposures)
        if len(rows):
            times, offsets = times[rows], offsets[rows]
            for index in np.flatnonzero((self._ends > times.min()) & (self._offsets <= offsets[-1])):
                is_within = (times >= self._starts[index]) & (times < self._ends[index])
                late[index] = np.count_nonzero(is_within & (offsets >= self._offsets[index]))
        return late
