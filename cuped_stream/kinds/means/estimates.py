"""Running the estimators on batches of questions, and turning their arrays into plain values."""

import math
from typing import Any

import numpy as np

from cuped_stream.common.arrays import Floats
from cuped_stream.common.clock import SECOND
from cuped_stream.kinds.means.batches import QuestionBatch, TableOf, batches_of
from cuped_stream.kinds.protocol import Estimates
from cuped_stream.kinds.questions import ArmEstimate, Question
from cuped_stream.records import Estimate, Forecast, OneLook, Outlook, Unadjusted, Variance
from cuped_stream.state.tally import Span, Tally
from cuped_stream.stats.estimators import Method
from cuped_stream.stats.forecast import detectable_lift, growth_needed
from cuped_stream.stats.inference import REASONS, Inference, Intervals, infer
from cuped_stream.stats.strata import estimate_in_strata

_MOST_UNITS = 1e15


def estimate_means(questions: list[Question], table_of: TableOf, tally: Tally, estimates: Estimates) -> None:
    for batch in batches_of(questions, table_of):
        estimates.covariates.examine(batch.questions, batch.cells, batch.design)
        # Whatever overflows ends as a reason or a null.
        with np.errstate(all="ignore"):
            arm_estimates = _BatchEstimates(batch, tally).all()
        arm_count = len(arm_estimates) // len(batch.questions)
        for index, question in enumerate(batch.questions):
            estimates.by_question[question] = arm_estimates[index * arm_count : (index + 1) * arm_count]


