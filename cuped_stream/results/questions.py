"""Every comparison that a tally can answer, gathered into groups that the estimators take in one call."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from cuped_stream import limits
from cuped_stream.common.arrays import Floats
from cuped_stream.config.metric import Metric
from cuped_stream.errors import FormatError
from cuped_stream.plan import Accumulator, ExperimentPlan
from cuped_stream.results.arms import ArmCounts
from cuped_stream.state.tally import CellKey, Count, Table, Tally
from cuped_stream.stats.cells import Cells
from cuped_stream.stats.estimators import Method
from cuped_stream.stats.inference import Design

_FLOATS_AT_ONCE = 1 << 21


class Question(NamedTuple):
    """All arms against the control, on one metric, overall or in one segment."""

    experiment: ExperimentPlan
    arm_counts: ArmCounts
    metric: str
    settings: Metric
    accumulator: Accumulator
    segment_value: str | None
    is_closed: bool = False
    """Whether it is only about the units whose window has ended."""

    @property
    def table(self) -> str:
        return self.accumulator.closed_table if self.is_closed else self.accumulator.table

    @property
    def keys(self) -> Iterator[CellKey]:
        """Those of its cells, stratum by stratum."""
        return ((self.accumulator.id, self.segment_value, group) for group in self.arm_counts.groups)


TableOf = Callable[[Question], Table | None]


@dataclass(frozen=True)
class QuestionBatch:
    """Questions of one shape, whose moments the estimators take in one call."""

    questions: list[Question]
    method: Method
    cells: Cells
    """The axes are question, stratum and arm."""

    def column(self, values: Iterable[float]) -> Floats:
        """One value for each question, ready to broadcast over its arms."""
        return np.fromiter(values, float, len(self.questions))[:, None]

    def setting(self, key: str) -> Floats:
        return self.column(map(attrgetter(f"experiment.settings.{key}"), self.questions))

    @cached_property
    def design(self) -> Design:
        return Design(*map(self.setting, Design._fields))


def method_of(experiment: ExperimentPlan) -> Method:
    return Method(*(getattr(experiment.settings, key) for key in Method._fields))


def segment_values(tally: Tally, accumulator: Accumulator) -> list[str]:
    seen = tally.counted(accumulator.id, Count.SEGMENT)
    return sorted(sorted(seen, key=lambda value: (-seen[value], value))[: limits.SEGMENT_VALUES])


def ask(
    experiment: ExperimentPlan, metrics: Mapping[str, Metric], tally: Tally, arm_counts: ArmCounts
) -> list[Question]:
    """In the order in which their records are listed."""
    if len(arm_counts.names) < 2:
        return []
    questions = [
        Question(experiment, arm_counts, metric, metrics[metric], accumulator, value)
        for (metric, field), accumulator in sorted(
            experiment.accumulators.items(), key=lambda item: item[0][1] is not None
        )
        for value in ([None] if field is None else segment_values(tally, accumulator))
    ]
    # State from a release without the clock cannot say which of its windows have ended.
    if tally.total(experiment.counts_id, Count.CLOCKED) < tally.total(experiment.counts_id, Count.UNITS):
        return questions
    return questions + [own._replace(is_closed=True) for own in questions if own.settings.window]


def gather(questions: list[Question], table_of: TableOf) -> Iterator[QuestionBatch]:
    """Those about means. Quantiles are answered one by one."""
    alike: dict[tuple[Method, int, int, int, int, int], list[Question]] = defaultdict(list)
    experiments = {q.experiment.name: q.experiment for q in questions}
    method_by_name = {name: method_of(experiment) for name, experiment in experiments.items()}
    for question in (own for own in questions if not own.settings.quantile):
        measure, arms = question.accumulator.measure, len(question.arm_counts.names)
        shape = (
            len(question.arm_counts.strata),
            arms,
            len(measure.outcomes),
            len(measure.covariates),
            measure.order,
        )
        alike[method_by_name[question.experiment.name], *shape].append(question)
    for (method, strata, arms, outcomes, covariates, order), members in alike.items():
        members.sort(key=_source)
        step = max(1, _FLOATS_AT_ONCE // (strata * arms * (outcomes + 2 * covariates) ** order))
        for start in range(0, len(members), step):
            part = members[start : start + step]
            cells = Cells.empty((len(part), strata * arms), outcomes, covariates, order)
            _fill(cells, part, table_of)
            yield QuestionBatch(part, method, cells.reshape(len(part), strata, arms))


def _source(question: Question) -> tuple[str, str]:
    return question.table, str(question.settings.cap)


def _fill(cells: Cells, questions: list[Question], table_of: TableOf) -> None:
    for _, run in groupby(enumerate(questions), key=lambda item: _source(item[1])):
        members = list(run)
        if (table := table_of(members[0][1])) is None:
            continue
        if table.shape != (cells.outcomes, cells.order, cells.mean.shape[-1]):
            raise FormatError("A shard's columns do not fit the metric that it names. Fold it again.")
        rows = table.rows_of(key for _, question in members for key in question.keys)
        found = np.flatnonzero(rows >= 0)
        question, group = np.divmod(found, cells.count.shape[1])
        cells[question + members[0][0], group] = table.cells[rows[found]]
