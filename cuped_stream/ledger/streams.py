"""Which facts a plan needs, and which columns it makes of them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import timedelta
from typing import Literal, NamedTuple

import numpy as np

from cuped_stream.common.clock import DAY, length_of
from cuped_stream.common.text import label_of
from cuped_stream.config.aggregate import Aggregate, Step
from cuped_stream.config.filters import Where
from cuped_stream.config.metric import Metric
from cuped_stream.ledger.facts import LINK_PREFIX
from cuped_stream.plan import Accumulator, ExperimentPlan, Plan
from cuped_stream.plan.fingerprints import fingerprint, placeholder_definition, total_column, where_definition
from cuped_stream.reading.columns.times import EARLIEST, LATEST

# An event just outside every range still decides which copy of its id counts.
COPY_MARGIN = 30 * DAY
# With `keep`, a link counts back to this long before the earliest event that can.
LINK_MARGIN = 30 * DAY
# Links count by whole days, so they are kept a little longer.
LINK_HOLD = LINK_MARGIN + 2 * DAY

Kind = Literal["arm", "name", "number", "outcome", "alias outcome", "alias event", "link", "back link"]
"""The first three are an exposure's arm, and its fields as names or numbers. An outcome is a metric's event.

The rest serve two ids. A link leads from a unit to an alias, and a back link the other way. An alias
outcome is an outcome with only an alias, and an alias event counts that once for all metrics.
"""


@dataclass
class Stream:
    """The facts of one kind, such as the revenue of paid orders."""

    id: str
    kind: Kind
    path: str | None
    experiment: int | None = None
    events: frozenset[str] = frozenset()
    where: Where = field(default_factory=dict)
    holds_hashes: bool = False
    """Whether its values only tell the field's values apart, and are not its numbers."""
    by_alias: int | None = None
    """The stream of the same outcomes, for events that have only an alias."""
    first: int = LATEST
    end: int = EARLIEST
    """Facts outside [first, end) can never count, and the ledger does not keep them."""
    reserved: set[str] = field(default_factory=set)
    """Names that are admitted whatever the limit."""

    @property
    def holds_names(self) -> bool:
        return self.kind in ("arm", "name")


class Total(NamedTuple):
    """How one column of a unit's row is aggregated from a stream."""

    stream: int
    aggregate: str
    span: int | None
    """The length of the window or pre-period. None for a window that stays open."""
    before: bool
    """Whether it is of the pre-period."""
    default: float | None
    at_any_time: bool = False
    delay: int = 0
    earlier_steps: tuple[int, ...] = ()
    """The streams of a funnel's other steps. Only the events at or after a pass through them count."""


@dataclass
class Layout:
    """The columns of one experiment's units, each with the stream that it comes from."""

    arm: int
    totals: dict[str, Total] = field(default_factory=dict)
    numbers: dict[str, int] = field(default_factory=dict)
    names: dict[str, int] = field(default_factory=dict)
    links: set[int] = field(default_factory=set)
    link_reach: int | None = None
    """How long before the day of its first exposure a unit's links count. None if all do."""


