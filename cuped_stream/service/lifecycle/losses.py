"""What a live experiment lacks if events that it needs have been let go of."""

from collections.abc import Mapping

from cuped_stream.ledger.streams import Streams
from cuped_stream.plan import ExperimentPlan
from cuped_stream.reading.columns.times import EARLIEST
from cuped_stream.service import gaps
from cuped_stream.service.lifecycle.reach import first_entries_of, margin_of, reach_of
from cuped_stream.state.tally import Tally

_STRAYS_WARNING = (
    "A few units have a first exposure from long before the others. Their events from "
    "that time are no longer kept. If those dates are wrong, set the experiment's start."
)


def losses_of(
    streams: Streams, experiment: ExperimentPlan, tally: Tally, cutoffs: Mapping[str, int]
) -> tuple[dict[str, str], list[str]]:
    """The gaps of its accumulators that need expired events, and warnings about lesser losses."""
    entries = first_entries_of(experiment, tally)
    reaches = {
        accumulator.id: reach_of([accumulator.measure.metric])
        for accumulator in experiment.accumulators.values()
    }
    lacking, warnings = {}, []
    for accumulator in experiment.accumulator_ids:
        for index, reach in sorted(streams.of_accumulator[accumulator].items()):
            stream = streams.all[index]
            cutoff = cutoffs.get(stream.id, EARLIEST)
            if cutoff == EARLIEST:
                continue
            if stream.experiment is not None:  # its own exposures, all of which it needs
                if experiment.start is None or experiment.start < cutoff:
                    lacking[accumulator] = gaps.expired(cutoff)
                continue
            # A unit that entered at this time or later has all its events.
            whole_from = cutoff + max(reaches.get(accumulator, 0), reach) + margin_of(stream.id)
            if entries is None or entries.first >= whole_from:
                continue
            if experiment.start is None and entries.few_before > whole_from:
                warnings = [_STRAYS_WARNING]
            else:
                lacking[accumulator] = gaps.expired(whole_from)
    return lacking, warnings
