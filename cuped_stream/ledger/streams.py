"""Which facts a plan needs, and which columns it makes of them."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from datetime import timedelta

import numpy as np

from cuped_stream.common.clock import DAY, length_of
from cuped_stream.common.text import label_of
from cuped_stream.config.aggregate import Aggregate, Funnel, Reduction, Step
from cuped_stream.config.metric import Metric
from cuped_stream.ledger.facts import NO_NAME
from cuped_stream.ledger.layout import Content, Layout, Stream, Total
from cuped_stream.ledger.stream_ids import id_of, origins_of, split_origin
from cuped_stream.plan import Accumulator, ExperimentPlan, Plan
from cuped_stream.plan.fingerprints import fingerprint, total_column
from cuped_stream.plan.needed_fields import may_carry
from cuped_stream.reading.columns.times import EARLIEST, LATEST

# An event just outside every range still decides which copy of its id counts.
COPY_MARGIN = 30 * DAY
# With `keep`, a link counts back to this long before the earliest event that can.
LINK_MARGIN = 30 * DAY
# Links count by whole days, so they are kept a little longer.
LINK_HOLD = LINK_MARGIN + 2 * DAY


class Streams:
    """The streams that a plan needs, and each experiment's layout of columns."""

    def __init__(self, plan: Plan, generations: Mapping[str, int] | None = None) -> None:
        """An experiment that was reset has a generation, and shares no facts with the time before."""
        self.plan = plan
        self._generations = generations or {}
        self.origins = frozenset(origins_of(plan.config).values())
        self.all: list[Stream] = []
        self.index_of: dict[str, int] = {}
        self.of_accumulator: dict[str, dict[int, int]] = {}
        """Each accumulator's streams, with how long before a first exposure it reads them."""
        self.value_stream: dict[str, int] = {}
        """For each accumulator of a metric, the stream of the metric's value."""
        self.users_of_outcomes: dict[int, dict[str, Accumulator]] = {}
        """For each stream of outcomes, the overall accumulators that read it for their values, by id."""
        self.layouts = [self._lay_out(index, experiment) for index, experiment in enumerate(plan.experiments)]
        self.holds_names = np.array([stream.holds_names for stream in self.all])
        self.kinds = np.array([stream.kind for stream in self.all])
        kept = [(stream.id, stream.first, stream.end, sorted(stream.reserved)) for stream in self.all]
        self.id = fingerprint(kept, [experiment.listed_arms for experiment in plan.experiments])
        """Two plans with one id keep the same facts."""

    def find(self, stored_id: str) -> int | None:
        """The stream that stored facts belong to. None if the plan lacks it, or the source that they had."""
        stream_id, origin = split_origin(stored_id)
        return self.index_of.get(stream_id) if origin is None or origin in self.origins else None

    def reaches_of(self, accumulator_ids: Iterable[str]) -> dict[int, int]:
        """These accumulators' streams, with the longest time before a first exposure that any reads each."""
        reaches: dict[int, int] = {}
        for accumulator_id in accumulator_ids:
            for index, reach in self.of_accumulator[accumulator_id].items():
                reaches[index] = max(reaches.get(index, 0), reach)
        return reaches

    def _lay_out(self, index: int, experiment: ExperimentPlan) -> Layout:
        fields, counts_id = self.plan.input, experiment.counts_id
        arms = Stream("", "arm", fields.arm, index, content="names")
        layout = Layout(arm=self._need(arms, experiment, counts_id))
        self.all[layout.arm].reserved |= {experiment.control, *(experiment.listed_arms or ())}
        if strata := experiment.settings.strata:
            self._add_name(layout, index, counts_id, strata)
        if fields.alias:
            self._add_links_of_units(layout, experiment)
        for accumulator in experiment.accumulators.values():
            self.of_accumulator[accumulator.id] = dict(self.of_accumulator[counts_id])
            self._add_totals(layout, experiment, accumulator)
            if fields.alias:
                self._add_alias_events(layout, experiment, accumulator)
            for covariate in accumulator.measure.metric.covariates:
                if isinstance(covariate, str):
                    self._add_number(layout, index, accumulator.id, covariate)
                else:
                    self._add_name(layout, index, accumulator.id, covariate.field, covariate.levels)
            if accumulator.segment_field:
                self._add_name(layout, index, accumulator.id, accumulator.segment_field)
        return layout

    def _add_number(self, layout: Layout, index: int, accumulator_id: str, path: str) -> None:
        """A column for an attribute, or else for a field of the exposures of experiment `index`."""
        experiment = self.plan.experiments[index]
        if path in self.plan.config.attributes:
            layout.totals[path] = self._attribute(path, "numbers", experiment, accumulator_id)
        else:
            layout.numbers[path] = self._need(Stream("", "number", path, index), experiment, accumulator_id)

    def _add_name(
        self, layout: Layout, index: int, accumulator_id: str, path: str, levels: tuple[str, ...] = ()
    ) -> None:
        experiment, attribute = self.plan.experiments[index], self.plan.config.attributes.get(path)
        reserved = {str(label_of(level)) for level in levels}
        if attribute is None:
            stream = Stream("", "name", path, index, content="names")
            column = layout.names[path] = self._need(stream, experiment, accumulator_id)
            self.all[column].reserved |= reserved
        elif attribute.may_be_text:
            total = layout.names[path] = self._attribute(path, "names", experiment, accumulator_id)
            self.all[total.stream].reserved |= {NO_NAME, *reserved}
        else:
            self._add_number(layout, index, accumulator_id, path)  # its numbers serve as its names

    def _add_totals(self, layout: Layout, experiment: ExperimentPlan, accumulator: Accumulator) -> None:
        metric = accumulator.measure.metric
        for outcome in metric.outcomes:
            if isinstance(outcome, str):
                continue
            steps = [
                self._need_outcomes(_stream_in(metric, step), experiment, accumulator.id, metric.reach)
                for step in outcome.steps
            ]
            for step in steps:
                users = self.users_of_outcomes[step]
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
                    slack=length_of(outcome.slack) if isinstance(outcome, Funnel) and outcome.slack else 0,
                )

    def _attribute(
        self, name: str, content: Content, experiment: ExperimentPlan, accumulator_id: str
    ) -> Total:
        attribute = self.plan.config.attributes[name]
        stream = _stream_of(attribute)
        if content == "names":
            stream.content = content
        index = self._need_outcomes(stream, experiment, accumulator_id, attribute.within)
        within = length_of(attribute.within)
        return Total(index, attribute.aggregate, within, before=True, default=None, log=attribute.log)

    def _need_outcomes(
        self, stream: Stream, experiment: ExperimentPlan, accumulator_id: str, before: timedelta
    ) -> int:
        """As `_need`, together with the streams that serve aliases and records that change."""

        def need_with_twin(stream: Stream) -> int:
            index = self._need(stream, experiment, accumulator_id, before)
            if self.plan.input.alias:
                # The twins share `reserved`, since a name may come by either id.
                twin = replace(stream, kind="alias outcome", reserved=self.all[index].reserved)
                self.all[index].by_alias = self._need(twin, experiment, accumulator_id, before)
            return index

        index = need_with_twin(stream)
        self.users_of_outcomes.setdefault(index, {})
        changing = [source for source in self.plan.config.sources.values() if source.changes]
        self.all[index].versions = tuple(
            need_with_twin(Stream("", "outcome", None, events=events, content="versions"))
            for events in (frozenset([event]) for event in sorted(stream.events))
            if any(may_carry(source, events) for source in changing)
        )
        return index

    def _add_links_of_units(self, layout: Layout, experiment: ExperimentPlan) -> None:
        """The links that count whatever the metrics: those in exposures, and those of `input.link`."""
        fields = self.plan.input
        if self.plan.config.kafka.keep:
            reach = max(accumulator.measure.metric.reach for accumulator in experiment.metrics.values())
            layout.link_reach = length_of(reach) + LINK_MARGIN
        for exposure in sorted(fields.exposure_labels):
            self._add_links(layout, experiment, experiment.counts_id, exposure)
        if fields.link:
            self._add_links(layout, experiment, experiment.counts_id, None)

    def _add_alias_events(self, layout: Layout, experiment: ExperimentPlan, accumulator: Accumulator) -> None:
        metric = accumulator.measure.metric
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
        stream_id = id_of(stream, self.plan.config, experiment, self._generations.get(experiment.name, 0))
        if stream_id not in self.index_of:
            self.index_of[stream_id] = len(self.all)
            self.all.append(replace(stream, id=stream_id))
        index = self.index_of[stream_id]
        stream = self.all[index]
        reach = length_of(before) if before else 0
        reaches = self.of_accumulator.setdefault(accumulator_id, {})
        reaches[index] = max(reaches.get(index, 0), reach)
        if self.plan.has_copies:
            reach += COPY_MARGIN
        stream.first = min(stream.first, EARLIEST if experiment.start is None else experiment.start - reach)
        # An outcome has its record's last version, even one that was made after the end.
        end = None if stream.content == "versions" else experiment.end
        stream.end = max(stream.end, LATEST + 1 if end is None else end)
        return index


def _stream_in(metric: Metric, step: Step) -> Stream:
    if not isinstance(step, Aggregate):
        return Stream("", "outcome", None, events=step.labels, where=step.where)
    # A count can use the facts of its own metric's sum. Another metric's might be removed.
    for candidate in (step, *metric.steps):
        if not (isinstance(candidate, Aggregate) and candidate.field):
            continue
        if (candidate.event, candidate.where) == (step.event, step.where):
            return _stream_of(candidate)
    return _stream_of(step)


def _stream_of(reduction: Reduction) -> Stream:
    return Stream(
        "",
        "outcome",
        reduction.field,
        events=reduction.labels,
        where=reduction.where,
        content="hashes" if reduction.aggregate == "distinct" else "numbers",
        times=reduction.times,
    )
