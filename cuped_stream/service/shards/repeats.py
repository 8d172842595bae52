"""Telling facts that a source has shipped twice, as it does after a crash."""

from collections.abc import MutableMapping

import numpy as np

from cuped_stream.ledger.disk_format import LedgerPosition
from cuped_stream.ledger.shuffle_format import ShuffleRecord, Source

NextOffsets = MutableMapping[tuple[Source, str], int]
"""For each source and stream, the offset before which its facts are repeats."""


def without_repeats(record: ShuffleRecord, next_offsets: NextOffsets) -> ShuffleRecord:
    """The record's new facts. `next_offsets` moves past them."""
    streams = record.fact_batch.facts.stream
    keys = [(record.source, stream) for stream in record.fact_batch.streams]
    expected = np.array([next_offsets.get(key, 0) for key in keys], np.int64)
    is_new = record.offsets >= expected.take(streams)
    np.maximum.at(expected, streams, record.offsets + 1)
    next_offsets.update(zip(keys, expected.tolist(), strict=True))
    return record if is_new.all() else record.part(is_new)


def next_offsets_of(position: LedgerPosition) -> dict[tuple[Source, str], int]:
    return {(source, stream): offset for source, stream, offset in position.next_offsets}


def position_of(offset: int, next_offsets: NextOffsets, gap: str | None) -> LedgerPosition:
    return LedgerPosition(offset, [(*key, next_offset) for key, next_offset in next_offsets.items()], gap)
