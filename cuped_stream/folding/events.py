"""Cutting a batch of raw events into facts."""

from collections.abc import Collection, Container
from typing import NamedTuple

import numpy as np

from cuped_stream import limits
from cuped_stream.common.arrays import Bools, Floats, Hashes, Ints
from cuped_stream.folding.amounts import Amounts, read_amounts
from cuped_stream.folding.changes import Versions
from cuped_stream.folding.event_fields import event_ids, named, within_names
from cuped_stream.folding.exploding import explode, first_copies
from cuped_stream.folding.screening import UNKNOWN, FoldResult, Rules, Screen, count_unlisted, spans_of
from cuped_stream.folding.two_ids import TwoIds
from cuped_stream.ledger.facts import NO_ID, NO_NAME, OVER_LIMIT, FactBatch, Facts
from cuped_stream.ledger.layout import Stream
from cuped_stream.ledger.streams import Streams
from cuped_stream.plan import Accumulator, Plan
from cuped_stream.reading.batch import Batch
from cuped_stream.reading.columns.labels import Labels
from cuped_stream.reading.columns.times import NO_TIME
from cuped_stream.state.tally import Count, Span, Tally


class Extraction(NamedTuple):
    """The facts that a batch of events gave."""

    fact_batch: FactBatch
    rows: Ints
    """The row of the batch that each fact came from."""
    result: FoldResult
    used_rows: Ints
    times: Ints
    """Those of the used rows, which move the watermark."""


def extract_facts(
    tally: Tally,
    rules: Rules,
    streams: Streams,
    batch: Batch,
    active: Container[str],
    wanted: Collection[int],
) -> Extraction:
    """The facts of the `wanted` streams. Rejections are counted into the `active` accumulators."""
    rules = rules.for_source(batch.source)
    batch = explode(rules.plan, batch)
    events = _Events(rules, streams, batch)
    events.reject_bad_arms(tally, active)
    _record_span(tally, rules.plan, events.times, active)

    by_field: dict[tuple[str, str | None], list[int]] = {}
    for index in sorted(wanted):
        if (stream := streams.all[index]).experiment is not None:
            by_field.setdefault((stream.kind, stream.path), []).append(index)
    for index, accumulators in streams.users_of_outcomes.items():
        users = [accumulator for accumulator in accumulators.values() if accumulator.id in active]
        if users or index in wanted or streams.all[index].by_alias in wanted:
            _count_outcomes(tally, streams, index, events.read_outcomes(index, wanted), users)
    for indices in by_field.values():
        events.add_exposure_field(indices)
    for reader in (events.two_ids, events.versions):
        for facts, rows in reader.facts(wanted) if reader else ():
            events.parts.append(facts)
            events.origins.append(rows)

    fact_batch = FactBatch(
        Facts.concatenate(events.parts), [stream.id for stream in streams.all], events.names
    )
    rejections = events.screen.count_rejections(tally, active)
    result = FoldResult(len(events.rows), rejections, []).in_original(batch)
    rows = batch.origin_of(np.concatenate([np.empty(0, np.intp), *events.origins]))
    return Extraction(fact_batch, rows, result, batch.origin_of(events.rows), events.times)


def _record_span(tally: Tally, plan: Plan, times: Ints, active: Container[str]) -> None:
    """Every experiment keeps the first and the last time of all events that are used."""
    if len(times) and (span := spans_of(times, np.array([0]))[0]):
        for experiment in plan.experiments:
            if experiment.counts_id in active:
                tally.widen(experiment.counts_id, Span.EVENTS, *span)


def _count_outcomes(
    tally: Tally, streams: Streams, index: int, found: Amounts, users: list[Accumulator]
) -> None:
    """Count what stream `index` met in a batch into the accumulators that use that stream."""
    if not len(found.values):
        return
    for accumulator in users:
        if streams.value_stream[accumulator.id] == index:
            tally.counts[accumulator.id, Count.EVENTS][""] += len(found.values)
        if found.blanks and accumulator.measure.metric.default is None:
            tally.counts[accumulator.id, Count.BLANK][str(streams.all[index].path)] += found.blanks
        if found.example:
            tally.add_example(accumulator.id, found.example)


