"""Sending at a steady, high rate, from batches built beforehand: a real producer would need a core."""

import socket
import struct
import time
from collections.abc import Iterable

import polars as pl
from kafka.record.default_records import DefaultRecordBatchBuilder

from benchmarks.speed.findings import BenchmarkError
from benchmarks.speed.topics import PARTITIONS

ROWS_IN_A_REQUEST = 125 * PARTITIONS
"""That makes batches of about 16 KB."""
ANSWER = struct.Struct(">ih16x")
"""A partition and its error code, followed by an offset and a time that are of no use here."""


def produce_requests(topic: str, chunks: Iterable[pl.Series]) -> list[bytes]:
    """Version 3 of Kafka's Produce request, each with one batch for every partition."""
    head = struct.pack(">hhihhhiih", 0, 3, 0, -1, -1, 1, 30_000, 1, len(topic)) + topic.encode()
    requests = []
    for chunk in chunks:
        messages = chunk.cast(pl.Binary).to_list()
        for start in range(0, len(messages), ROWS_IN_A_REQUEST):
            of_request = messages[start : start + ROWS_IN_A_REQUEST]
            batches = (
                _batch(partition, of_request[partition::PARTITIONS]) for partition in range(PARTITIONS)
            )
            body = b"".join((head, struct.pack(">i", PARTITIONS), *batches))
            requests.append(struct.pack(">i", len(body)) + body)
    return requests


def _batch(partition: int, messages: list[bytes]) -> bytes:
    builder = DefaultRecordBatchBuilder(2, 0, False, -1, -1, -1, 1 << 20)
    for offset, message in enumerate(messages):
        builder.append(offset, 1, None, message, [])
    batch = builder.build()
    return struct.pack(">ii", partition, len(batch)) + batch


def send_paced(address: str, requests: list[bytes], rows_a_second: float) -> list[float]:
    """Returns when each request was sent."""
    host, port = address.split(":")
    started = time.monotonic()
    times = []
    with socket.create_connection((host, int(port)), timeout=60) as broker, broker.makefile("rb") as replies:
        for index, request in enumerate(requests):
            time.sleep(max(started + index * ROWS_IN_A_REQUEST / rows_a_second - time.monotonic(), 0))
            times.append(time.time())
            broker.sendall(request)
            reply = replies.read(int.from_bytes(replies.read(4)))
            # The reply ends with an answer for each partition, and four bytes of throttle time.
            answers = reply[:-4][-PARTITIONS * ANSWER.size :]
            if any(error for _, error in ANSWER.iter_unpack(answers)):
                raise BenchmarkError("the broker refused a batch")
    return times
