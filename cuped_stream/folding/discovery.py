"""Discovering experiments in rows that can be read twice, such as a file's."""

from collections.abc import Callable, Iterable

from cuped_stream import limits
from cuped_stream.common.clock import moment_of
from cuped_stream.common.text import label_of
from cuped_stream.config import Config
from cuped_stream.errors import InputError
from cuped_stream.folding import event_fields
from cuped_stream.folding.sightings import Sighting, end_of, exposures_in, merge_sightings, sightings_in
from cuped_stream.plan import Plan
from cuped_stream.reading.batch import Batch, Fields
from cuped_stream.reading.columns.times import NO_TIME
from cuped_stream.state.watermark import Watermark


def fields_for_discovery(config: Config, source: str | None = None) -> Fields:
    return Plan(config).only([]).for_source(source).fields


def with_discovered(config: Config, batches: Iterable[Batch], tell: Callable[[str], None]) -> Config:
    """The config with an experiment for each matching name, in place of its `[discover]`."""
    assert config.discover
    sightings: dict[str, Sighting] = {}
    watermark = Watermark()
    left_out = None
    plan = Plan(config)
    named = set(map(label_of, config.experiments))
    events = set(map(label_of, plan.events))
    for batch in batches:
        for name, sighting in sightings_in(plan, exposures_in(plan, batch)):
            if name in named:
                continue
            if name in sightings or len(sightings) + len(named) < limits.EXPERIMENTS:
                merge_sightings(sightings, {name: sighting})
            else:
                left_out = name
        reading = plan.for_source(batch.source)
        if reading.input.time:
            times = batch[reading.input.time].times
            is_used = (times != NO_TIME) & batch.matches(reading.input.where)
            if plan.is_events:  # as in the service, and as for the windows
                is_used &= event_fields.named(reading, batch, events)
            watermark = watermark.after(times[is_used])
    if left_out:
        tell(
            f"The limit of {limits.EXPERIMENTS:,} experiments is reached, so names such as {left_out!r} "
            "are left out. Narrow discover.pattern."
        )
    if not (sightings or named):
        raise InputError(
            f"No name in {config.input.experiment!r} matches {config.discover.pattern!r}, so there is no "
            "experiment. Check discover.pattern and input.experiment."
        )
    discovered = {}
    for name, sighting in sorted(sightings.items()):
        end = end_of(config.discover, sighting.last, watermark.time)
        discovered[name] = config.discover.experiment(
            sighting.controls, None if end is None else moment_of(end)
        )
    return config.model_copy(update={"experiments": config.experiments | discovered, "discover": None})
