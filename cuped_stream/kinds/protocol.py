"""What a kind of metric must do: fold rows into cells, estimate from cells, and run A/A trials."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Protocol

from cuped_stream.common.arrays import Ints
from cuped_stream.common.grouped_rows import GroupedRows
from cuped_stream.config.metric import Metric
from cuped_stream.kinds.covariates import CovariateChecks
from cuped_stream.kinds.questions import ArmEstimate, Question
from cuped_stream.kinds.trials import Outcomes, Trials
from cuped_stream.kinds.unit_values import UnitValues
from cuped_stream.plan import Measure
from cuped_stream.reading.batch import Batch
from cuped_stream.state.keys import CellKey
from cuped_stream.state.table import Table
from cuped_stream.state.tally import Tally


@dataclass
class Estimates:
    """What the kinds of metric find in one tally. Each adds its own part."""

    by_question: dict[Question, list[ArmEstimate]] = field(default_factory=dict)
    """One estimate for each arm but the control."""
    covariates: CovariateChecks = field(default_factory=CovariateChecks)
    warnings: defaultdict[str, list[str]] = field(default_factory=lambda: defaultdict(list))
    """By experiment."""


class MetricKind(Protocol):
    """How a kind of metric is folded and estimated. It holds no state.

    Screening, segments, strata, windows, merging, storing, verdicts and alerts are the same for all kinds.
    """

    name: str
    """What messages call one metric of this kind."""
    is_adjusted: bool
    """Whether the experiment's estimator applies. Otherwise records say "unadjusted"."""
    keeps_largest: bool
    """Whether the overall cells keep their largest values, so that an outlier can be pointed out."""
    narrows_steadily: bool
    """Whether intervals narrow with the root of the units, so that the wait for a verdict can be forecast."""

    def level(self, metric: Metric) -> float | Fraction | None:
        """The setting that chooses what is read from the cells. It has no part in folding them."""

    def fold(
        self, batch: Batch, measure: Measure, runs: GroupedRows[CellKey], *, with_largest: bool
    ) -> Iterator[Table]:
        """The cells of each key's run of rows, in parts that add up. All their outcomes are usable.

        A run may be split into several cells, whose keys then differ in their bucket.
        """

    def estimate(self, questions: list[Question], tally: Tally, estimates: Estimates) -> None:
        """Add to `estimates` what the tally says on these questions, which may span experiments."""

    def unit_values(self, batch: Batch, measure: Measure, rows: Ints) -> UnitValues:
        """What `run_trials` needs of these rows."""

    def run_trials(self, measure: Measure, units: UnitValues, trials: Trials) -> Iterator[Outcomes]:
        """The outcomes of A/A trials, a few at a time. All the units' outcomes are usable."""
