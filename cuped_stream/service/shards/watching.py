"""What a source shard notes of rows that belong to no live experiment: new names, and late rows."""

from collections import Counter

import numpy as np

from cuped_stream import limits
from cuped_stream.common.arrays import Ints
from cuped_stream.common.text import label_of
from cuped_stream.folding.sightings import Exposures, exposures_in, merge_sightings, sightings_in
from cuped_stream.plan import ExperimentPlan
from cuped_stream.reading.batch import Batch
from cuped_stream.reading.columns.times import EARLIEST, LATEST
from cuped_stream.service.coordination.checkpoint import Checkpoint, ShardId
from cuped_stream.service.coordination.lifecycle_records import Final, partition_key
from cuped_stream.service.roster import Roster
from cuped_stream.state.tally import Count, Span

_MOST_SIGHTINGS = 2 * limits.EXPERIMENTS


class Watch:
    """Folds one input partition for the roster's watcher."""

    def __init__(self, roster: Roster, shard: ShardId) -> None:
        self._roster, self._config = roster, roster.plan.config
        partition = partition_key(shard.topic_id, shard.partition)
        experiments = roster.final.experiments
        self._index_of = {label_of(experiment.name): index for index, experiment in enumerate(experiments)}
        # Each of these has a place for each final experiment.
        self._late_keys = [roster.late_key(experiment.name) for experiment in experiments]
        self._late_offsets = np.array(
            [final.summary.offsets.get(partition, 0) for final in roster.finals.values()], np.int64
        )
        self._starts = np.array(
            [_start_of(experiment, roster.finals[experiment.name]) for experiment in experiments]
        )
        self._ends = np.array([experiment.end or EARLIEST for experiment in experiments])

    def tidy(self, state: Checkpoint) -> None:
        """Forget the names that can no longer become, or be, a live experiment."""
        if self._config.discover is None:
            state.sightings = {}
        for name in state.sightings.keys() & self._roster.ever_final:
            del state.sightings[name]

    def observe(self, state: Checkpoint, batch: Batch, offsets: Ints, used_events: Ints | None) -> None:
        """Note the batch's names and late rows. `used_events` are the raw events that some metric uses."""
        assert self._roster.watcher
        if not (self._late_keys or self._config.discover):
            return
        exposures = exposures_in(self._roster.folded, batch)
        for name, sighting in sightings_in(self._roster.folded, exposures):
            has_room = name in state.sightings or len(state.sightings) < _MOST_SIGHTINGS
            if (has_room or name in self._roster.discovered) and name not in self._roster.ever_final:
                merge_sightings(state.sightings, {name: sighting})
        if self._late_keys:
            late = self._late_exposures(exposures, offsets)
            if used_events is not None:
                late += self._late_outcomes(batch, offsets, used_events, exposures.original_rows)
            counts = Counter({self._late_keys[index]: int(late[index]) for index in np.flatnonzero(late)})
            state.tally.counts[self._roster.watcher.counts_id, Count.LATE].update(counts)

    def _late_exposures(self, exposures: Exposures, offsets: Ints) -> Ints:
        rows, labels = exposures.original_rows, exposures.experiments
        # Each exposure's final experiment, or -1. Input with no field for it has only one experiment.
        indexes = np.zeros(len(rows), np.intp)
        if labels is not None:
            indexes = labels.per_row([self._index_of.get(name, -1) for name in labels.names], -1)
        is_late = (indexes >= 0) & (offsets[rows] >= self._late_offsets[indexes])
        return np.bincount(indexes[is_late], minlength=len(self._late_keys))

    def _late_outcomes(self, batch: Batch, offsets: Ints, used: Ints, exposures: Ints) -> Ints:
        """Its units are no longer known, so any metric's event that is dated within an experiment counts."""
        late = np.zeros(len(self._late_keys), np.int64)
        times = batch[str(self._roster.folded.for_source(batch.source).input.time)].times
        rows = np.setdiff1d(used[times[used] < self._ends.max()], exposures)
        if len(rows):
            times, offsets = times[rows], offsets[rows]
            may_have_late = (self._ends > times.min()) & (self._late_offsets <= offsets[-1])
            for index in np.flatnonzero(may_have_late):
                is_within = (times >= self._starts[index]) & (times < self._ends[index])
                late[index] = np.count_nonzero(is_within & (offsets >= self._late_offsets[index]))
        return late


def _start_of(experiment: ExperimentPlan, final: Final) -> int:
    """Its `start`, or else its first exposure. With neither, no event is within it."""
    first_entry, _ = final.tally.spans.get((experiment.counts_id, Span.ENROLMENT), (LATEST, LATEST))
    return experiment.start or first_entry
