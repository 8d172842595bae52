"""What the covariates themselves show: that one is never usable, or differs between arms."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from cuped_stream.monitor.questions import Group
from cuped_stream.stats.balance import covariate_balance


class Imbalance(NamedTuple):
    p_value: float
    piece: str
    covariate: str
    is_indicator: bool
    arm: str
    mean: float
    control_mean: float


class CovariateChecks:
    """By experiment."""

    def __init__(self) -> None:
        self.unusable: defaultdict[str, dict[str, None]] = defaultdict(dict)
        self.worst: defaultdict[str, list[Imbalance]] = defaultdict(list)
        """For each metric, the covariate and arm that differ most surely."""
        self.tested: defaultdict[str, set[tuple[str, bool]]] = defaultdict(set)

    def examine(self, group: Group) -> None:
        overall = [index for index, question in enumerate(group.questions) if question.segment_value is None]
        width = group.cells.covariate_count
        if not width or not overall:
            return
        cells = group.cells
        absent = (cells.observed.sum(axis=1) == 0) & (cells.count.sum(axis=1, keepdims=True) > 0)
        means, p_values = covariate_balance(cells, group.design)
        tested = (~np.isnan(p_values)).max(axis=1).tolist()
        p_values = np.nan_to_num(p_values, nan=2).reshape(len(means), -1)
        for index, place, never in zip(
            overall, p_values.argmin(axis=1)[overall].tolist(), absent[overall].tolist(), strict=True
        ):
            question = group.questions[index]
            name, covariates = question.experiment.name, question.piece.measure.covariates
            if any(never):
                self.unusable[name] |= {
                    c.column: None for c, is_absent in zip(covariates, never, strict=True) if is_absent
                }
            if not any(tested[index]):
                continue
            self.tested[name].update(
                (covariates[column % width].title, column >= width)
                for column, was in enumerate(tested[index])
                if was
            )
            arm, column = divmod(place, 2 * width)
            self.worst[name].append(
                Imbalance(
                    p_value=float(p_values[index, place]),
                    piece=question.piece.id,
                    covariate=covariates[column % width].title,
                    is_indicator=column >= width,
                    arm=list(question.lineup.names.values())[arm + 1],
                    mean=float(means[index, arm + 1, column]),
                    control_mean=float(means[index, 0, column]),
                )
            )
