"""Which old events each live experiment can use, and what it lacks if some of them are gone."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from cuped_stream.common import clock
from cuped_stream.config.metric import Metric
from cuped_stream.ledger.facts import LINK_PREFIX
from cuped_stream.ledger.streams import LINK_HOLD, Streams
from cuped_stream.plan import ExperimentPlan
from cuped_stream.reading.columns.times import EARLIEST
from cuped_stream.service import gaps
from cuped_stream.service.coordination.lifecycle_records import Hold
from cuped_stream.state.tally import Span, Tally

# With no `start`, this share of an experiment's first exposures may be misdated.
_STRAY_SHARE = 0.01
_STRAY_DISTANCE = 30 * clock.DAY


class _Entries(NamedTuple):
    first: int
    first_unless_stray: int
    """Ignoring a few that lie long before all the others."""
    few_before: int
    """At least the stray share of the units entered before this."""


def reach_of(*metrics: Metric) -> int:
    """How long before a first exposure any of them reads events."""
    return max((clock.length_of(own.reach) for own in metrics), default=0)


def link_margin_of(stream_id: str) -> int:
    """How much longer than other events a stream's are needed."""
    return LINK_HOLD if stream_id.startswith(LINK_PREFIX) else 0


def holds_of(
    streams: Streams, experiment: ExperimentPlan, tally: Tally, margin: int
) -> Iterator[tuple[Hold, bool]]:
    """Each with whether its time is known. For one with no `start`, that takes an exposure.

    `margin` is how much further back copies of an event are looked for.
    """
    longest = reach_of(*(own.measure.metric for own in experiment.metrics.values()))
    name, start, entries = experiment.name, experiment.start, _entries(experiment, tally)
    for index in sorted(set().union(*(streams.of_accumulator[own] for own in experiment.accumulator_ids))):
        stream = streams.all[index]
        reach = longest + max(margin, link_margin_of(stream.id))
        if stream.experiment is not None:
            yield Hold(name, stream.id, start, margin, EARLIEST if start is None else start - margin), True
        elif start is not None:
            yield Hold(name, stream.id, start, reach, start - reach), True
        else:
            first = entries.first_unless_stray // clock.HOUR * clock.HOUR - reach if entries else EARLIEST
            yield Hold(name, stream.id, start, reach, first), entries is not None


def losses_of(
    streams: Streams, experiment: ExperimentPlan, tally: Tally, cutoffs: Mapping[str, int]
) -> tuple[dict[str, str], list[str]]:
    """The gaps of its accumulators that need expired events, and warnings about lesser losses."""
    entries, lacking, warnings = _entries(experiment, tally), {}, set()
    pre_periods = {own.id: reach_of(own.measure.metric) for own in experiment.accumulators.values()}
    for accumulator in experiment.accumulator_ids:
        for stream in (streams.all[index] for index in sorted(streams.of_accumulator[accumulator])):
            if (cutoff := cutoffs.get(stream.id, EARLIEST)) == EARLIEST:
                continue
            whole_from = cutoff + pre_periods.get(accumulator, 0) + link_margin_of(stream.id)
            if stream.experiment is not None:
                if experiment.start is None or experiment.start < cutoff:
                    lacking[accumulator] = gaps.expired(cutoff)
            elif entries and entries.first < whole_from:
                if experiment.start is not None or entries.few_before <= whole_from:
                    lacking[accumulator] = gaps.expired(whole_from)
                else:
                    warnings.add(
                        "A few units have a first exposure from long before the others. Their events from "
                        "that time are no longer kept. If those dates are wrong, set the experiment's start."
                    )
    return lacking, sorted(warnings)


def _entries(experiment: ExperimentPlan, tally: Tally) -> _Entries | None:
    if not (span := tally.spans.get((experiment.counts_id, Span.ENROLMENT))):
        return None
    if not (timeline := tally.timelines.get(experiment.counts_id)):
        return _Entries(span[0], span[0], span[0])
    so_far = timeline.counts.sum(axis=1).cumsum()
    starts = timeline.starts[: int(so_far.searchsorted(_STRAY_SHARE * so_far[-1])) + 1]
    breaks = np.flatnonzero(np.diff(starts, prepend=span[0]) > _STRAY_DISTANCE + timeline.width)
    first_unless_stray = int(starts[breaks[-1]]) if len(breaks) else span[0]
    return _Entries(span[0], first_unless_stray, max(int(starts[-1]), span[0]) + 1)
