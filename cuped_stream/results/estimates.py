"""Running the estimators on a group of questions, and turning their arrays into plain values."""

import math
from collections.abc import Iterator
from itertools import starmap
from typing import Any, NamedTuple

import numpy as np

from cuped_stream.common.arrays import Floats
from cuped_stream.common.clock import SECOND
from cuped_stream.records import Estimate, Forecast, OneLook, Outlook, Unadjusted, Variance
from cuped_stream.results.questions import Question, QuestionBatch
from cuped_stream.state.tally import Span, Tally
from cuped_stream.stats.estimators import Contrast, Method
from cuped_stream.stats.forecast import detectable_lift, growth_needed
from cuped_stream.stats.inference import REASONS, Inference, Intervals, infer
from cuped_stream.stats.strata import estimate_in_strata

_MOST_UNITS = 1e15


class ArmEstimate(NamedTuple):
    """One arm against the control. What follows `raw_control_mean` holds only where `reason` is None."""

    reason: str | None
    units: int
    control_units: int
    raw_mean: float | None
    raw_control_mean: float | None
    mean: float
    control_mean: float
    mean_std_error: float | None
    control_mean_std_error: float | None
    effect: Estimate
    lift: Estimate | None
    p_value: float
    anytime_p_value: float
    harm_p_value: float
    variance: Variance | None
    variance_reduction: float | None
    unadjusted: Unadjusted | None
    forecast: Forecast | None
    one_look: OneLook | None = None
    """Under `inference = "fixed"`. Its p-value has not been corrected yet."""
    cap: float | None = None
    capped_share: float | None = None


def answer(group: QuestionBatch, tally: Tally) -> Iterator[tuple[Question, list[ArmEstimate]]]:
    # Whatever overflows ends as a reason or a null.
    with np.errstate(all="ignore"):
        answers = _Answers(group, tally).all()
    arms = group.cells.count.shape[2] - 1
    for index, question in enumerate(group.questions):
        yield question, answers[index * arms : (index + 1) * arms]


