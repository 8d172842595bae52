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
    """Of the event that each fact came from. Within a stream they rise."""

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
        everywhere = (streams.kinds == "alias outcome").take(facts.stream)
        second = np.where((streams.kinds == "back link").take(facts.stream), home_of(facts.id, count), -1)
        parts = [np.flatnonzero(everywhere | (destinations == own) | (second == own)) for own in range(count)]
    return ((destination, rows) for destination, rows in enumerate(parts) if len(rows))


def join_shuffle_records(records: list[ShuffleRecord], streams: Streams) -> ShuffleRecord:
    """Join records that come from one source and are in order."""
    parts, names = [], list[str]()
    for record in records:
        facts = record.fact_batch.facts
        shift = len(names) * streams.holds_names[facts.stream]
        parts.append(Facts(facts.unit, facts.time, facts.id, facts.stream, facts.value + shift))
        names += record.fact_batch.names
    fact_batch = FactBatch(Facts.concatenate(parts), records[0].fact_batch.streams, names)
    return ShuffleRecord(
        records[0].source, fact_batch, np.concatenate([record.offsets for record in records])
    )


def pack_shuffle_record(record: ShuffleRecord, streams: Streams) -> bytes:
    """With only the streams and names that it uses."""
    facts, value = record.fact_batch.facts, record.fact_batch.facts.value.copy()
    holds_names = (
        streams.holds_names if record.fact_batch.holds_names is None else record.fact_batch.holds_names
    )
    is_name = holds_names[facts.stream]
    used_streams, stream = _renumbered(facts.stream)
    used_names, value[is_name] = _renumbered(value[is_name].astype(np.intp))
    header = _ShuffleHeader(
        record.source,
        [record.fact_batch.streams[index] for index in used_streams],
        holds_names[used_streams].tolist(),
        [record.fact_batch.names[index] for index in used_names],
    )
    arrays: envelope.Arrays = [facts.unit, facts.time, facts.id, stream.astype(np.int32), value]
    return envelope.pack(SHUFFLE_FORMAT, header, [*arrays, record.offsets.astype(np.int64)])


def pack_carried(records: list[ShuffleRecord], streams: Streams) -> bytes:
    """Unpacked records of one input topic as one, which no longer has their offsets."""
    parts, holds_names, names = [], dict[str, bool](), dict[str, int]()
    for facts, ids, own_names, own_holds_names in (record.fact_batch for record in records):
        assert own_holds_names is not None
        holds_names.update(zip(ids, own_holds_names.tolist(), strict=True))
        order, value, is_name = list(holds_names), facts.value.copy(), own_holds_names[facts.stream]
        codes = np.array([names.setdefault(name, len(names)) for name in own_names])
        value[is_name] = codes[value[is_name].astype(np.intp)]
        stream = np.array([order.index(own) for own in ids], np.int32)[facts.stream]
        parts.append(Facts(facts.unit, facts.time, facts.id, stream, value))
    whole = FactBatch(
        Facts.concatenate(parts), list(holds_names), list(names), np.array([*holds_names.values()])
    )
    offsets = np.zeros(len(whole.facts), np.int64)
    return pack_shuffle_record(ShuffleRecord((records[0].source[0], "", 0), whole, offsets), streams)


def unpack_shuffle_record(data: bytes, streams: Streams) -> ShuffleRecord:
    header, arrays = envelope.unpack(data, SHUFFLE_FORMAT, _ShuffleHeader)
    holds_names = np.array(header.holds_names, bool)
    facts = checked_facts(arrays[:-1], holds_names, len(header.names))
    known = (
        streams.all[streams.index_of[name]].holds_names if name in streams.index_of else claimed
        for name, claimed in zip(header.streams, header.holds_names, strict=False)
    )
    offsets = arrays[-1]
    is_whole = offsets.shape == facts.unit.shape and offsets.dtype == np.int64
    if not is_whole or len(header.streams) != len(header.holds_names) or list(known) != header.holds_names:
        raise FormatError("holds facts that do not fit together")
    return ShuffleRecord(header.source, FactBatch(facts, header.streams, header.names, holds_names), offsets)


def _renumbered(codes: Ints) -> tuple[list[int], Ints]:
    is_used = np.bincount(codes) > 0
    return np.flatnonzero(is_used).tolist(), (np.cumsum(is_used) - 1).take(codes)


def checked_facts(arrays: list[NDArray[Any]], holds_names: Bools, name_count: int) -> Facts:
    has_shapes = len({array.shape for array in arrays}) == 1 and arrays[0].ndim == 1
    if has_shapes and [array.dtype for array in arrays] == list(map(np.dtype, DTYPES)):
        facts = Facts(*arrays)
        if ((facts.stream >= 0) & (facts.stream < len(holds_names))).all():
            codes = facts.value[holds_names[facts.stream]]
            if ((codes >= 0) & (codes < name_count)).all():
                return facts
    raise FormatError("holds facts that do not fit together")
