"""What the covariates themselves show: that one is never usable, or differs between arms."""

from collections import defaultdict
from itertools import compress
from typing import NamedTuple

import numpy as np

from cuped_stream.results.questions import QuestionBatch
from cuped_stream.stats.balance import covariate_balance


class Imbalance(NamedTuple):
    """One covariate's means in an arm and in the control."""

    p_value: float
    accumulator: str
    covariate: str
    is_indicator: bool
    arm: str
    mean: float
    control_mean: float


class CovariateChecks:
    """For each experiment, the covariates that are never usable and the one that is least balanced."""

    def __init__(self) -> None:
        self.unusable: defaultdict[str, set[str]] = defaultdict(set)
        self.worst: dict[str, Imbalance] = {}
        """The covariate and arm that differ most surely."""
        self.tested: defaultdict[str, set[tuple[str, bool]]] = defaultdict(set)

    def examine(self, group: QuestionBatch) -> None:
        overall = [
            index
            for index, question in enumerate(group.questions)
            if question.segment_value is None and not question.is_closed
        ]
        width = group.cells.covariate_count
        if not width or not overall:
            return
        cells = group.cells
        absent = (cells.observed.sum(axis=(1, 2)) == 0) & (cells.count.sum(axis=(1, 2))[:, None] > 0)
        means, control_means, p_values = covariate_balance(cells, group.design)
        tested = (~np.isnan(p_values)).max(axis=1).tolist()
        p_values = np.nan_to_num(p_values, nan=2).reshape(len(means), -1)
        for index, place, never in zip(
            overall, p_values.argmin(axis=1)[overall].tolist(), absent[overall].tolist(), strict=True
        ):
            question = group.questions[index]
            name, measure = question.experiment.name, question.accumulator.measure
            if any(never):
                self.unusable[name].update(own.column for own in compress(measure.covariates, never))
            if not any(tested[index]):
                continue
            self.tested[name].update(compress(measure.adjusters, tested[index]))
            p_value = p_values.item(index, place)
            if name not in self.worst or (p_value, question.accumulator.id) < self.worst[name][:2]:
                arm, column = divmod(place, 2 * width)
                covariate, is_indicator = measure.adjusters[column]
                self.worst[name] = Imbalance(
                    p_value=p_value,
                    accumulator=question.accumulator.id,
                    covariate=covariate,
                    is_indicator=is_indicator,
                    arm=list(question.arm_counts.names.values())[arm + 1],
                    mean=means.item(index, arm, column),
                    control_mean=control_means.item(index, arm, column),
                )
