"""Gathering questions into batches, so that the estimators run once for many."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import NamedTuple

import numpy as np

from cuped_stream.common.arrays import Floats
from cuped_stream.errors import FormatError
from cuped_stream.kinds.questions import Question
from cuped_stream.plan import ExperimentPlan
from cuped_stream.state.table import COLUMNS_DO_NOT_FIT, Table
from cuped_stream.stats.cells import Cells
from cuped_stream.stats.estimators import Method
from cuped_stream.stats.inference import Design

_FLOATS_AT_ONCE = 1 << 21

TableOf = Callable[[Question], Table | None]
"""Finds the table that holds a question's cells, if any rows have been folded for it."""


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
        """A column with this setting of each question's experiment."""
        return self.column(getattr(question.experiment.settings, key) for question in self.questions)

    @cached_property
    def design(self) -> Design:
        return Design(**{key: self.setting(key) for key in Design._fields})


class _Shape(NamedTuple):
    strata: int
    arms: int
    outcomes: int
    covariates: int
    order: int


def method_of(experiment: ExperimentPlan) -> Method:
    return Method(**{key: getattr(experiment.settings, key) for key in Method._fields})


def batches_of(questions: list[Question], table_of: TableOf) -> Iterator[QuestionBatch]:
    experiments = {question.experiment.name: question.experiment for question in questions}
    methods = {name: method_of(experiment) for name, experiment in experiments.items()}
    alike: dict[tuple[Method, _Shape], list[Question]] = defaultdict(list)
    for question in questions:
        alike[methods[question.experiment.name], _shape_of(question)].append(question)
    for (method, shape), members in alike.items():
        members.sort(key=_source)
        # Each covariate has a second column, which says whether it is missing.
        floats_in_a_cell = (shape.outcomes + 2 * shape.covariates) ** shape.order
        at_once = max(1, _FLOATS_AT_ONCE // (shape.strata * shape.arms * floats_in_a_cell))
        for start in range(0, len(members), at_once):
            batch = members[start : start + at_once]
            yield QuestionBatch(batch, method, _cells_of(batch, shape, table_of))


def _shape_of(question: Question) -> _Shape:
    counts, measure = question.arm_counts, question.accumulator.measure
    return _Shape(
        len(counts.strata), len(counts.names), len(measure.outcomes), len(measure.covariates), measure.order
    )


def _source(question: Question) -> tuple[str, str]:
    """Questions that agree in this read the same table. Two metrics may cap the same cells differently."""
    return question.table_name, question.metric_name


def _cells_of(questions: list[Question], shape: _Shape, table_of: TableOf) -> Cells:
    """A group that has no cell in its table gets an empty one."""
    group_count = shape.strata * shape.arms
    cells = Cells.empty((len(questions), group_count), shape.outcomes, shape.covariates, shape.order)
    done = 0
    for _, run in groupby(questions, key=_source):
        neighbours = list(run)
        if (table := table_of(neighbours[0])) is not None:
            if table.shape != (cells.outcomes, cells.order, cells.mean.shape[-1]):
                raise FormatError(COLUMNS_DO_NOT_FIT)
            rows = table.rows_of(key for question in neighbours for key in question.keys)
            found = np.flatnonzero(rows >= 0)
            question_indices, group_indices = np.divmod(found, group_count)
            cells[done + question_indices, group_indices] = table.cells[rows[found]]
        done += len(neighbours)
    return cells.reshape(len(questions), shape.strata, shape.arms)