class Streams:
    """The streams that a plan needs, and each experiment's layout of columns."""

    def __init__(self, plan: Plan, generations: Mapping[str, int] | None = None) -> None:
        """An experiment that was reset has a generation, and shares no facts with the time before."""
        self.plan = plan
        self._generations = generations or {}
        self.all: list[Stream] = []
        self.index_of: dict[str, int] = {}
        self.of_accumulator: dict[str, set[int]] = {}
        self.value_stream: dict[str, int] = {}
        """For each accumulator of a metric, the stream of the metric's value."""
        self.users_of_outcomes: dict[int, dict[str, Accumulator]] = {}
        """For each stream of outcomes, the overall accumulators that read it, by id."""
        self.layouts = [self._lay_out(index, experiment) for index, experiment in enumerate(plan.experiments)]
        self.holds_names = np.array([stream.holds_names for stream in self.all])
        self.kinds = np.array([stream.kind for stream in self.all])
        kept = [(stream.id, stream.first, stream.end, sorted(stream.reserved)) for stream in self.all]
        self.id = fingerprint(kept, [experiment.listed_arms for experiment in plan.experiments])
        """Two plans with one id keep the same facts."""

    def _lay_out(self, index: int, experiment: ExperimentPlan) -> Layout:
        source, counts_id = self.plan.input, experiment.counts_id

        def exposure_field(kind: Kind, path: str, accumulator_id: str) -> int:
            return self._need(Stream("", kind, path, index), experiment, accumulator_id)

        layout = Layout(arm=exposure_field("arm", source.arm, counts_id))
        self.all[layout.arm].reserved |= {experiment.control, *(experiment.listed_arms or ())}
        if strata := experiment.settings.strata:
            layout.names[strata] = exposure_field("name", strata, counts_id)
        if source.alias:
            self._add_links_of_units(layout, experiment)
        for accumulator in experiment.accumulators.values():
            self.of_accumulator[accumulator.id] = set(self.of_accumulator[counts_id])
            self._add_totals(layout, experiment, accumulator)
            if source.alias:
                self._add_alias_streams(layout, experiment, accumulator)
            for covariate in accumulator.measure.metric.covariates:
                if isinstance(covariate, str):
                    layout.numbers[covariate] = exposure_field("number", covariate, accumulator.id)
                else:
                    stream = exposure_field("name", covariate.field, accumulator.id)
                    layout.names[covariate.field] = stream
                    self.all[stream].reserved |= {str(label_of(level)) for level in covariate.levels}
            if segment_field := accumulator.segment_field:
                layout.names[segment_field] = exposure_field("name", segment_field, accumulator.id)
        return layout

    def _add_totals(self, layout: Layout, experiment: ExperimentPlan, accumulator: Accumulator) -> None:
        metric = accumulator.measure.metric
        for outcome in metric.outcomes:
            if isinstance(outcome, str):
                continue
            steps = [
                self._need(_outcome_stream(metric, step), experiment, accumulator.id, metric.reach)
                for step in outcome.steps
            ]
            for step in steps:
                users = self.users_of_outcomes.setdefault(step, {})
                if accumulator.segment_field is None:
                    users[accumulator.id] = accumulator
            *earlier_steps, stream = steps
            if accumulator.id not in self.value_stream:
                self.value_stream[accumulator.id] = stream
                # It shows whether the metric's events belong to exposed units at all.
                layout.totals[self.all[stream].id] = Total(
                    stream, "count", span=None, before=False, default=0, at_any_time=True
                )
            for before in (False, True) if metric.pre_period else (False,):
                span = metric.pre_period if before else metric.window
                layout.totals[total_column(metric, outcome, before=before)] = Total(
                    stream,
                    outcome.aggregate,
                    length_of(span) if span else None,
                    before,
                    metric.default,
                    delay=length_of(metric.delay),
                    earlier_steps=tuple(earlier_steps),
                )

    def _add_links_of_units(self, layout: Layout, experiment: ExperimentPlan) -> None:
        """The links that count whatever the metrics: those in exposures, and those of `input.link`."""
        source = self.plan.input
        if self.plan.config.kafka.keep:
            reach = max(accumulator.measure.metric.reach for accumulator in experiment.metrics.values())
            layout.link_reach = length_of(reach) + LINK_MARGIN
        self._add_links(layout, experiment, experiment.counts_id, str(label_of(source.exposure)))
        if source.link:
            self._add_links(layout, experiment, experiment.counts_id, None)

    def _add_alias_streams(
        self, layout: Layout, experiment: ExperimentPlan, accumulator: Accumulator
    ) -> None:
        metric = accumulator.measure.metric
        for stream in [self.all[index] for index in sorted(self.of_accumulator[accumulator.id])]:
            if stream.kind == "outcome":
                twin = replace(stream, kind="alias outcome", by_alias=None, first=LATEST, end=EARLIEST)
                stream.by_alias = self._need(twin, experiment, accumulator.id, metric.reach)
        for event in sorted({event for step in metric.steps for event in step.labels}):
            counted = Stream("", "alias event", None, events=frozenset([event]))
            self._need(counted, experiment, accumulator.id, metric.reach)
            self._add_links(layout, experiment, accumulator.id, event)

    def _add_links(
        self, layout: Layout, experiment: ExperimentPlan, accumulator_id: str, event: str | None
    ) -> None:
        """Each event has its own streams, so that a new metric's links are replayed. None is `input.link`."""
        events = frozenset([event] if event else [])
        where = {} if event else self.plan.input.link
        for kind in ("link", "back link"):
            index = self._need(Stream("", kind, None, events=events, where=where), experiment, accumulator_id)
            self.all[index].first, self.all[index].end = EARLIEST, LATEST + 1
            if kind == "link":
                layout.links.add(index)

    def _need(
        self, stream: Stream, experiment: ExperimentPlan, accumulator_id: str, before: timedelta | None = None
    ) -> int:
        """Note that an accumulator reads this stream, from so long `before` its experiment starts.

        The stream comes without an id, and is added unless an equal one is known. Returns its index.
        """
        stream_id = self._id_of(stream, experiment)
        if stream_id not in self.index_of:
            self.index_of[stream_id] = len(self.all)
            self.all.append(replace(stream, id=stream_id))
        index = self.index_of[stream_id]
        stream = self.all[index]
        reach = length_of(before) if before else 0
        if self.plan.input.event_id:
            reach += COPY_MARGIN
        stream.first = min(stream.first, EARLIEST if experiment.start is None else experiment.start - reach)
        stream.end = max(stream.end, LATEST + 1 if experiment.end is None else experiment.end)
        self.of_accumulator.setdefault(accumulator_id, set()).add(index)
        return index

    def _id_of(self, stream: Stream, experiment: ExperimentPlan) -> str:
        """A fingerprint of all that decides the stream's facts. Stored facts are found by it."""
        source = self.plan.input
        definition: list[object] = [
            source.unit,
            source.time,
            source.event,
            source.event_id,
            where_definition(source.where),
        ]
        if stream.experiment is None:
            events = sorted(stream.events)
            definition += [events[0] if len(events) == 1 else events, where_definition(stream.where)]
            if stream.holds_hashes:
                definition.append("hashes")
            if stream.kind != "outcome":
                definition.append(source.alias)
        else:
            definition += [label_of(source.exposure), source.experiment, label_of(experiment.name)]
            if experiment.settings.where:
                definition.append(where_definition(experiment.settings.where))
        if source.placeholder_ids is not None:
            definition.append(placeholder_definition(source))
        prefix = LINK_PREFIX if stream.kind in ("link", "back link") else ""
        generation = self._generations.get(experiment.name, 0)
        return prefix + fingerprint(stream.kind, stream.path, definition, generation)


def _outcome_stream(metric: Metric, step: Step) -> Stream:
    stream = Stream("", "outcome", None, events=step.labels, where=step.where)
    if not isinstance(step, Aggregate):
        return stream
    # A count can use the facts of its own metric's sum. Another metric's might be removed.
    for candidate in (step, *metric.steps):
        if not (isinstance(candidate, Aggregate) and candidate.field):
            continue
        if (candidate.event, candidate.where) == (step.event, step.where):
            return replace(stream, path=candidate.field, holds_hashes=candidate.aggregate == "distinct")
    return stream
