"""Deciding that an experiment is final."""

import time
from collections.abc import Iterator
from typing import NamedTuple

from cuped_stream.common import clock
from cuped_stream.plan import ExperimentPlan
from cuped_stream.records import Comparison
from cuped_stream.results.reporting import Records
from cuped_stream.service.coordination.lifecycle_records import Final, FinalSummary, partition_key
from cuped_stream.service.review import Review
from cuped_stream.service.scope import Scope

_LONGEST_WAIT_SECONDS = 600


class _Waiting(NamedTuple):
    due_since: float
    numbers: list[str]
    still_since: float


class Finalizer:
    """Makes an experiment final once the clock has passed its `end` and `keep`, and its numbers stand still.

    While old events are being loaded in no order, the clock runs ahead of them; the numbers then still move.
    """

    def __init__(self, scope: Scope) -> None:
        self._scope = scope
        self.waiting: dict[str, _Waiting] = {}

    def finals(self, review: Review, records: Records) -> Iterator[tuple[ExperimentPlan, Final]]:
        now, before, self.waiting = time.monotonic(), self.waiting, {}
        for experiment in self._due(review):
            numbers, old = _numbers(experiment, records), before.get(experiment.name)
            still_since = old.still_since if old and old.numbers == numbers else now
            self.waiting[experiment.name] = own = _Waiting(
                old.due_since if old else now, numbers, still_since
            )
            if now - still_since >= review.patience or now - own.due_since >= _LONGEST_WAIT_SECONDS:
                yield experiment, self._final(experiment, review)

    def _due(self, review: Review) -> Iterator[ExperimentPlan]:
        keep = self._scope.plan.config.kafka.keep
        if keep is None or review.clock is None or not review.is_agreed:
            return
        for experiment in self._scope.roster.live.experiments:
            is_over = experiment.end is not None and experiment.end + clock.length_of(keep) <= review.clock
            if is_over and review.unsettled.isdisjoint(experiment.accumulator_ids):
                yield experiment

    def _final(self, experiment: ExperimentPlan, review: Review) -> Final:
        accumulators = experiment.accumulator_ids
        offsets = {
            partition_key(own.topic_id, own.partition): progress.offset
            for own in self._scope.sources
            if (progress := review.checkpoints[own].progress.get(experiment.counts_id))
        }
        lacking = {own: gap for own, gap in review.gaps.items() if own in accumulators}
        warnings = review.warnings.get(experiment.name, [])
        discovered = self._scope.roster.discovered.get(experiment.name)
        summary = FinalSummary(clock.now(), accumulators, lacking, warnings, offsets, discovered)
        return Final(summary, review.tally.only(accumulators))


def _numbers(experiment: ExperimentPlan, records: Records) -> list[str]:
    """Rounded, since a unit's sum may change in its last digit when it is computed again."""
    return [
        f"{own.units} {own.control_units} {own.raw_mean or 0:.10g} {own.raw_control_mean or 0:.10g} "
        f"{own.open_share}"
        for own in records.values()
        if own.experiment == experiment.name and isinstance(own, Comparison) and own.segment is None
    ]
