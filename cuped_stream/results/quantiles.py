"""Answering the questions about quantiles."""

import math
from collections.abc import Iterator

import numpy as np

from cuped_stream.common.arrays import Floats, Ints, ranges
from cuped_stream.errors import FormatError
from cuped_stream.records import Estimate, OneLook
from cuped_stream.results.estimates import ArmEstimate
from cuped_stream.results.questions import Question
from cuped_stream.state.strata import UNITS_BUCKET
from cuped_stream.state.tally import Table, Tally
from cuped_stream.stats.cells import Cells
from cuped_stream.stats.histograms import BUCKETS
from cuped_stream.stats.inference import REASONS, Design, Intervals
from cuped_stream.stats.quantiles import QuantileContrast, Sums


def answer_quantiles(questions: list[Question], tally: Tally) -> Iterator[tuple[Question, list[ArmEstimate]]]:
    tables: dict[str, _Counts] = {}
    for question in questions:
        if level := question.settings.quantile:
            if question.table not in tables:
                tables[question.table] = _Counts(tally.tables.get(question.table))
            settings = question.experiment.settings
            design = Design(settings.alpha, settings.planned_units, settings.min_units)
            with np.errstate(all="ignore"):
                answers = _answers(
                    question, QuantileContrast(*tables[question.table].of(question), level, design)
                )
            yield question, answers


class _Counts:
    """A table of counts on the grid, with each group's rows at hand."""

    def __init__(self, table: Table | None) -> None:
        table = table or Table([], Cells.empty((0,), 2, 0))
        self._places, owners, self._buckets = table.by_bucket()
        if table.shape != (2, 2, 2) or ((self._buckets < UNITS_BUCKET) | (self._buckets >= BUCKETS)).any():
            raise FormatError("A shard's columns do not fit the metric that it names. Fold it again.")
        self._cells, self._order = table.cells, np.argsort(owners)
        self._sizes = np.bincount(owners, minlength=len(self._places) + 1)
        self._starts = np.cumsum(self._sizes) - self._sizes

    def of(self, question: Question) -> tuple[Ints, Sums, Floats]:
        places = np.array([self._places.get(key, -1) for key in question.keys])
        rows = self._order[ranges(self._starts[places], self._sizes[places])]
        groups, cells = np.arange(len(places)).repeat(self._sizes[places]), self._cells[rows]
        buckets = np.union1d(self._buckets[rows], [UNITS_BUCKET, BUCKETS // 2])
        sums = np.zeros((3, len(places), len(buckets)))
        # The sums are whole numbers, so rounding them undoes whatever the order of merging did.
        sums[:, groups, buckets.searchsorted(self._buckets[rows])] = np.rint(
            [cells.count, *(cells.mean.T * cells.count)]
        )
        sums = sums.reshape(3, 1, len(question.arm_counts.strata), -1, len(buckets))
        return buckets[1:], Sums(*sums[..., 1:]), sums[0, ..., 0]


def _answers(question: Question, found: QuantileContrast) -> list[ArmEstimate]:
    metric, answers = question.settings, []
    harm = found.harm_p_value(metric.guardrail or 0, 1 if metric.better == "higher" else -1)
    for arm in range(found.units.shape[1]):
        units, control_units = int(found.units[0, arm]), int(found.control_units[0, arm])
        mean, control_mean = float(found.quantile[0, arm]), float(found.control_quantile[0, arm])
        effect, lift = _estimate(found.effect, arm), _estimate(found.lift, arm)
        p_value = float(found.guarded_p_value[0, arm])
        answers.append(
            ArmEstimate(
                reason=REASONS[found.reason[0, arm]],
                units=units,
                control_units=control_units,
                raw_mean=mean if units else None,
                raw_control_mean=control_mean if control_units else None,
                mean=mean,
                control_mean=control_mean,
                mean_std_error=None,
                control_mean_std_error=None,
                effect=effect,
                lift=lift if math.isfinite(lift.estimate) else None,
                p_value=float(found.p_value[0, arm]),
                anytime_p_value=float(found.anytime_p_value[0, arm]),
                harm_p_value=float(harm[0, arm]),
                variance=None,
                variance_reduction=None,
                unadjusted=None,
                forecast=None,
                one_look=OneLook(p_value, p_value, lift.ci if math.isfinite(lift.estimate) else None)
                if question.experiment.settings.takes_one_look
                else None,
            )
        )
    return answers


def _estimate(intervals: Intervals, arm: int) -> Estimate:
    estimate, error, low, high, *anytime = (float(own[0, arm]) for own in intervals)
    return Estimate(
        estimate, error, (low, high), (anytime[0], anytime[1]) if math.isfinite(sum(anytime)) else None
    )