class _BatchEstimates:
    """Arrays here have a row for each question and a column for each treated arm.

    Lists have the same entries row after row, because NumPy is slow to hand over one number at a time.
    """

    def __init__(self, batch: QuestionBatch, tally: Tally) -> None:
        self._batch = batch
        self._tally = tally
        self._arm_count = batch.cells.count.shape[2] - 1
        contrast = estimate_in_strata(batch.cells, batch.method, batch.setting("sampling_fraction"))
        self._adjusted = infer(contrast, batch.design)
        self._raw = infer(estimate_in_strata(batch.cells, Method("unadjusted")), batch.design)
        # Uncentered means are all off by one constant, so only their differences can be used.
        self._is_shifted = batch.method.means == "uncentered"

    def all(self) -> list[ArmEstimate]:
        adjusted, raw, contrast = self._adjusted, self._raw, self._adjusted.contrast
        effects = self._estimates(adjusted.effect)
        lifts = [None] * len(effects) if self._is_shifted else self._estimates(adjusted.lift)
        raw_lifts = self._estimates(raw.lift)
        raw_means, raw_control_means = self._raw_means()
        means, control_means = contrast.shown_means
        reductions = 1 - (adjusted.effect.std_error / raw.effect.std_error) ** 2
        fields: dict[str, list[Any]] = {
            "reason": [REASONS[code] for code in self._flat(adjusted.reason)],
            "units": self._flat(contrast.units.astype(np.int64)),
            "control_units": self._flat(contrast.control_units.astype(np.int64)),
            "raw_mean": self._finite(raw_means),
            "raw_control_mean": self._finite(raw_control_means),
            "mean": self._flat(means),
            "control_mean": self._flat(control_means),
            "effect": effects,
            "lift": lifts,
            "p_value": self._flat(adjusted.p_value),
            "anytime_p_value": self._flat(adjusted.anytime_p_value),
            "harm_p_value": self._flat(self._harm_p_values()),
            "one_look": self._one_looks(lifts),
            # An arm's mean is the effect plus the control's mean.
            "mean_std_error": self._errors_of_means(contrast.covariance.of_effect_less(-1)),
            "control_mean_std_error": self._errors_of_means(contrast.covariance.control),
            "variance": self._variances(),
            "variance_reduction": self._finite(np.where(raw.reason == 0, reductions, np.nan)),
            "unadjusted": self._unadjusted(raw_lifts),
            "forecast": self._forecasts(lifts, raw_lifts),
            "cap": [None] * len(effects),
            "capped_share": [None] * len(effects),
        }
        return list(map(ArmEstimate, *(fields[name] for name in ArmEstimate._fields)))

    def _raw_means(self) -> tuple[Floats, Floats]:
        """Those of the treated arms and of the control. NaN with no units, or with a denominator of 0."""
        cells, raw = self._batch.cells, self._raw.contrast
        is_defined = (cells.outcomes == 1) | (cells.mean[..., cells.outcomes - 1] != 0).any(axis=1)
        return (
            np.where(is_defined[:, 1:] & (raw.units > 0), raw.mean, np.nan),
            np.where(is_defined[:, :1] & (raw.control_units > 0), raw.control_mean, np.nan),
        )

    def _errors_of_means(self, variances: Floats) -> list[float | None]:
        return self._finite(np.where(self._is_shifted, np.nan, np.sqrt(np.maximum(variances, 0))))

    def _variances(self) -> list[Variance]:
        contrast = self._adjusted.contrast
        terms = map(self._flat, (contrast.residual, contrast.multi_arm, contrast.two_stage))
        return [
            Variance(residual=residual, multi_arm=multi_arm, two_stage=two_stage)
            for residual, multi_arm, two_stage in zip(*terms, strict=True)
        ]

    def _unadjusted(self, raw_lifts: list[Estimate | None]) -> list[Unadjusted | None]:
        reasons, effects = self._flat(self._raw.reason), self._estimates(self._raw.effect)
        return [
            Unadjusted(effect, lift) if reason == 0 and effect else None
            for reason, effect, lift in zip(reasons, effects, raw_lifts, strict=True)
        ]

    def _harm_p_values(self) -> Floats:
        metrics = [question.metric for question in self._batch.questions]
        direction = self._batch.column(metric.direction for metric in metrics)
        margin = self._batch.column(metric.guardrail or 0 for metric in metrics)
        return self._adjusted.harm_p_value(-direction * margin, direction)

    def _one_looks(self, lifts: list[Any]) -> list[OneLook | None]:
        one_looks: list[OneLook | None] = [None] * len(lifts)
        if not any(is_wanted := self._flat(self._batch.design.takes_one_look)):
            return one_looks
        p_values, lows, highs = map(self._flat, self._adjusted.one_look())
        for index, (p_value, low, high) in enumerate(zip(p_values, lows, highs, strict=True)):
            if is_wanted[index]:
                has_interval = lifts[index] and math.isfinite(low + high)
                one_looks[index] = OneLook(p_value, p_value, (low, high) if has_interval else None)
        return one_looks

    def _forecasts(self, lifts: list[Any], raw_lifts: list[Any]) -> list[Forecast | None]:
        """Segments have none."""
        questions = self._batch.questions
        targets = [question.experiment.settings.target_lift for question in questions]
        outlooks, raw_outlooks = self._outlooks(self._adjusted, targets), self._outlooks(self._raw, targets)
        forecasts: list[Forecast | None] = [None] * len(lifts)
        for index, lift in enumerate(lifts):
            row = index // self._arm_count
            if lift and questions[row].segment_value is None:
                raw_outlook = raw_outlooks[index] if raw_lifts[index] else None
                forecasts[index] = Forecast(targets[row], outlooks[index], raw_outlook)
        return forecasts

    def _outlooks(self, inference: Inference, targets: list[float | None]) -> list[Outlook]:
        """The lift that can be detected now, and the further units and seconds that the target needs."""
        batch, questions = self._batch, self._batch.questions
        # Holm's first step, which the best of an experiment's comparisons must pass.
        metric_counts = batch.column(len(question.experiment.metrics) for question in questions)
        level = inference.design.alpha / (metric_counts * self._arm_count)
        detectable = self._flat(detectable_lift(inference, level))
        if not any(targets):
            return [Outlook(lift, None, None) for lift in detectable]
        growth = growth_needed(inference, level, batch.column(target or np.nan for target in targets)) - 1
        units_so_far = batch.column(sum(question.arm_counts.units.values()) for question in questions)
        seconds_so_far = batch.column(map(self._seconds_so_far, questions))
        units = np.ceil(growth * units_so_far)
        units[units > _MOST_UNITS] = np.nan
        seconds = np.where(np.isnan(units), np.nan, np.ceil(growth * seconds_so_far))
        whole_units = [None if number is None else int(number) for number in self._finite(units)]
        return list(map(Outlook, detectable, whole_units, self._finite(seconds)))

    def _seconds_so_far(self, question: Question) -> float:
        """For how long units have been entering, or NaN if their times do not say."""
        first, last = self._tally.spans.get((question.experiment.counts_id, Span.ENROLMENT), (0, 0))
        return math.nan if first == last else (last - first) / SECOND

    def _estimates(self, intervals: Intervals) -> list[Estimate | None]:
        # A sum is finite only if all its terms are.
        exists = np.isfinite(intervals.estimate + intervals.std_error + intervals.low + intervals.high)
        is_bounded = np.isfinite(intervals.anytime_low + intervals.anytime_high)
        values, errors = self._flat(intervals.estimate), self._flat(intervals.std_error)
        fixed = zip(self._flat(intervals.low), self._flat(intervals.high), strict=True)
        anytime = zip(self._flat(intervals.anytime_low), self._flat(intervals.anytime_high), strict=True)
        return [
            Estimate(value, error, ci, anytime_ci if has_bounds else None) if is_there else None
            for is_there, has_bounds, value, error, ci, anytime_ci in zip(
                self._flat(exists), self._flat(is_bounded), values, errors, fixed, anytime, strict=True
            )
        ]

    def _finite(self, values: Floats) -> list[float | None]:
        return [value if math.isfinite(value) else None for value in self._flat(values)]

    def _flat(self, values: Any) -> list[Any]:
        shape = (len(self._batch.questions), self._arm_count)
        flat: list[Any] = np.broadcast_to(values, shape).ravel().tolist()
        return flat
