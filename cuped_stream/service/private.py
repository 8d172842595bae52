"""All that relies on kafka-python's internals. Where they differ, each of these only does less."""

import inspect
import logging
import socket
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib import import_module
from types import SimpleNamespace
from typing import Any, Protocol

from kafka import OffsetAndMetadata, TopicPartition, errors
from kafka.protocol.producer import ProduceRequest
from kafka.record import MemoryRecords

from cuped_stream.limits import MIB

LOGIN_ERRORS = (errors.SaslAuthenticationFailedError, errors.UnsupportedSaslMechanismError)
_PARAMETERS = [
    *("fetch_offset", "tp", "records", "key_deserializer", "value_deserializer", "check_crcs"),
    *("isolation_level", "aborted_transactions", "metric_aggregator", "on_drain"),
]


class Stretch(Protocol):
    @property
    def end(self) -> int: ...
    @property
    def leader_epoch(self) -> int: ...
    @property
    def fault(self) -> str | None: ...


Read = Callable[[int, bytes, list[tuple[int, int]]], Stretch | None]
"""From an offset, a response's batches and its aborted transactions. None leaves them to kafka-python."""


def hand_over_whole_batches(consumer: Any, read: Read) -> bool:
    """From now on `poll` gives stretches in place of records. False if the internals are not as expected.

    The consumer spends its time on an object for each record. It builds those in `PartitionRecords`,
    which is replaced here. Fetching, retries, leader changes and positions stay its own.
    """
    try:
        original = consumer._fetcher.PartitionRecords
        is_familiar = (
            list(inspect.signature(original).parameters) == _PARAMETERS
            and all(hasattr(original, name) for name in ("take", "drain", "__bool__"))
            and MemoryRecords(b"probe")._buffer == b"probe"
        )
    except (AttributeError, TypeError, ValueError):
        return False
    if not is_familiar:
        return False

    def partition_records(fetch_offset: int, tp: Any, records: Any, **options: Any) -> Any:
        aborted = [(own.first_offset, own.producer_id) for own in options["aborted_transactions"] or ()]
        if (stretch := read(fetch_offset, records._buffer, aborted)) is None:
            return original(fetch_offset, tp, records, **options)
        return _Whole(tp, fetch_offset, stretch, len(records._buffer), options["on_drain"])

    consumer._fetcher.PartitionRecords = partition_records
    return True


class _Whole:
    def __init__(
        self, place: Any, start: int, stretch: Stretch, size: int, on_drain: Callable[[Any], None]
    ) -> None:
        self.topic_partition, self.leader_epoch, self.bytes_read = place, stretch.leader_epoch, size
        self.next_fetch_offset = start
        self._left = [stretch] if stretch.end > start or stretch.fault else []
        self._on_drain: Callable[[Any], None] | None = on_drain

    def __bool__(self) -> bool:
        return bool(self._left)

    def take(self, _most: int | None = None) -> list[Stretch]:
        taken = self._left
        if taken:
            self.next_fetch_offset = taken[0].end
        self.drain()
        return taken

    def drain(self) -> None:
        self._left, on_drain, self._on_drain = [], self._on_drain, None
        if on_drain:
            on_drain(self)


@cache
def receive_with_fewer_copies() -> bool:
    """For every client in the process. False if the internals are not as expected.

    kafka-python reads a socket 4 KiB at a time and copies each response more often than it must,
    which takes a fifth of a busy worker's time. Its way of reading TLS stays.
    """
    try:
        frame = import_module("kafka.protocol.frame").KafkaBytes
        transport = import_module("kafka.net.transport").KafkaTCPTransport
        receive_little = transport._sock_recv
        if not (_is_familiar_frame(frame(5)) and _is_familiar_receive(receive_little)):
            return False
    except (ImportError, AttributeError, TypeError, ValueError):
        return False

    def receive_much(self: Any) -> Any:
        try:
            if data := self._sock.recv(4 * MIB):
                return data, None
        except (BlockingIOError, AttributeError):
            pass
        except OSError as error:
            return b"", errors.KafkaConnectionError(error)
        return receive_little(self)  # it knows what to make of an idle or closed socket

    frame.read, frame.write, transport._sock_recv = _read_frame, _write_frame, receive_much
    return True


def _is_familiar_frame(frame: Any) -> bool:
    frame.write(b"probe")
    frame.seek(1)
    return bool(frame.read(2) == b"ro" and vars(frame) == {"_idx": 3} and frame == b"probe")


def _is_familiar_receive(receive: Callable[[Any], Any]) -> bool:
    near, far = socket.socketpair()
    with near, far:
        near.setblocking(False)
        far.send(b"probe")
        return bool(receive(SimpleNamespace(_sock=near)) == (b"probe", None))


def _read_frame(frame: Any, nbytes: int | None = None) -> bytes:
    start = frame._idx
    frame._idx = len(frame) if nbytes is None else min(start + nbytes, len(frame))
    return bytes(memoryview(frame)[start : frame._idx])


def _write_frame(frame: Any, data: bytes) -> None:
    start = frame._idx
    frame._idx += len(data)
    memoryview(frame)[start : frame._idx] = data


def seek_in_epoch(consumer: Any, place: TopicPartition, offset: int, leader_epoch: int) -> None:
    """`poll` then raises LogTruncationError unless the log before `offset` is the one that was read."""
    consumer.seek(place, offset)
    with suppress(AttributeError, TypeError):
        consumer._subscription.seek(place, OffsetAndMetadata(offset, "", leader_epoch))


def append_batch(admin: Any, leader: int, place: TopicPartition, batch: bytes, seconds: int) -> int | None:
    """Its first offset, once all replicas have it. None if the internals are not as expected."""
    try:
        topic = ProduceRequest.TopicProduceData
        partition = topic.PartitionProduceData(index=place.partition, records=batch)
        request = ProduceRequest(
            transactional_id=None,
            acks=-1,
            timeout_ms=seconds * 1000,
            topic_data=[topic(name=place.topic, partition_data=[partition])],
            max_version=9,  # later ones name a topic by its id
        )
        reply = admin._manager.run(admin._manager.send, request, leader).responses[0].partition_responses[0]
        code, offset = reply.error_code, int(reply.base_offset)
    except (AttributeError, TypeError):
        return None
    if code:
        raise errors.for_code(code)(place)
    return offset


class BootstrapWatch(logging.Handler):
    """kafka-python raises only a timeout when it cannot connect. Its log has the cause."""

    cause: object = None
    _was_logging_in = False

    def emit(self, record: logging.LogRecord) -> None:
        if not (isinstance(record.args, tuple) and len(record.args) > 1):
            return
        connection, cause = record.args[:2]
        if "Connection lost" in str(record.msg) and "bootstrap" in str(connection):
            has_answered = getattr(connection, "broker_version_data", None) is not None
            self._was_logging_in = has_answered and bool(getattr(connection, "sasl_enabled", False))
        elif str(record.msg).startswith("Bootstrap connection to"):
            self.cause, was_logging_in, self._was_logging_in = cause, self._was_logging_in, False
            # It would go on trying the wrong password until its time is up.
            if isinstance(cause, LOGIN_ERRORS):
                raise cause
            # The broker hangs up after refusing, and a refusal that arrives with the hang-up is dropped.
            if was_logging_in and isinstance(cause, errors.KafkaConnectionError):
                raise errors.SaslAuthenticationFailedError(str(cause))
