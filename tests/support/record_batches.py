"""Record batches built by kafka-python, and read by it, as the reference for the fast path."""

import struct
from types import SimpleNamespace

from crc32c import crc32c
from kafka import TopicPartition
from kafka.consumer.fetcher import Fetcher, IsolationLevel
from kafka.record import MemoryRecords
from kafka.record.default_records import DefaultRecordBatchBuilder

from cuped_stream.service.kafka.fetching.batches import BatchReader
from cuped_stream.service.kafka.fetching.compression import Unpacker

LOG_APPEND_TIME, CONTROL = 0x08, 0x20


def batch(base, records, codec=0, producer=-1, flags=0):
    """`records` are tuples of offset delta, timestamp, key, value and headers."""
    builder = DefaultRecordBatchBuilder(2, codec, producer >= 0, producer, 0, 0, 1 << 30)
    for record in records:
        builder.append(*record)
    data = builder.build()
    struct.pack_into(">q", data, 0, base)
    data[22] |= flags  # the low byte of the attributes
    return with_checksum(data)


def marker(offset, producer, *, commits):
    return batch(offset, [(0, 1, struct.pack(">hh", 0, commits), bytes(6), [])], 0, producer, CONTROL)


def with_checksum(data):
    data = bytearray(data)
    struct.pack_into(">I", data, 17, crc32c(data[21:]))
    return bytes(data)


def read_fast(data, start=0, aborted=()):
    return BatchReader(start, aborted, Unpacker()).read(data, with_keys=True)


def rows_of(fetched):
    columns = (fetched.offsets.tolist(), fetched.arrivals.tolist(), fetched.keys.to_pylist())
    return list(zip(*columns, fetched.values.to_pylist(), strict=True))


def read_plainly(data, start=0, aborted=()):
    """The rows and the next offset."""
    reader = Fetcher.PartitionRecords(
        start,
        TopicPartition("topic", 0),
        MemoryRecords(data),
        isolation_level=IsolationLevel.READ_COMMITTED,
        aborted_transactions=[
            SimpleNamespace(first_offset=first, producer_id=producer) for first, producer in aborted
        ],
    )
    rows = [
        (message.offset, message.timestamp * 1000, message.key, _framed(message)) for message in reader.take()
    ]
    if reader:
        reader.take()  # raises the error that it held back
    return rows, reader.next_fetch_offset


def _framed(message):
    """The value, behind the frame from the last header that has one."""
    if message.value is None:
        return None
    frame = dict(message.headers).get("__value_schema_id") or b""
    return frame + message.value
