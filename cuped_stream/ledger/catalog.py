"""The streams and names that a ledger's facts point to. They outlast any plan."""

from collections.abc import Iterable, Iterator, Sequence

import msgspec
import numpy as np

from cuped_stream import limits
from cuped_stream.common.arrays import Bools, Floats, Ints
from cuped_stream.ledger.facts import OVER_LIMIT, FactBatch, Facts
from cuped_stream.ledger.layout import Stream
from cuped_stream.ledger.stream_ids import without_origin
from cuped_stream.ledger.streams import Streams
from cuped_stream.reading.columns.times import EARLIEST, LATEST

_UNUSED = -1


class Extent(msgspec.Struct):
    """The part of a stream that is whole, where some of its facts were left out."""

    first: int = EARLIEST
    end: int = LATEST + 1
    names: set[str] | None = None
    """The names whose facts are all there. None if that holds for every name."""
    has_listed_arms_only: bool = False


class KeptStream(msgspec.Struct):
    """What a ledger knows of a stream, whether or not today's plan uses it."""

    id: str
    holds_names: bool
    names: set[str] = msgspec.field(default_factory=set)
    refused: int = 0
    """The facts whose name was over the limit."""
    extent: Extent | None = None


class Catalog:
    """Numbers the streams and names of all facts that arrive, and translates them for one plan."""

    def __init__(self, streams: Streams, kept: Sequence[KeptStream] = (), names: Sequence[str] = ()) -> None:
        self.streams, self.kept = streams, list(kept)
        self.index_of = {stream.id: index for index, stream in enumerate(kept)}
        self._indices: dict[str, list[int]] = {}
        for index, stream in enumerate(kept):
            self._indices.setdefault(without_origin(stream.id), []).append(index)
        self.codes = {name: code for code, name in enumerate(names)}
        self._view: _View | None = None

    def serves(self, streams: Streams) -> bool:
        """Whether no fact that these streams need was left out."""
        for kept, stream in self.used_by(streams):
            if kept.extent is None:
                continue
            extent = kept.extent
            has_times = extent.first <= stream.first and stream.end <= extent.end
            has_names = extent.names is None or stream.reserved <= extent.names
            has_arms = not extent.has_listed_arms_only or lists_arms(streams, stream)
            if not (has_times and has_names and has_arms):
                return False
        return True

    def follow(self, streams: Streams) -> None:
        self.streams = streams
        self._view = None

    def used_by(self, streams: Streams) -> Iterator[tuple[KeptStream, Stream]]:
        """Each kept stream whose facts count under a plan, with the plan's stream that they count in."""
        for kept in self.kept:
            if (index := streams.find(kept.id)) is not None:
                yield kept, streams.all[index]

    def indices_of(self, stream_ids: Iterable[str]) -> list[int]:
        """The places in `kept` of these streams. Each topic of a source has one of its own."""
        return [index for stream_id in stream_ids for index in self._indices.get(stream_id, ())]

    def admit(self, fact_batch: FactBatch) -> Facts:
        """The facts, pointing to this catalog's streams and names."""
        facts = fact_batch.facts
        holds_names = self.streams.holds_names if fact_batch.holds_names is None else fact_batch.holds_names
        kept_indices = np.array(list(map(self._index, fact_batch.streams, holds_names.tolist())), np.int32)
        stream, value = kept_indices.take(facts.stream), facts.value.copy()
        named = np.flatnonzero(holds_names.take(facts.stream))
        value[named] = self._recoded(stream[named], value[named].astype(np.int64), fact_batch.names)
        return Facts(facts.unit, facts.time, facts.id, stream, value)

    def for_plan(self, facts: Facts) -> tuple[Bools, Facts]:
        """Which kept facts the plan can use, and all of them pointing to the plan's streams."""
        view = self._current_view()
        stream = view.streams.take(facts.stream)
        usable = view.in_range(stream, facts.time)
        if len(view.barred_arms):
            rows = np.flatnonzero(view.has_barred_arms.take(stream))
            usable[rows] &= ~np.isin(_pairs(stream[rows], facts.value[rows]), view.barred_arms)
        return usable, Facts(facts.unit, facts.time, facts.id, stream, facts.value)

    def in_range(self, facts: Facts) -> Facts:
        """Of facts that point to the plan's streams, those that can count."""
        usable = self._current_view().in_range(facts.stream, facts.time)
        return facts if usable.all() else facts[usable]

    def name_ranks(self) -> Ints:
        """Each name's place in sorted order."""
        ranks = np.empty(len(self.codes), np.intp)
        ranks[[self.codes[name] for name in sorted(self.codes)]] = np.arange(len(ranks))
        return ranks

    def refused_arms(self, arm: Stream) -> int:
        """The exposures whose arm was over the limit. Arms that are not listed count where they are read."""
        return 0 if lists_arms(self.streams, arm) else sum(kept.refused for kept in self.parts_of(arm.id))

    def parts_of(self, stream_id: str) -> list[KeptStream]:
        """The kept streams that make up one of today's plan."""
        parts = (self.kept[index] for index in self.indices_of([stream_id]))
        return [kept for kept in parts if self.streams.find(kept.id) is not None]

    def _current_view(self) -> "_View":
        if self._view is None:
            self._view = _View(self)
        return self._view

    def _index(self, stream: str, holds_names: bool) -> int:
        """The stream's place in `kept`. A new one is added."""
        if stream not in self.index_of:
            self.index_of[stream] = len(self.kept)
            self._indices.setdefault(without_origin(stream), []).append(len(self.kept))
            self.kept.append(KeptStream(stream, holds_names))
            self._view = None
        return self.index_of[stream]

    def _recoded(self, streams: Ints, codes: Ints, names: list[str]) -> Floats:
        """From a batch's codes, which point into its `names`, to this catalog's."""
        pairs, places, fact_counts = np.unique(
            streams.astype(np.int64) * len(names) + codes, return_inverse=True, return_counts=True
        )
        new_codes = []
        for pair, fact_count in zip(pairs.tolist(), fact_counts.tolist(), strict=True):
            stream, code = divmod(pair, len(names))
            name = self._admit_name(self.kept[stream], names[code], fact_count)
            new_codes.append(self.codes.setdefault(name, len(self.codes)))
        return np.array(new_codes, dtype=float)[places]

    def _admit_name(self, kept: KeptStream, name: str, fact_count: int) -> str:
        """Returns the name, or OVER_LIMIT if the stream has no room for it."""
        if name in kept.names:
            return name
        reserved, limit = self._room_in(kept.id)
        if name in reserved or (name != OVER_LIMIT and len(kept.names - reserved) < limit):
            kept.names.add(name)
            self._view = None
            return name
        kept.extent = kept.extent or Extent()
        if kept.extent.names is None and name != OVER_LIMIT:
            kept.extent.names = kept.names | reserved
        if not kept.refused:
            self._view = None  # it must learn to bar OVER_LIMIT
        kept.refused += fact_count
        return OVER_LIMIT

    def _room_in(self, stream_id: str) -> tuple[set[str], int]:
        """The names that a stream always admits, and how many others."""
        index = self.streams.index_of.get(without_origin(stream_id))
        if index is None:
            return set(), limits.SEGMENT_VALUES
        stream = self.streams.all[index]
        if stream.kind == "arm":
            return stream.reserved | {"false"}, limits.ARMS
        return stream.reserved, limits.SEGMENT_VALUES


