"""Reading moments that are kept by bucket at the cap that the merged data picks."""

from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from cuped_stream.common.arrays import Ints, run_starts
from cuped_stream.errors import FormatError
from cuped_stream.plan import Accumulator
from cuped_stream.results.dominance import outlier_floor
from cuped_stream.results.estimates import ArmEstimate
from cuped_stream.results.questions import Question
from cuped_stream.state.tally import Table, Tally
from cuped_stream.stats import caps
from cuped_stream.stats.cells import Cells
from cuped_stream.stats.extremes import KEPT


class Capped(NamedTuple):
    """A table at its caps, and for each of its cells the units that were over the cap."""

    table: Table
    over: Ints


class Caps:
    """The percentile caps that some questions ask for. Segments, strata and closed windows share them."""

    def __init__(self, questions: list[Question], tally: Tally) -> None:
        self._tally = tally
        self._buckets: dict[tuple[str, Fraction], int | None] = {}
        self._units: dict[str, Ints] = {}
        self._capped: dict[tuple[str, Fraction], Capped] = {}
        self._questions = [own for own in questions if own.settings.percentile_cap]
        self._layouts = {
            name: tally.tables[name].by_bucket()
            for name in {own.table for own in self._questions} & tally.tables.keys()
        }

    def table_of(self, question: Question) -> Table | None:
        """The question's moments: capped, if its metric has a percentile cap."""
        if not question.settings.percentile_cap or question.table not in self._layouts:
            return self._tally.tables.get(question.table)
        return self._capped_for(question).table

    def cap_of(self, question: Question) -> float | None:
        bucket = self._bucket(question) if question.settings.percentile_cap else None
        return None if bucket is None else float(caps.EDGES[bucket])

    def units_over(self, question: Question) -> list[int]:
        """For each arm."""
        if question.table not in self._layouts:
            return [0] * len(question.arm_counts.names)
        table, over = self._capped_for(question)
        rows = table.rows_of(question.keys)
        counts: list[int] = (
            np.append(over, 0)[rows].reshape(-1, len(question.arm_counts.names)).sum(0).tolist()
        )
        return counts

    def warnings(self, questions: list[Question]) -> Iterator[str]:
        """A percentile of a few values is their largest, and then holds back no bot."""
        for question in {own.metric: own for own in questions if own.settings.percentile_cap}.values():
            units = self._units_by_bucket(question.experiment.metrics[question.metric])[1:]
            ranks = np.cumsum(units[::-1]).searchsorted(np.arange(1, KEPT + 1))
            largest = caps.EDGES[len(units) - ranks]
            if outlier_floor(largest.tolist()) and self.cap_of(question) == largest[0]:
                yield (
                    f"Metric {question.metric!r} has only {units.sum():,} positive values, so its cap lets "
                    f"one of about {largest[0]:,g} through, far above the others. Look for a bot or a test "
                    "account, and set a lower or a fixed cap."
                )

    def _bucket(self, question: Question) -> int | None:
        overall, share = question.experiment.metrics[question.metric], _share(question)
        if (overall.id, share) not in self._buckets:
            self._buckets[overall.id, share] = caps.bucket_at(share, self._units_by_bucket(overall))
        return self._buckets[overall.id, share]

    def _units_by_bucket(self, accumulator: Accumulator) -> Ints:
        if accumulator.id in self._units:
            return self._units[accumulator.id]
        units = self._units[accumulator.id] = np.zeros(len(caps.EDGES), np.int64)
        if accumulator.table in self._layouts:
            keys, owners, buckets = self._layouts[accumulator.table]
            if not 0 <= buckets.min() <= buckets.max() < len(units):
                raise FormatError("A shard's buckets do not fit the metric that it names. Fold it again.")
            is_ours = np.array([key[0] == accumulator.id for key in keys])[owners]
            np.add.at(units, buckets[is_ours], self._tally.tables[accumulator.table].cells.count[is_ours])
        return units

    def _capped_for(self, question: Question) -> Capped:
        name, share = question.table, _share(question)
        if (name, share) not in self._capped:
            alike = (own for own in self._questions if own.table == name and _share(own) == share)
            chosen = {own.accumulator.id: self._bucket(own) for own in alike}
            keys, owners, buckets = self._layouts[name]
            tops = np.array([chosen.get(key[0]) or len(caps.EDGES) - 1 for key in keys])[owners]
            cells = Cells.concatenate([self._tally.tables[name].cells])
            caps.set_values(cells, buckets > tops, caps.EDGES[tops])
            over = np.bincount(owners, cells.count * (buckets > tops)).astype(np.int64)
            self._capped[name, share] = Capped(Table(list(keys), _merged(cells, owners, buckets)), over)
        return self._capped[name, share]


def with_cap(answers: list[ArmEstimate], cap: float, units_over: list[int]) -> list[ArmEstimate]:
    control, *others = units_over
    return [
        answer._replace(
            cap=cap,
            capped_share=(control + over) / max(answer.units + answer.control_units, over + control, 1),
        )
        for answer, over in zip(answers, others, strict=True)
    ]


def _share(question: Question) -> Fraction:
    return question.settings.percentile_cap or Fraction(1)


def _merged(cells: Cells, owners: Ints, buckets: Ints) -> Cells:
    """Each owner's cells as one, by adding neighbours until one is left."""
    order = np.lexsort((buckets, owners))
    cells, owners = cells[order], owners[order]
    while len(starts := run_starts(owners)) < len(owners):
        is_second = (np.arange(len(owners)) - starts[owners]) % 2 == 1
        cells.add_at(np.flatnonzero(is_second) - 1, cells[is_second])
        cells, owners = cells[~is_second], owners[~is_second]
    return cells
