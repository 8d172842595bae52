"""Reading moments that are kept by bucket at the cap that the merged data picks."""

from fractions import Fraction
from typing import NamedTuple

import numpy as np

from cuped_stream.common.arrays import Floats, Ints, run_starts
from cuped_stream.config.metric import Metric
from cuped_stream.errors import FormatError
from cuped_stream.kinds.questions import Question
from cuped_stream.plan import Accumulator
from cuped_stream.state.table import BUCKETS_DO_NOT_FIT, Table
from cuped_stream.state.tally import Tally
from cuped_stream.stats.caps import EDGES, bucket_at, set_values
from cuped_stream.stats.cells import Cells
from cuped_stream.stats.extremes import KEPT, largest_among, least_outlier

_LAST_BUCKET = len(EDGES) - 1


class _Capped(NamedTuple):
    table: Table
    """With the caps applied, and each group's buckets merged into one cell."""
    units_over: Ints
    """For each of its cells, the units that were over the cap."""


class Caps:
    """The percentile caps that some questions ask for.

    A metric's cap comes from all its units. Segments, strata and closed windows share it.
    """

    def __init__(self, questions: list[Question], tally: Tally) -> None:
        self._questions = questions
        self._tally = tally
        table_names = {question.table_name for question in questions} & tally.tables.keys()
        self._layouts = {name: tally.tables[name].bucket_layout() for name in table_names}
        # What has been worked out so far, since many questions share each of these.
        self._cap_buckets: dict[tuple[str, Fraction], int | None] = {}
        self._histograms: dict[str, Ints] = {}
        self._capped: dict[tuple[str, Fraction], _Capped] = {}

    def table_of(self, question: Question) -> Table | None:
        return self._capped_for(question).table if question.table_name in self._layouts else None

    def cap_of(self, question: Question) -> float | None:
        """None while no unit has a positive value."""
        bucket = self._cap_bucket(question)
        return None if bucket is None else float(EDGES[bucket])

    def units_over(self, question: Question) -> list[int]:
        """For each arm, the units whose value is over the cap."""
        arm_count = len(question.arm_counts.names)
        if question.table_name not in self._layouts:
            return [0] * arm_count
        capped = self._capped_for(question)
        rows = capped.table.rows_of(question.keys)
        by_group = np.where(rows >= 0, capped.units_over[rows], 0)
        by_arm: list[int] = by_group.reshape(-1, arm_count).sum(axis=0).tolist()
        return by_arm

    def warning_on(self, question: Question) -> str | None:
        """A percentile of a few values is their largest, and then holds back no bot."""
        positive_units = self._units_by_bucket(_overall_accumulator(question))[1:]
        # Counting down from the last bucket finds the largest values, each to within its bucket.
        steps_down = np.cumsum(positive_units[::-1]).searchsorted(np.arange(1, KEPT + 1))
        largest = EDGES[_LAST_BUCKET - steps_down]
        if not least_outlier(largest.tolist()) or self.cap_of(question) != largest[0]:
            return None
        return (
            f"Metric {question.metric_name!r} has only {positive_units.sum():,} positive values, so its cap "
            f"lets one of about {largest[0]:,g} through, far above the others. Look for a bot or a test "
            "account, and set a lower or a fixed cap."
        )

    def _cap_bucket(self, question: Question) -> int | None:
        """The bucket whose upper edge is the cap."""
        overall, share = _overall_accumulator(question), share_of(question.metric)
        if (overall.id, share) not in self._cap_buckets:
            self._cap_buckets[overall.id, share] = bucket_at(share, self._units_by_bucket(overall))
        return self._cap_buckets[overall.id, share]

    def _units_by_bucket(self, accumulator: Accumulator) -> Ints:
        if accumulator.id in self._histograms:
            return self._histograms[accumulator.id]
        units = np.zeros(len(EDGES), np.int64)
        if accumulator.table in self._layouts:
            keys, key_indices, buckets = self._layouts[accumulator.table]
            if not 0 <= buckets.min() <= buckets.max() <= _LAST_BUCKET:
                raise FormatError(BUCKETS_DO_NOT_FIT)
            # The table also holds other experiments' cells.
            is_ours = np.array([key.accumulator == accumulator.id for key in keys])[key_indices]
            np.add.at(units, buckets[is_ours], self._tally.tables[accumulator.table].cells.count[is_ours])
        self._histograms[accumulator.id] = units
        return units

    def _capped_for(self, question: Question) -> _Capped:
        table_and_share = question.table_name, share_of(question.metric)
        if table_and_share not in self._capped:
            self._capped[table_and_share] = self._apply_caps(*table_and_share)
        return self._capped[table_and_share]

    def _apply_caps(self, table_name: str, share: Fraction) -> _Capped:
        """Cap a whole table at once, each experiment's cells at that experiment's cap."""
        cap_buckets = {
            question.accumulator.id: self._cap_bucket(question)
            for question in self._questions
            if question.table_name == table_name and share_of(question.metric) == share
        }
        keys, key_indices, buckets = self._layouts[table_name]
        # Where there is no cap, the last bucket stands in for one, since nothing lies above it.
        top_buckets = np.array([cap_buckets.get(key.accumulator) or _LAST_BUCKET for key in keys])[
            key_indices
        ]
        is_over = buckets > top_buckets
        table = self._tally.tables[table_name].copy()
        cells, largest = table.cells, None
        # No cap holds back a negative outlier. `warning_on` finds the positive ones from the buckets alone.
        if table.largest is not None and (table.largest < 0).any():
            is_capped = is_over[:, None] & (table.largest > 0)
            largest = _merge_largest(
                np.where(is_capped, EDGES[top_buckets, None], table.largest), key_indices
            )
        set_values(cells, is_over, EDGES[top_buckets])
        units_over = np.bincount(key_indices, np.where(is_over, cells.count, 0)).astype(np.int64)
        return _Capped(Table(list(keys), _merge_buckets(cells, key_indices, buckets), largest), units_over)


def share_of(metric: Metric) -> Fraction:
    """The share of the positive values that the metric's cap leaves as they are."""
    share = metric.percentile_cap
    assert share is not None
    return share


def _overall_accumulator(question: Question) -> Accumulator:
    return question.experiment.metrics[question.metric_name]


def _merge_largest(largest: Floats, key_indices: Ints) -> Floats:
    """One row for each key."""
    order = np.argsort(key_indices)
    by_key = np.split(largest[order], run_starts(key_indices[order])[1:])
    return np.array([largest_among(rows.ravel()) for rows in by_key])


def _merge_buckets(cells: Cells, key_indices: Ints, buckets: Ints) -> Cells:
    """One cell for each key. Each pass adds every second cell to the one before it, for all keys at once."""
    order = np.lexsort((buckets, key_indices))
    cells, key_indices = cells[order], key_indices[order]
    while len(starts := run_starts(key_indices)) < len(key_indices):
        is_second = (np.arange(len(key_indices)) - starts[key_indices]) % 2 == 1
        cells.add_at(np.flatnonzero(is_second) - 1, cells[is_second])
        cells, key_indices = cells[~is_second], key_indices[~is_second]
    return cells
