"""How much of an arm's total a cap removes, or a floor adds.

That is read from cells which each lie wholly on one side of the limit. A percentile cap's buckets do. A
fixed cap and a floor apply before the fold, so the values as they were get a table of their own.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from operator import attrgetter
from typing import Literal, NamedTuple

import numpy as np

from cuped_stream.common.grouped_rows import GroupedRows
from cuped_stream.kinds.questions import Question
from cuped_stream.kinds.unit_values import unclipped_values
from cuped_stream.plan import Accumulator
from cuped_stream.reading.batch import Batch
from cuped_stream.state.keys import CellKey
from cuped_stream.state.table import Table
from cuped_stream.state.tally import Tally
from cuped_stream.stats.cells import Cells
from cuped_stream.stats.extremes import MOST_OUTLIERS

# A cap at 99% takes less than a tenth off ordinary spend.
_LEAST_SHARE = 0.2
# The buckets of the unclipped table. Stored state depends on these.
UNDER_FLOOR, WITHIN, OVER_CAP = _SIDES = range(3)

_Limit = Literal["cap", "floor"]
_Place = tuple[str, str | None, str]
"""An accumulator, a segment value and an arm."""
_Spread = list[tuple[int, float]]
"""The units and the mean of each of some cells."""


class _Change(NamedTuple):
    """What a limit does to one arm's total, overall or in a segment."""

    share: float
    question: Question
    arm: str
    units: int
    """Those on which the share rests."""


def unclipped_table(accumulator: Accumulator) -> str:
    return f"{accumulator.table}-unclipped"


def fold_unclipped(tally: Tally, batch: Batch, accumulator: Accumulator, runs: GroupedRows[CellKey]) -> None:
    """Does nothing unless the metric has a fixed cap or a floor."""
    metric = accumulator.measure.metric
    if not (metric.is_clipped and len(runs.rows)):
        return
    values = unclipped_values(batch, accumulator.measure).take(runs.rows)
    sides = np.full(len(values), WITHIN)
    if metric.floor is not None:
        sides[values < metric.floor] = UNDER_FLOOR
    if metric.fixed_cap is not None:
        sides[values > metric.fixed_cap] = OVER_CAP
    by_side = GroupedRows.of(np.arange(len(values)), runs.run_of_each_row, sides, _SIDES)
    keys = [runs.names[run].in_bucket(side) for run, side, _ in by_side]
    cells = Cells.fold(values.take(by_side.rows)[None], by_side.starts, outcomes=1)
    tally.add_table(unclipped_table(accumulator), Table(keys, cells))


class Clipping:
    """Finds the caps and floors that change much of a total."""

    def __init__(self, tally: Tally, cap_of: Callable[[Question], float | None]) -> None:
        self._tally = tally
        self._cap_of = cap_of
        self._spreads: dict[str, dict[_Place, _Spread]] = {}

    def warnings(self, questions: list[Question]) -> Iterator[tuple[str, str]]:
        """Each with its experiment. A limit gets one on its worst arm, and one on its worst segment."""
        changes: defaultdict[tuple[str, str, _Limit, bool], list[_Change]] = defaultdict(list)
        for question in questions:
            for limit, change in self._large_changes(question):
                topic = question.experiment.name, question.metric_name, limit, question.is_overall
                changes[topic].append(change)
        for (experiment, _, limit, _), alike in changes.items():
            yield experiment, self._sentence(limit, max(alike, key=attrgetter("share")))

    def _large_changes(self, question: Question) -> Iterator[tuple[_Limit, _Change]]:
        metric, accumulator = question.metric, question.accumulator
        floor, cap = metric.floor, self._cap_of(question)
        if question.is_closed or (floor is None and cap is None):
            return
        for arm in question.arm_counts.names:
            spread = self._spread(unclipped_table(accumulator), question, arm)
            if floor is not None:
                if share := _large_share(spread, lambda mean: floor - mean):
                    yield "floor", _Change(share, question, arm, _units_in(spread))
                spread = [(units, max(mean, floor)) for units, mean in spread]
            if cap is not None:
                if metric.has_percentile_cap:
                    spread = self._spread(accumulator.table, question, arm)
                if share := _large_share(spread, lambda mean: mean - cap):
                    yield "cap", _Change(share, question, arm, _units_in(spread))

    def _spread(self, table_name: str, question: Question, arm: str) -> _Spread:
        """The arm's cells, of all strata and buckets."""
        if table_name not in self._spreads:
            spreads = self._spreads[table_name] = defaultdict(list)
            if table := self._tally.tables.get(table_name):
                cells = zip(table.cells.count.tolist(), table.cells.mean[:, 0].tolist(), strict=True)
                for key, cell in zip(table.keys, cells, strict=True):
                    spreads[key.accumulator, key.segment, key.group.arm].append(cell)
        return self._spreads[table_name].get((question.accumulator.id, question.segment_value, arm), [])

    def _sentence(self, limit: _Limit, change: _Change) -> str:
        share, question, arm, units = change
        amount = f"{share:.0%}" if share <= 1 else "over 100%"
        does, loosen = (f"removes {amount} of", "Raise") if limit == "cap" else (f"adds {amount} to", "Lower")
        place = f"arm {question.arm_counts.names[arm]!r}"
        if question.segment_value is not None:
            place += f" where {question.accumulator.segment_field!r} is {question.segment_value!r}"
        # Earlier releases kept no unclipped table.
        if units < _units_in(self._spread(question.accumulator.table, question, arm)):
            place += f", among the {units:,} units for which that is known"
        return (
            f"The {limit} of metric {question.metric_name!r} {does} the total of {place}, so it may hide an "
            f"effect. {loosen} it, or add the same metric with no {limit} and compare."
        )


def _large_share(spread: _Spread, excess_of: Callable[[float], float]) -> float | None:
    """The excess over a limit as a share of the total, if it is large."""
    beyond = [(units, excess) for units, mean in spread if (excess := excess_of(mean)) > 0]
    # To hold back a bot or two is what a limit is for.
    if _units_in(beyond) <= MOST_OUTLIERS:
        return None
    total = abs(_total_of(spread))
    share = _total_of(beyond) / total if total else np.inf
    return share if share >= _LEAST_SHARE else None


def _units_in(spread: _Spread) -> int:
    return sum(units for units, _ in spread)


def _total_of(spread: _Spread) -> float:
    return sum(units * mean for units, mean in spread)
