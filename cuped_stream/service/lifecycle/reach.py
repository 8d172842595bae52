"""How far back in time an experiment reads events."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from cuped_stream.common.clock import DAY, length_of
from cuped_stream.config.metric import Metric
from cuped_stream.ledger.facts import LINK_PREFIX, VERSIONS_PREFIX
from cuped_stream.ledger.streams import COPY_MARGIN, LINK_HOLD
from cuped_stream.plan import ExperimentPlan
from cuped_stream.state.tally import Span, Tally

# With no `start`, this share of an experiment's first exposures may be misdated.
_STRAY_SHARE = 0.01
_STRAY_DISTANCE = 30 * DAY


class FirstEntries(NamedTuple):
    """When an experiment's first units had their first exposures."""

    first: int
    first_unless_stray: int
    """The same, but ignoring a few that lie long before all the others."""
    few_before: int
    """At least the stray share of the units entered before this."""


def reach_of(metrics: Iterable[Metric]) -> int:
    """How long before a first exposure any of them reads events."""
    return max((length_of(metric.reach) for metric in metrics), default=0)


def margin_of(stream_id: str) -> int:
    """How much longer than other events a stream's are needed."""
    if stream_id.startswith(VERSIONS_PREFIX):
        return COPY_MARGIN
    return LINK_HOLD if stream_id.startswith(LINK_PREFIX) else 0


def first_entries_of(experiment: ExperimentPlan, tally: Tally) -> FirstEntries | None:
    """None until it has a unit."""
    enrolment = tally.spans.get((experiment.counts_id, Span.ENROLMENT))
    if not enrolment:
        return None
    first, _ = enrolment
    timeline = tally.timelines.get(experiment.counts_id)
    if not timeline:
        return FirstEntries(first, first, first)
    # The starts of the timeline's buckets, up to the one in which the stray share of the units is reached.
    units_so_far = timeline.counts.sum(axis=1).cumsum()
    last_bucket = int(units_so_far.searchsorted(_STRAY_SHARE * units_so_far[-1]))
    starts = timeline.starts[: last_bucket + 1]
    # Whatever comes before the last long pause among those is stray.
    after_pauses = starts[np.diff(starts, prepend=first) > _STRAY_DISTANCE + timeline.width]
    first_unless_stray = int(after_pauses[-1]) if len(after_pauses) else first
    return FirstEntries(first, first_unless_stray, few_before=max(int(starts[-1]), first) + 1)
