"""Receiving large responses with fewer copies. This relies on kafka-python's internals.

kafka-python reads a socket 4 KiB at a time and copies each response more often than it must, which takes a
fifth of a busy worker's time. Only our own consumers' connections are changed, never its classes, so other
clients in the process are left as they are. Its way of reading TLS stays.
"""

import socket
from functools import cache
from importlib import import_module
from types import MethodType, SimpleNamespace
from typing import Any

from kafka import errors

from cuped_stream.limits import MIB

_USUAL_BYTES = MIB // 4


def receive_with_fewer_copies(client: Any) -> bool:
    """For the connections that this client makes from now on. False if the internals are not as expected."""
    connect = getattr(getattr(client, "_manager", None), "_connect", None)
    if connect is None or not is_familiar():
        return False

    async def connect_and_adapt(node: Any, connection: Any, **options: Any) -> None:
        await connect(node, connection, **options)
        if connection.connected:
            adapt_transport(connection.transport)
            adapt_parser(connection.parser)

    client._manager._connect = connect_and_adapt
    return True


def adapt_transport(transport: Any) -> None:
    if type(transport)._sock_recv is _plain_transport()._sock_recv:
        transport._sock_recv = MethodType(_receive_much, transport)


def adapt_parser(parser: Any) -> None:
    """The parser makes a buffer for each response. Ours takes its place before the response's bytes come."""
    receive = parser.receive_bytes

    def receive_bytes(data: bytes) -> list[Any]:
        responses, view = [], memoryview(data)
        while len(view):
            frame = parser._rbuffer if parser._receiving else parser._header
            if parser._receiving:
                frame.__class__ = _frame_class()
            size = len(frame) - frame.tell()
            responses += receive(view[:size])
            view = view[size:]
        return responses

    parser.receive_bytes = receive_bytes


@cache
def is_familiar() -> bool:
    try:
        frame = import_module("kafka.protocol.frame").KafkaBytes(5)
        frame.write(b"probe")
        frame.seek(1)
        parser = import_module("kafka.protocol.parser").KafkaProtocol()
        parser.receive_bytes(memoryview(b"\0\0\0\x09pro"))
        return bool(
            (frame.read(2), vars(frame), frame) == (b"ro", {"_idx": 3}, b"probe")
            and (parser._receiving, len(parser._header), len(parser._rbuffer)) == (True, 4, 9)
            and _receives_a_probe()
        )
    except Exception:  # unfamiliar code may fail in any way
        return False


def _plain_transport() -> Any:
    return import_module("kafka.net.transport").KafkaTCPTransport


def _receives_a_probe() -> bool:
    near, far = socket.socketpair()
    with near, far:
        near.setblocking(False)
        far.send(b"probe")
        return bool(_plain_transport()._sock_recv(SimpleNamespace(_sock=near)) == (b"probe", None))


def _receive_much(transport: Any) -> Any:
    try:
        if _receive_in_place(transport):
            return b"", None
        if data := transport._sock.recv(_USUAL_BYTES):
            return data, None
    except (BlockingIOError, AttributeError):
        pass
    except OSError as error:
        return b"", errors.KafkaConnectionError(error)
    return type(transport)._sock_recv(transport)  # it knows what to make of an idle or closed socket


def _receive_in_place(transport: Any) -> bool:
    """Read straight into a long response's buffer. The last byte is left to the parser, which finishes it."""
    parser = getattr(getattr(transport, "_protocol", None), "parser", None)
    if parser is None or not parser._receiving:
        return False
    frame = parser._rbuffer
    if len(frame) - frame._idx <= _USUAL_BYTES:
        return False
    size: int = transport._sock.recv_into(memoryview(frame)[frame._idx : -1])
    frame._idx += size
    return size > 0


@cache
def _frame_class() -> type:
    base = import_module("kafka.protocol.frame").KafkaBytes
    return type("Frame", (base,), {"read": _read_frame, "write": _write_frame})


def _read_frame(frame: Any, nbytes: int | None = None) -> bytes | memoryview:
    """The whole rest is what a response is decoded from, and a view serves for that."""
    start = frame._idx
    frame._idx = len(frame) if nbytes is None else min(start + nbytes, len(frame))
    view = memoryview(frame)[start : frame._idx]
    return view if nbytes is None else bytes(view)


def _write_frame(frame: Any, data: bytes) -> None:
    start = frame._idx
    frame._idx += len(data)
    memoryview(frame)[start : frame._idx] = data
