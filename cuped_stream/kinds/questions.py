"""What a kind of metric is asked, and what it answers."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from cuped_stream.config.metric import Metric
from cuped_stream.plan import Accumulator, ExperimentPlan
from cuped_stream.records import Estimate, Forecast, OneLook, Unadjusted, Variance
from cuped_stream.state.arm_counts import ArmCounts
from cuped_stream.state.keys import CellKey


@dataclass(eq=False, slots=True)
class Question:
    """All arms against the control, on one metric, overall or in one segment. It hashes by identity."""

    experiment: ExperimentPlan
    arm_counts: ArmCounts
    metric_name: str
    metric: Metric
    accumulator: Accumulator
    segment_value: str | None
    is_closed: bool = False
    """Whether it is only about the units whose window has ended."""

    @property
    def is_overall(self) -> bool:
        """Whether it is about all the experiment's units."""
        return self.segment_value is None and not self.is_closed

    @property
    def table_name(self) -> str:
        return self.accumulator.closed_table if self.is_closed else self.accumulator.table

    @property
    def keys(self) -> Iterator[CellKey]:
        """The keys of its cells, stratum by stratum and with no bucket."""
        return (CellKey(self.accumulator.id, self.segment_value, group) for group in self.arm_counts.groups)


class ArmEstimate(NamedTuple):
    """One arm against the control. What follows `raw_control_mean` holds only where `reason` is None."""

    reason: str | None
    """Why there is no estimate."""
    units: int
    control_units: int
    raw_mean: float | None
    raw_control_mean: float | None
    mean: float
    control_mean: float
    effect: Estimate
    lift: Estimate | None
    p_value: float
    anytime_p_value: float
    harm_p_value: float
    one_look: OneLook | None
    """Under `inference = "fixed"`. Its p-value has not been corrected yet."""
    mean_std_error: float | None = None
    control_mean_std_error: float | None = None
    variance: Variance | None = None
    variance_reduction: float | None = None
    unadjusted: Unadjusted | None = None
    forecast: Forecast | None = None
    cap: float | None = None
    capped_share: float | None = None