class _View:
    """A catalog as one plan sees it. An array's last entry stands for all unused streams."""

    def __init__(self, catalog: Catalog) -> None:
        streams = catalog.streams
        found = [streams.find(kept.id) for kept in catalog.kept]
        self.streams = np.array([_UNUSED if index is None else index for index in found], np.int32)
        self.firsts = np.array([*(stream.first for stream in streams.all), LATEST])
        self.ends = np.array([*(stream.end for stream in streams.all), EARLIEST])
        barred = [
            (index, catalog.codes[name])
            for index, stream in enumerate(streams.all)
            for name in _barred_arms(catalog, stream)
            if name in catalog.codes
        ]
        indices, codes = np.array(barred, np.int64).reshape(-1, 2).T
        self.barred_arms = _pairs(indices, codes)
        self.has_barred_arms = np.bincount(indices, minlength=len(self.firsts)) > 0

    def in_range(self, streams: Ints, times: Ints) -> Bools:
        return (times >= self.firsts.take(streams)) & (times < self.ends.take(streams))


def _barred_arms(catalog: Catalog, stream: Stream) -> set[str]:
    """The arms that have exposures in this stream, but do not count under the plan."""
    if stream.kind != "arm":
        return set()
    seen: set[str] = set()
    for kept in catalog.parts_of(stream.id):
        seen |= kept.names | {OVER_LIMIT} if kept.refused else kept.names
    unlisted = seen - stream.reserved
    return unlisted if lists_arms(catalog.streams, stream) else unlisted & {"false", OVER_LIMIT}


def lists_arms(streams: Streams, stream: Stream) -> bool:
    """Whether it is the stream of arms of an experiment whose config lists them."""
    return stream.kind == "arm" and bool(streams.plan.experiments[stream.experiment or 0].listed_arms)


def _pairs(streams: Ints, codes: Ints | Floats) -> Ints:
    """One number for each pair of a stream and a name."""
    return np.asarray((streams.astype(np.int64) << 32) | codes.astype(np.int64))
