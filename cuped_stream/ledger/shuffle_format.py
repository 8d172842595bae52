"""Facts as they travel between processes."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from cuped_stream.common.arrays import Bools, Ints, stable_order
from cuped_stream.errors import FormatError
from cuped_stream.ledger.facts import DTYPES, FactBatch, Facts, home_of
from cuped_stream.ledger.streams import Streams
from cuped_stream.state import envelope

# Hashes do not compress, so the quickest level does nearly as well as any.
SHUFFLE_FORMAT = envelope.Format(b"FACT", "shuffle record", version=1, compression_level=-1)

Source = tuple[str, str, int]
"""Topic, topic id and partition."""


class ShuffleRecord(NamedTuple):
    """Facts on their way from one input partition to the ledger of their units."""

    source: Source
    fact_batch: FactBatch
    offsets: Ints
    """For each fact, the offset of the event that it came from. Within a stream they rise."""

    def part(self, rows: Any) -> "ShuffleRecord":
        return ShuffleRecord(
            self.source, self.fact_batch._replace(facts=self.fact_batch.facts[rows]), self.offsets[rows]
        )


class _ShuffleHeader(msgspec.Struct):
    source: Source
    streams: list[str]
    holds_names: list[bool]
    names: list[str]


def by_destination(facts: Facts, streams: Streams, count: int) -> Iterator[tuple[int, Ints]]:
    """The rows for each of `count` ledgers, in their order.

    An outcome with only an alias goes to all, since a unit of any ledger may be linked with it at any time.
    A back link goes to the ledger of its alias and to that of its unit.
    """
    destinations = home_of(facts.unit, count)
    ends = np.cumsum(np.bincount(destinations, minlength=count))
    parts = np.split(stable_order(destinations, count), ends[:-1])
    if streams.plan.input.alias:
        goes_to_all = (streams.kinds == "alias outcome").take(facts.stream)
        is_back_link = (streams.kinds == "back link").take(facts.stream)
        second_destinations = np.where(is_back_link, home_of(facts.id, count), -1)
        parts = [
            np.flatnonzero(goes_to_all | (destinations == ledger) | (second_destinations == ledger))
            for ledger in range(count)
        ]
    return ((destination, rows) for destination, rows in enumerate(parts) if len(rows))


def join_shuffle_records(records: list[ShuffleRecord], streams: Streams) -> ShuffleRecord:
    """Join records that come from one source and are in order."""
    parts = []
    names: list[str] = []
    for record in records:
        facts = record.fact_batch.facts
        # A record's codes must point past the names of the records before it.
        shift = np.where(streams.holds_names[facts.stream], len(names), 0)
        parts.append(Facts(facts.unit, facts.time, facts.id, facts.stream, facts.value + shift))
        names += record.fact_batch.names
    fact_batch = FactBatch(Facts.concatenate(parts), records[0].fact_batch.streams, names)
    return ShuffleRecord(
        records[0].source, fact_batch, np.concatenate([record.offsets for record in records])
    )


def pack_shuffle_record(record: ShuffleRecord, streams: Streams) -> bytes:
    """The bytes of a record, which list only the streams and names that its facts use."""
    fact_batch = record.fact_batch
    facts, value = fact_batch.facts, fact_batch.facts.value.copy()
    holds_names = streams.holds_names if fact_batch.holds_names is None else fact_batch.holds_names
    is_name = holds_names[facts.stream]
    used_streams, stream = _renumbered(facts.stream)
    used_names, value[is_name] = _renumbered(value[is_name].astype(np.intp))
    header = _ShuffleHeader(
        record.source,
        [fact_batch.streams[index] for index in used_streams],
        holds_names[used_streams].tolist(),
        [fact_batch.names[index] for index in used_names],
    )
    arrays: envelope.Arrays = [facts.unit, facts.time, facts.id, stream.astype(np.int32), value]
    return envelope.pack(SHUFFLE_FORMAT, header, [*arrays, record.offsets.astype(np.int64)])


def pack_carried(records: list[ShuffleRecord], streams: Streams) -> bytes:
    """Pack unpacked records of one input topic as a single record, which has no partition or offsets."""
    parts = []
    holds_names: dict[str, bool] = {}
    code_of: dict[str, int] = {}
    for record in records:
        fact_batch, facts = record.fact_batch, record.fact_batch.facts
        assert fact_batch.holds_names is not None
        holds_names.update(zip(fact_batch.streams, fact_batch.holds_names.tolist(), strict=True))
        stream_ids = list(holds_names)
        new_streams = np.array([stream_ids.index(stream_id) for stream_id in fact_batch.streams], np.int32)
        new_codes = np.array([code_of.setdefault(name, len(code_of)) for name in fact_batch.names])
        is_name = fact_batch.holds_names[facts.stream]
        value = facts.value.copy()
        value[is_name] = new_codes[value[is_name].astype(np.intp)]
        parts.append(Facts(facts.unit, facts.time, facts.id, new_streams[facts.stream], value))
    whole = FactBatch(
        Facts.concatenate(parts), list(holds_names), list(code_of), np.array([*holds_names.values()])
    )
    topic, _, _ = records[0].source
    offsets = np.zeros(len(whole.facts), np.int64)
    return pack_shuffle_record(ShuffleRecord((topic, "", 0), whole, offsets), streams)


def unpack_shuffle_record(data: bytes, streams: Streams) -> ShuffleRecord:
    header, arrays = envelope.unpack(data, SHUFFLE_FORMAT, _ShuffleHeader)
    holds_names = np.array(header.holds_names, bool)
    facts = checked_facts(arrays[:-1], holds_names, len(header.names))
    offsets = arrays[-1]
    has_offsets = offsets.shape == facts.unit.shape and offsets.dtype == np.int64
    if not (has_offsets and _agrees_on_streams(header, streams)):
        raise FormatError("holds facts that do not fit together")
    return ShuffleRecord(header.source, FactBatch(facts, header.streams, header.names, holds_names), offsets)


def _agrees_on_streams(header: _ShuffleHeader, streams: Streams) -> bool:
    """Whether the header and the plan agree on which streams hold names, as far as both know them."""
    return len(header.streams) == len(header.holds_names) and all(
        streams.all[index].holds_names == holds_names
        for index, holds_names in zip(map(streams.find, header.streams), header.holds_names, strict=True)
        if index is not None
    )


def _renumbered(codes: Ints) -> tuple[list[int], Ints]:
    """The codes that are used, and each code's index among those."""
    is_used = np.bincount(codes) > 0
    return np.flatnonzero(is_used).tolist(), (np.cumsum(is_used) - 1).take(codes)


def checked_facts(arrays: list[NDArray[Any]], holds_names: Bools, name_count: int) -> Facts:
    """The arrays as facts, if they are such columns and point only to streams and names that exist."""
    has_shapes = len({array.shape for array in arrays}) == 1 and arrays[0].ndim == 1
    if has_shapes and [array.dtype for array in arrays] == list(map(np.dtype, DTYPES)):
        facts = Facts(*arrays)
        if ((facts.stream >= 0) & (facts.stream < len(holds_names))).all():
            codes = facts.value[holds_names[facts.stream]]
            if ((codes >= 0) & (codes < name_count)).all():
                return facts
    raise FormatError("holds facts that do not fit together")
