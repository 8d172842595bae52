"""Which experiments a batch names, whether or not the config knows them."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import msgspec
import numpy as np

from cuped_stream.common import clock
from cuped_stream.common.arrays import Ints
from cuped_stream.config.discover import Discover
from cuped_stream.folding.event_fields import named
from cuped_stream.folding.exploding import IN_NONE, explode
from cuped_stream.plan import Plan
from cuped_stream.reading.batch import Batch
from cuped_stream.reading.columns.labels import Labels
from cuped_stream.reading.columns.times import NO_TIME


class Exposures(NamedTuple):
    """The rows of a batch that put a unit into an experiment."""

    batch: Batch
    """With a copy of a row for each of its experiments."""
    rows: Ints
    experiments: Labels | None
    """None if the input has no field for it."""

    @property
    def original_rows(self) -> Ints:
        return self.rows if self.batch.origins is None else self.batch.origins[self.rows]


class Sighting(msgspec.Struct, frozen=True, array_like=True):
    """What has been seen of a name that may be an experiment. Repeats and order change nothing."""

    last: int
    """The time of its latest exposure, or NO_TIME."""
    controls: frozenset[str]
    """The likely controls that are among its arms."""

    def __or__(self, other: "Sighting") -> "Sighting":
        return Sighting(max(self.last, other.last), self.controls | other.controls)


def exposures_in(plan: Plan, batch: Batch) -> Exposures:
    plan = plan.for_source(batch.source)
    source, field = plan.input, plan.experiment_field
    batch = explode(plan, batch)
    is_exposure = batch.matches(source.where)
    is_exposure[list(batch.unreadable)] = False
    if plan.is_events:
        is_exposure &= named(plan, batch, source.exposure_labels)
    rows = np.flatnonzero(is_exposure)
    return Exposures(batch, rows, batch[field].take(rows).labels if field else None)


def sightings_in(plan: Plan, exposures: Exposures) -> Iterator[tuple[str, Sighting]]:
    """A sighting of each name among the exposures that `[discover]` matches."""
    batch, rows, experiments = exposures
    discover, source = plan.config.discover, plan.for_source(batch.source).input
    if discover is None or experiments is None:
        return
    arms = batch[source.arm].take(rows).labels
    places = np.flatnonzero((experiments.codes >= 0) & (arms.codes >= 0))
    codes = experiments.codes[places]
    lasts = np.full(len(experiments.names), NO_TIME)
    if source.time:
        times = batch[source.time].take(rows[places]).times
        # The broker's time vouches for a row that a slow wall clock would take for misdated.
        now = clock.now() if batch.arrivals is None else np.maximum(batch.arrivals[rows[places]], clock.now())
        np.maximum.at(lasts, codes, np.where(times <= now + clock.DAY, times, NO_TIME))
    codes_by_control = {}
    for control in discover.control_labels:
        if control in arms.names:
            is_control = arms.codes[places] == arms.names.index(control)
            codes_by_control[control] = set(_distinct(codes[is_control]))
    for code in _distinct(codes):
        if (name := experiments.names[code]) != IN_NONE and discover.matches(name):
            controls = frozenset(control for control, having in codes_by_control.items() if code in having)
            yield name, Sighting(int(lasts[code]), controls)


def _distinct(codes: Ints) -> list[int]:
    distinct: list[int] = np.flatnonzero(np.bincount(codes)).tolist()
    return distinct


def merge_sightings(into: dict[str, Sighting], others: Mapping[str, Sighting]) -> None:
    for name, sighting in others.items():
        into[name] = into.get(name, sighting) | sighting


def end_of(discover: Discover, last_exposure: int, reached: int | None) -> int | None:
    """When a discovered experiment ended, if the watermark has reached that time."""
    end = last_exposure + clock.length_of(discover.idle)
    return end if last_exposure != NO_TIME and reached is not None and end <= reached else None
