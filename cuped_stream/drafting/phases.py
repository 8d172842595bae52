"""Finding a ramp in the rows that a config is drafted from."""

from collections.abc import Callable, Iterable

from cuped_stream.config import Config
from cuped_stream.folding.aggregator import Aggregator
from cuped_stream.plan import Plan
from cuped_stream.reading.batch import Batch, Fields
from cuped_stream.results.alerts.signal import DATA_ALARM_LEVEL
from cuped_stream.results.allocation import Allocation, phase_text
from cuped_stream.results.arms import count_arms

Rows = Callable[[Fields], Iterable[Batch]]
"""Reads the input again, with these fields."""


def find_phases(config: Config, rows: Rows) -> dict[str, list[str]]:
    """For each experiment whose shares changed, the entries of its `phases`, in TOML."""
    aggregator = Aggregator(Plan(config))
    for batch in rows(aggregator.plan.fields):
        aggregator.fold(batch)
    tally = aggregator.tally()
    found = {}
    for experiment in aggregator.plan.experiments:
        if timeline := tally.timelines.get(experiment.counts_id):
            allocation = Allocation(experiment, count_arms(experiment, tally), timeline)
            if shifts := allocation.shifts(DATA_ALARM_LEVEL):
                found[experiment.name] = [phase_text(*phase) for phase in allocation.phases(shifts)]
    return found
