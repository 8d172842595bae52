"""The cap is not known while rows are folded, so the moments are kept by the bucket of the value."""

from collections.abc import Iterator
from fractions import Fraction
from functools import partial

import numpy as np

from cuped_stream.common.arrays import Floats, Ints
from cuped_stream.common.grouped_rows import GroupedRows
from cuped_stream.config.metric import Metric
from cuped_stream.kinds.capped_means.caps import Caps, share_of
from cuped_stream.kinds.clipping import Clipping
from cuped_stream.kinds.means.dominance import warning_on_dominance
from cuped_stream.kinds.means.estimates import estimate_means
from cuped_stream.kinds.means.kind import Means
from cuped_stream.kinds.means.trials import run_trials_of_means
from cuped_stream.kinds.protocol import Estimates
from cuped_stream.kinds.questions import ArmEstimate, Question
from cuped_stream.kinds.trials import LOOKS, Outcomes, Trials
from cuped_stream.kinds.unit_values import UnitValues, outcome_values
from cuped_stream.plan import Measure
from cuped_stream.reading.batch import Batch
from cuped_stream.state.keys import CellKey
from cuped_stream.state.table import Table
from cuped_stream.state.tally import Tally
from cuped_stream.stats.caps import EDGES, bucket_at, buckets_of


class CappedMeans(Means):
    """A mean or a ratio whose value is capped at a percentile of all arms' positive values."""

    name = "percentile cap"

    def level(self, metric: Metric) -> Fraction | None:
        return metric.percentile_cap

    def fold(
        self, batch: Batch, measure: Measure, runs: GroupedRows[CellKey], *, with_largest: bool
    ) -> Iterator[Table]:
        buckets = buckets_of(outcome_values(batch, measure).take(runs.rows))
        by_bucket = GroupedRows.of(runs.rows, runs.run_of_each_row, buckets, range(len(EDGES)))
        keys = [runs.names[run].in_bucket(bucket) for run, bucket, _ in by_bucket]
        return super().fold(batch, measure, by_bucket.renamed(keys), with_largest=with_largest)

    def estimate(self, questions: list[Question], tally: Tally, estimates: Estimates) -> None:
        caps = Caps(questions, tally)
        estimate_means(questions, caps.table_of, tally, estimates)
        for question in questions:
            if (cap := caps.cap_of(question)) is not None:
                arm_estimates = estimates.by_question[question]
                estimates.by_question[question] = _with_cap(arm_estimates, cap, caps.units_over(question))
            if question.is_overall:
                warning = caps.warning_on(question) or warning_on_dominance(question, caps.table_of(question))
                if warning:
                    estimates.warnings[question.experiment.name].append(warning)
        for experiment, warning in Clipping(tally, caps.cap_of).warnings(questions):
            estimates.warnings[experiment].append(warning)

    def run_trials(self, measure: Measure, units: UnitValues, trials: Trials) -> Iterator[Outcomes]:
        caps_by_look = partial(_caps_by_look, share_of(measure.metric), units.columns[0])
        return run_trials_of_means(measure, units.columns, trials, caps_by_look)


def _with_cap(arm_estimates: list[ArmEstimate], cap: float, units_over: list[int]) -> list[ArmEstimate]:
    """`units_over` has a count for each arm, the control first."""
    over_in_control, *over_by_arm = units_over
    capped = []
    for estimate, over_in_arm in zip(arm_estimates, over_by_arm, strict=True):
        over = over_in_control + over_in_arm
        # The estimate leaves out strata that lack one of the two arms, so it may have fewer units than this.
        units = max(estimate.units + estimate.control_units, over, 1)
        capped.append(estimate._replace(cap=cap, capped_share=over / units))
    return capped


def _caps_by_look(share: Fraction, values: Floats, looks: Ints) -> list[float]:
    """The cap that the units which have arrived by each look would pick."""
    is_positive = values > 0
    places = looks[is_positive] * len(EDGES) + buckets_of(values[is_positive])
    arrivals = np.bincount(places, minlength=len(LOOKS) * len(EDGES)).reshape(len(LOOKS), len(EDGES))
    buckets = (bucket_at(share, units_by_bucket) for units_by_bucket in arrivals.cumsum(axis=0))
    return [EDGES[-1] if bucket is None else EDGES[bucket] for bucket in buckets]