class _Events:
    """The events of a batch that the plan uses and that have a unit and a time."""

    def __init__(self, rules: Rules, streams: Streams, batch: Batch) -> None:
        self._rules, self._streams, self._batch = rules, streams, batch
        self.parts: list[Facts] = []
        self.origins: list[Ints] = []
        self.names: list[str] = []
        plan, source = rules.plan, rules.plan.input
        self.screen = screen = Screen(rules, batch)
        self.versions = None
        if plan.source and plan.source.changes:
            self.versions = versions = Versions(plan, plan.source.changes, streams, batch)
            screen.rejections = [*versions.explained(screen.rejections), *versions.rejections]
            screen.keep(versions.is_event[screen.rows])
        self.two_ids = TwoIds(plan, streams, batch, screen.rows, self.versions) if source.alias else None
        self._selected = self._select_outcomes()
        if batch.origins is not None:
            once = first_copies(batch, screen.rows)
            self._selected = {index: is_selected & once for index, is_selected in self._selected.items()}
        is_outcome = np.logical_or.reduce([np.zeros(batch.size, bool), *self._selected.values()])
        is_exposure = named(plan, batch, source.exposure_labels)
        screen.keep((is_exposure | is_outcome)[screen.rows])
        # An exposure that a metric also counts stays, whichever experiment it is of.
        screen.find_experiments(is_exposure[screen.rows], spared=is_outcome)

        if self.two_ids:
            units, times, by_alias = self.two_ids.owners(screen.rows, is_outcome)
        else:
            units = batch[str(source.unit)].take(screen.rows).ids
            times = batch[str(source.time)].take(screen.rows).times
            by_alias = np.zeros(len(screen.rows), bool)
        # An exposure that a metric also counts needs the unit's id as an exposure only.
        screen.flag(by_alias & (screen.experiments != UNKNOWN), "no_unit")
        screen.experiments[by_alias] = UNKNOWN
        valid = np.ones(len(times), bool)
        for reason, faulty in (
            ("no_unit", ~units.present),
            ("placeholder_id", rules.plan.placeholders.among(units.hashes)),
            ("unreadable_time", times == NO_TIME),
        ):
            screen.reject(faulty[valid], reason)
            valid &= ~faulty
        self.rows = screen.rows
        self.times = times[valid]
        self._units = units.hashes[valid]
        self._ids = event_ids(plan, batch, self.rows)
        self._by_alias = by_alias[valid]
        # Here and below, places are indices into `rows`.
        self._exposures = np.flatnonzero(screen.experiments != UNKNOWN)
        self._arms = self._labels(source.arm)

    def reject_bad_arms(self, tally: Tally, active: Container[str]) -> None:
        """Report exposures with no known arm. They still become facts, in case the arm is listed later."""
        screen, arms = self.screen, self._arms
        experiments = screen.experiments[self._exposures]
        # Each distinct pair of experiment and arm is judged once. An absent arm has the code -1.
        names = [None, *arms.names]
        pair_codes, pair_of_exposure = np.unique(
            experiments * len(names) + arms.codes + 1, return_inverse=True
        )
        pairs = [(code // len(names), names[code % len(names)]) for code in pair_codes.tolist()]
        faults = [self._fault(index, arm) for index, arm in pairs]
        in_range = screen.in_range(self.times)[self._exposures]
        for reason in set(faults) - {None}:
            is_faulty_pair = np.array([fault == reason for fault in faults])
            faulty = np.zeros(len(self.rows), dtype=bool)
            faulty[self._exposures] = is_faulty_pair[pair_of_exposure] & in_range
            screen.flag(faulty, str(reason))
        sizes = np.bincount(pair_of_exposure[in_range], minlength=len(pairs)).tolist()
        for (index, arm), fault, size in zip(pairs, faults, sizes, strict=True):
            counts_id = self._rules.plan.experiments[index].counts_id
            if fault == "unknown_arm" and size and counts_id in active:
                count_unlisted(tally, counts_id, str(arm), size)

    def read_outcomes(self, index: int, wanted: Container[int]) -> Amounts:
        """Read one stream's events. They become facts if it is wanted, or its twin for aliases is."""
        stream = self._streams.all[index]
        places = np.flatnonzero(self._selected[index][self.rows])
        amounts = self._amounts(stream, self.rows[places])
        for target, by_alias in ((index, False), (stream.by_alias, True)):
            if target is not None and target in wanted:
                chosen = self._by_alias[places] == by_alias if self.two_ids else slice(None)
                taken = places[chosen]
                self._add(
                    taken, self._ids_in(stream, taken), np.full(len(taken), target), amounts.values[chosen]
                )
        return amounts

    def _ids_in(self, stream: Stream, places: Ints) -> Hashes:
        ids, rows = self._ids[places], self.rows[places]
        if stream.times is not None and len(stream.events) > 1:
            # A refund often has its order's id, and is no copy of it.
            ids = np.where(ids == NO_ID, ids, within_names(self._rules.plan, self._batch, rows, ids))
        return self.versions.event_ids(rows, otherwise=ids) if self.versions else ids

    def _amounts(self, stream: Stream, rows: Ints) -> Amounts:
        if not stream.holds_names:
            return read_amounts(self._rules.plan, self._batch, stream, rows)
        labels = self._batch[str(stream.path)].take(rows).labels
        codes = np.where(labels.codes < 0, len(labels.names), labels.codes)
        return Amounts(self._coded(Labels(codes, [*labels.names, NO_NAME])))

    def _coded(self, labels: Labels) -> Floats:
        """Each row's index into `names`, or NaN if it has no name."""
        values = np.where(labels.codes < 0, np.nan, labels.codes + len(self.names))
        self.names += [name if len(name) <= limits.NAME_CHARACTERS else OVER_LIMIT for name in labels.names]
        return values

    def add_exposure_field(self, indices: list[int]) -> None:
        """One field of the exposures, for all the experiments that have a stream of it."""
        stream_of = np.full(len(self._streams.layouts), -1)
        stream_of[[self._streams.all[index].experiment or 0 for index in indices]] = indices
        streams = stream_of[self.screen.experiments[self._exposures]]
        stream = self._streams.all[indices[0]]
        if stream.holds_names:
            values = self._coded(self._arms if stream.kind == "arm" else self._labels(str(stream.path)))
        else:
            values = self._batch[str(stream.path)].take(self.rows[self._exposures]).usable_numbers
        present = (streams >= 0) & ~np.isnan(values) & (self._arms.codes >= 0)
        places = self._exposures[present]
        ids = self._ids_in(stream, places) if stream.kind == "arm" else np.full(len(places), NO_ID, np.uint64)
        self._add(places, ids, streams[present], values[present])

    def _add(self, places: Ints, ids: Hashes, streams: Ints, values: Floats) -> None:
        self.parts.append(Facts(self._units[places], self.times[places], ids, streams, values))
        self.origins.append(self.rows[places])

    def _fault(self, index: int, arm: str | None) -> str | None:
        """Why an exposure to this arm of this experiment is rejected, if it is."""
        experiment = self._rules.plan.experiments[index]
        if arm == experiment.control or arm in (experiment.listed_arms or ()):
            return None
        if arm in (None, "false"):
            return "no_arm"
        return "unknown_arm" if experiment.listed_arms else None

    def _select_outcomes(self) -> dict[int, Bools]:
        return {
            index: self._batch.matches(stream.where, named(self._rules.plan, self._batch, stream.events))
            for index, stream in enumerate(self._streams.all)
            if index in self._streams.users_of_outcomes
        }

    def _labels(self, path: str) -> Labels:
        return self._batch[path].take(self.rows[self._exposures]).labels
