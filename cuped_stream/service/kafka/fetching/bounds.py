"""Keeping kafka-python's own reader, which unpacks whatever it is given, within the limit."""

import struct
from collections.abc import Iterator

import numpy as np

from cuped_stream import limits
from cuped_stream.service.kafka.fetched import Fetched
from cuped_stream.service.kafka.fetching.batch_headers import is_current_format
from cuped_stream.service.kafka.fetching.batches import BatchReader
from cuped_stream.service.kafka.fetching.compression import TooLargeError, Unpacker

_PREFIX = struct.Struct(">qI4xb")  # offset, length and magic, which all formats share
_LENGTH_ENDS = 12
_CODEC = 0x07
_FLAGS_AT, _RECORDS_AT = 22, 61
_OLD_FLAGS_AT = 17
_KEY_AT_MAGIC_0, _KEY_AT_MAGIC_1 = 18, 26


def within_limit(
    start: int, data: bytes, aborted: list[tuple[int, int]], unpacker: Unpacker
) -> Fetched | bytes:
    """As many batches as are safe to unpack together. The rest is fetched again.

    If the first alone is too large, its messages are given as oversized.
    """
    size = 0
    for position, batch in _batches(memoryview(data)):
        try:
            size += _unpacked_size(batch, unpacker)
        except TooLargeError:
            if not position:
                return _oversized(start, bytes(batch), aborted, unpacker)
            return data[:position]
        except ValueError:
            return data[: position + len(batch)]  # kafka-python reports the damage
        if size > limits.DECOMPRESSED_BATCH_BYTES:
            return data[:position]
    return data


def _batches(data: memoryview) -> Iterator[tuple[int, memoryview]]:
    position = 0
    while position + _PREFIX.size <= len(data):
        _, length, _ = _PREFIX.unpack_from(data, position)
        end = position + _LENGTH_ENDS + length
        if end > len(data) or end <= position + _FLAGS_AT:
            return
        yield position, data[position:end]
        position = end


def _unpacked_size(batch: memoryview, unpacker: Unpacker) -> int:
    _, _, magic = _PREFIX.unpack_from(batch)
    codec = batch[_FLAGS_AT if magic >= 2 else _OLD_FLAGS_AT] & _CODEC
    if not codec:
        return 0
    if magic >= 2:
        return len(unpacker.unpack(codec, batch[_RECORDS_AT:]))
    # Before Kafka 0.11, a batch was the value of one message.
    key_at = _KEY_AT_MAGIC_0 if magic == 0 else _KEY_AT_MAGIC_1
    key_bytes = max(int.from_bytes(batch[key_at : key_at + 4], signed=True), 0)
    value_at = key_at + 4 + key_bytes + 4  # the key and the value each follow a length of four bytes
    return len(unpacker.unpack(codec, batch[value_at:]))


def _oversized(start: int, batch: bytes, aborted: list[tuple[int, int]], unpacker: Unpacker) -> Fetched:
    if is_current_format(batch):
        return BatchReader(start, aborted, unpacker).read(batch)
    # Such a batch shows only its last offset, so it counts as one message.
    last_offset, _, _ = _PREFIX.unpack_from(batch)
    offset = max(last_offset, start)
    return Fetched.oversized(start, offset + 1, np.array([offset]))
