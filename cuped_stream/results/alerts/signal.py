"""What an alert's module is given, and what it gives back."""

from collections.abc import Sequence
from typing import NamedTuple

from cuped_stream.kinds.covariates import CovariateChecks
from cuped_stream.plan import ExperimentPlan
from cuped_stream.records import Health
from cuped_stream.results.comparisons import Answered
from cuped_stream.state.arm_counts import ArmCounts
from cuped_stream.state.coverage import Suspicion
from cuped_stream.state.tally import Tally

DATA_ALARM_LEVEL = 0.001
CLEARING_FACTOR = 10
# Among few units, one chance collision in the sketch would be a large share.
FEWEST_UNITS = 10


class Evidence(NamedTuple):
    """All that is known about one experiment now."""

    experiment: ExperimentPlan
    tally: Tally
    arm_counts: ArmCounts
    health: Health
    answered: Answered
    covariates: CovariateChecks
    suspicions: Sequence[Suspicion]


class Signal(NamedTuple):
    """How one alert's evidence stands now. With no message and not clear, the alert stays as it is."""

    message: str | None
    """What was seen and what to check, when the evidence is past the threshold."""
    is_clear: bool
    """Far enough inside the threshold for a firing alert to resolve."""
    metric: str | None = None
    """With a metric, the alert spoils the verdicts of that metric alone."""
    arm: str | None = None
    accumulators: Sequence[str] = ()
    """The state that it rests on, besides the experiment's counts. While that is behind, nothing changes."""
    is_advice: bool = False
    """Whether the message is kept up to date while the alert fires. Otherwise it stays as it was raised."""
    fix: str | None = None


def is_clear(p_value: float, level: float) -> bool:
    return p_value >= min(1, CLEARING_FACTOR * level)
