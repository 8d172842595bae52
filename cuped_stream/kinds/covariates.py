"""What the covariates themselves show: that one is never usable, or differs between arms."""

from collections import defaultdict
from itertools import compress
from typing import NamedTuple

import numpy as np

from cuped_stream.kinds.questions import Question
from cuped_stream.stats.balance import covariate_balance
from cuped_stream.stats.cells import Cells
from cuped_stream.stats.inference import Design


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
        """The columns whose balance could be tested, as `Measure.adjusters` names them."""

    def examine(self, questions: list[Question], cells: Cells, design: Design) -> None:
        """The axes of `cells` are question, stratum and arm. Only the overall questions are looked at."""
        overall = [index for index, question in enumerate(questions) if question.is_overall]
        if not (cells.covariate_count and overall):
            return
        has_units = cells.count.sum(axis=(1, 2))[:, None] > 0
        never_seen = (has_units & (cells.observed.sum(axis=(1, 2)) == 0)).tolist()
        # The axes of these are question, treated arm and column.
        means, control_means, p_values = covariate_balance(cells, design)
        is_tested = (~np.isnan(p_values)).max(axis=1).tolist()
        p_values = np.nan_to_num(p_values, nan=np.inf)
        least_balanced = p_values.reshape(len(questions), -1).argmin(axis=1).tolist()
        for index in overall:
            question = questions[index]
            name, measure = question.experiment.name, question.accumulator.measure
            if any(never_seen[index]):
                unusable = compress(measure.covariates, never_seen[index])
                self.unusable[name].update(covariate.column for covariate in unusable)
            if not any(is_tested[index]):
                continue
            self.tested[name].update(compress(measure.adjusters, is_tested[index]))
            arm, column = divmod(least_balanced[index], len(measure.adjusters))
            p_value = p_values.item(index, arm, column)
            worst = self.worst.get(name)
            # The id breaks ties, so that the order of the questions does not matter.
            if worst is None or (p_value, question.accumulator.id) < (worst.p_value, worst.accumulator):
                covariate, is_indicator = measure.adjusters[column]
                self.worst[name] = Imbalance(
                    p_value=p_value,
                    accumulator=question.accumulator.id,
                    covariate=covariate,
                    is_indicator=is_indicator,
                    arm=question.arm_counts.treated_arms[arm],
                    mean=means.item(index, arm, column),
                    control_mean=control_means.item(index, arm, column),
                )
