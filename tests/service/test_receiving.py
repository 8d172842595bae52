"""Receiving with fewer copies, on real sockets. Python's BytesIO says what a frame should give."""

import io
import random
import select
import socket
import struct
from types import SimpleNamespace

import pytest
from kafka import errors
from kafka.net.transport import KafkaTCPTransport
from kafka.protocol.frame import KafkaBytes

from cuped_stream.service.private import receive_with_fewer_copies


@pytest.fixture
def ends():
    assert receive_with_fewer_copies()
    with (
        socket.create_server(("127.0.0.1", 0)) as server,
        socket.create_connection(server.getsockname()) as near,
        server.accept()[0] as far,
    ):
        near.setblocking(False)
        yield near, far


def receive(near, seconds=10):
    select.select([near], [], [], seconds)
    return KafkaTCPTransport._sock_recv(SimpleNamespace(_sock=near))


def test_a_frame_gives_back_what_was_written():
    assert receive_with_fewer_copies()
    draw = random.Random(0)
    parts = [draw.randbytes(draw.randrange(300)) for _ in range(50)]
    frame, expected = KafkaBytes(sum(map(len, parts))), io.BytesIO(b"".join(parts))
    for part in parts:
        frame.write(part)
    frame.seek(0)
    for size in [0, *(draw.randrange(100) for _ in range(50)), None, 5]:
        assert (frame.read(size), frame.tell()) == (expected.read(size), expected.tell())


def test_last_words_arrive_and_then_the_hang_up(ends):
    near, far = ends
    assert receive(near, 0) == (b"", None)
    far.sendall(b"last words")
    far.close()
    assert receive(near) == (b"last words", None)
    assert isinstance(receive(near)[1], errors.KafkaConnectionError)


def test_a_reset_keeps_its_cause(ends):
    near, far = ends
    far.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    far.close()
    _, error = receive(near)
    assert isinstance(error, errors.KafkaConnectionError)
    assert isinstance(error.args[0], ConnectionResetError)


@pytest.mark.parametrize(("owner", "name"), [(KafkaBytes, "read"), (KafkaTCPTransport, "_sock_recv")])
def test_unfamiliar_internals_are_left_alone(monkeypatch, owner, name):
    monkeypatch.setattr(owner, name, lambda *_: b"something else")
    before = KafkaBytes.read, KafkaBytes.write, KafkaTCPTransport._sock_recv
    assert not receive_with_fewer_copies.__wrapped__()
    assert before == (KafkaBytes.read, KafkaBytes.write, KafkaTCPTransport._sock_recv)
