"""What a decision reads of one comparison."""

from typing import NamedTuple

from cuped_stream.config.experiment import Experiment
from cuped_stream.config.metric import Metric
from cuped_stream.records import Bounds, Closed, Comparison, Estimate, Verdict

# State that has not met the watermark yet cannot say which windows have ended.
_NONE_CLOSED = Closed(0, 0, None, None, "undecided")


class Reading(NamedTuple):
    """One arm on one metric, over the units whose value is final."""

    comparison: Comparison
    metric: Metric
    final: Comparison | Closed
    interval: Bounds | None
    """Of the lift, and of the kind that the experiment's `inference` allows."""

    @classmethod
    def of(cls, comparison: Comparison, metric: Metric, settings: Experiment) -> "Reading":
        final = (comparison.closed or _NONE_CLOSED) if metric.window else comparison
        if settings.takes_one_look:
            return cls(comparison, metric, final, final.one_look.lift_ci if final.one_look else None)
        return cls(comparison, metric, final, final.lift.anytime_ci if final.lift else None)

    @property
    def verdict(self) -> Verdict:
        return self.final.verdict

    @property
    def lift(self) -> Estimate | None:
        return self.final.lift

    @property
    def margin(self) -> float:
        return self.metric.guardrail or 0

    @property
    def gains(self) -> list[float]:
        """The interval's ends, the worse one first, with a gain above zero whichever way is better."""
        return sorted(self.metric.direction * bound for bound in self.interval or ())

    @property
    def is_cleared(self) -> bool:
        return self.interval is not None and self.gains[0] > -self.margin

    def rules_out(self, target_lift: float) -> bool:
        """In both directions: an arm that may be far worse must not pass for one that makes no difference."""
        return self.interval is not None and max(map(abs, self.interval)) < target_lift