class _Answers:
    def __init__(self, group: QuestionBatch, tally: Tally) -> None:
        self._group, self._tally = group, tally
        self._shape = group.cells.count[:, 0, 1:].shape
        design = group.design
        self._adjusted = infer(
            estimate_in_strata(group.cells, group.method, group.setting("sampling_fraction")), design
        )
        self._raw = infer(estimate_in_strata(group.cells, Method("unadjusted")), design)
        self._is_shifted = group.method.means == "uncentered"

    def all(self) -> list[ArmEstimate]:
        adjusted, raw, contrast = self._adjusted, self._raw, self._adjusted.contrast
        raw_is_ok = self._flat(raw.reason == 0)
        lifts = [None] * len(raw_is_ok) if self._is_shifted else self._estimates(adjusted.lift)
        raw_lifts = self._estimates(raw.lift)
        unadjusted = [
            Unadjusted(effect, lift) if is_ok and effect else None
            for is_ok, effect, lift in zip(raw_is_ok, self._estimates(raw.effect), raw_lifts, strict=True)
        ]
        terms = map(self._flat, (contrast.residual, contrast.multi_arm, contrast.two_stage))
        reduction = np.where(
            raw.reason == 0, 1 - (adjusted.effect.std_error / raw.effect.std_error) ** 2, np.nan
        )
        columns = (
            [REASONS[code] for code in self._flat(adjusted.reason)],
            self._flat(contrast.units.astype(np.int64)),
            self._flat(contrast.control_units.astype(np.int64)),
            *self._raw_means(raw.contrast),
            *map(self._flat, contrast.shown_means),
            *self._mean_errors(contrast),
            self._estimates(adjusted.effect),
            lifts,
            self._flat(adjusted.p_value),
            self._flat(adjusted.anytime_p_value),
            self._flat(self._harm_p_values()),
            list(map(Variance, *terms)),
            self._finite(reduction),
            unadjusted,
            self._forecasts(lifts, raw_lifts),
            self._one_looks(lifts),
        )
        return list(starmap(ArmEstimate, zip(*columns, strict=True)))

    def _raw_means(self, raw: Contrast) -> Iterator[list[float | None]]:
        cells = self._group.cells
        defined = (cells.outcomes == 1) | (cells.mean[..., cells.outcomes - 1] != 0).any(axis=1)
        yield self._finite(np.where(defined[:, 1:] & (raw.units > 0), raw.mean, np.nan))
        yield self._finite(np.where(defined[:, :1] & (raw.control_units > 0), raw.control_mean, np.nan))

    def _mean_errors(self, contrast: Contrast) -> Iterator[list[float | None]]:
        for variance in (contrast.covariance.of_effect_less(-1), contrast.covariance.control):
            yield self._finite(np.where(self._is_shifted, np.nan, np.sqrt(np.maximum(variance, 0))))

    def _harm_p_values(self) -> Floats:
        metrics = [question.settings for question in self._group.questions]
        direction = self._group.column(1 if metric.better == "higher" else -1 for metric in metrics)
        margin = self._group.column(metric.guardrail or 0 for metric in metrics)
        return self._adjusted.harm_p_value(-direction * margin, direction)

    def _one_looks(self, lifts: list[Any]) -> list[OneLook | None]:
        if not any(wanted := self._flat(self._group.design.takes_one_look)):
            return [None] * len(lifts)
        return [
            OneLook(p_value, p_value, (low, high) if lift and math.isfinite(low + high) else None)
            if is_wanted
            else None
            for is_wanted, lift, p_value, low, high in zip(
                wanted, lifts, *map(self._flat, self._adjusted.one_look()), strict=True
            )
        ]

    def _forecasts(self, lifts: list[Any], raw_lifts: list[Any]) -> list[Forecast | None]:
        questions = self._group.questions
        targets = [question.experiment.settings.target_lift for question in questions]
        outlooks = zip(
            self._outlooks(self._adjusted, targets), self._outlooks(self._raw, targets), strict=True
        )
        arms = self._shape[1]
        return [
            Forecast(targets[index // arms], adjusted, raw if raw_lifts[index] else None)
            if lifts[index] and questions[index // arms].segment_value is None
            else None
            for index, (adjusted, raw) in enumerate(outlooks)
        ]

    def _outlooks(self, inference: Inference, targets: list[float | None]) -> list[Outlook]:
        group = self._group
        # Holm's first step, which the best of an experiment's comparisons must pass.
        level = inference.design.alpha / (
            group.column(len(q.experiment.metrics) for q in group.questions) * self._shape[1]
        )
        detectable = self._flat(detectable_lift(inference, level))
        if not any(targets):
            return [Outlook(lift, None, None) for lift in detectable]
        more = growth_needed(inference, level, group.column(target or np.nan for target in targets)) - 1
        units = np.ceil(more * group.column(sum(q.arm_counts.units.values()) for q in group.questions))
        units[units > _MOST_UNITS] = np.nan
        seconds = np.where(
            np.isnan(units), np.nan, more * group.column(map(self._seconds_so_far, group.questions))
        )
        whole_units = [None if number is None else int(number) for number in self._finite(units)]
        return list(map(Outlook, detectable, whole_units, self._finite(np.ceil(seconds))))

    def _seconds_so_far(self, question: Question) -> float:
        first, last = self._tally.spans.get((question.experiment.counts_id, Span.ENROLMENT), (0, 0))
        return (last - first) / SECOND or math.nan

    def _estimates(self, intervals: Intervals) -> list[Estimate | None]:
        exists = self._flat(
            np.isfinite(intervals.estimate + intervals.std_error + intervals.low + intervals.high)
        )
        bounded = self._flat(np.isfinite(intervals.anytime_low + intervals.anytime_high))
        return [
            Estimate(value, error, (low, high), (anytime_low, anytime_high) if has_bounds else None)
            if is_there
            else None
            for is_there, has_bounds, value, error, low, high, anytime_low, anytime_high in zip(
                exists, bounded, *map(self._flat, intervals), strict=True
            )
        ]

    def _finite(self, values: Floats) -> list[float | None]:
        return [value if math.isfinite(value) else None for value in self._flat(values)]

    def _flat(self, values: Any) -> list[Any]:
        flat: list[Any] = np.broadcast_to(values, self._shape).ravel().tolist()
        return flat
