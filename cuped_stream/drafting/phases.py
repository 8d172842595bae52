"""Finding a ramp in the rows that a config is drafted from."""

from collections.abc import Sequence
from dataclasses import replace

from cuped_stream.config import Config
from cuped_stream.drafting.feeds import Part
from cuped_stream.folding.aggregator import Aggregator
from cuped_stream.plan import Plan
from cuped_stream.reading.tables import batches_of
from cuped_stream.results.alerts.signal import DATA_ALARM_LEVEL
from cuped_stream.results.allocation import Allocation, phase_text
from cuped_stream.results.arms import count_arms


def find_phases(config: Config, files: Sequence[Part]) -> dict[str, list[str]]:
    """For each experiment whose shares changed, the entries of its `phases`, in TOML."""
    aggregator = Aggregator(Plan(config))
    for part in files:
        source = config._source_of_file(part.place)
        fields = aggregator.plan.for_source(source).fields
        # A sample dates a ramp only roughly.
        for batch in part.rows(fields) if part.rows else batches_of(part.sample.rows, fields.paths):
            aggregator.fold(replace(batch, source=source))
    tally = aggregator.tally()
    found = {}
    for experiment in aggregator.plan.experiments:
        if timeline := tally.timelines.get(experiment.counts_id):
            allocation = Allocation(experiment, count_arms(experiment, tally), timeline)
            if shifts := allocation.shifts(DATA_ALARM_LEVEL):
                found[experiment.name] = [phase_text(*phase) for phase in allocation.phases(shifts)]
    return found
