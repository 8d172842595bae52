"""Receiving with fewer copies, on real sockets. Python's BytesIO says what a frame should give."""

import io
import random
import select
import socket
import struct
from contextlib import closing

import pytest
from kafka import KafkaConsumer, errors
from kafka.net.transport import KafkaTCPTransport
from kafka.protocol.frame import KafkaBytes

from cuped_stream.config.kafka import Kafka
from cuped_stream.service.kafka import receiving
from cuped_stream.service.kafka.clients import Clients
from cuped_stream.service.kafka.fetching.fetcher import Fetcher
from cuped_stream.service.kafka.partitions import TopicPartition
from tests.support.service import wait_for


@pytest.fixture
def ends():
    assert receiving.is_familiar()
    with (
        socket.create_server(("127.0.0.1", 0)) as server,
        socket.create_connection(server.getsockname()) as near,
        server.accept()[0] as far,
    ):
        near.setblocking(False)
        yield near, far


def receive(near, seconds=10):
    select.select([near], [], [], seconds)
    transport = KafkaTCPTransport(None, near)
    receiving.adapt_transport(transport)
    return transport._sock_recv()


def test_a_frame_gives_back_what_was_written():
    assert receiving.is_familiar()
    draw = random.Random(0)
    parts = [draw.randbytes(draw.randrange(300)) for _ in range(50)]
    frame = receiving._frame_class()(sum(map(len, parts)))
    expected = io.BytesIO(b"".join(parts))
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
    assert not receiving.is_familiar.__wrapped__()
    assert before == (KafkaBytes.read, KafkaBytes.write, KafkaTCPTransport._sock_recv)


def test_only_our_own_consumers_are_changed(rig):
    def adapted(consumer):
        connections = [connection for connection in consumer._manager._conns.values() if connection.connected]
        return {
            ("_sock_recv" in vars(connection.transport), "receive_bytes" in vars(connection.parser))
            for connection in connections
        }

    rig.create()
    sent = [random.Random(size).randbytes(size) for size in (1, 900_000, 3, 500_000)]
    rig.send(sent)
    received = []
    clients = Clients(Kafka(bootstrap_servers=rig.address))
    with (
        closing(Fetcher(clients.consumer, whole_batches=True)) as ours,
        closing(
            KafkaConsumer(rig.topic, bootstrap_servers=rig.address, auto_offset_reset="earliest")
        ) as hosts,
    ):
        ours.follow({TopicPartition(rig.topic, 0): 0})
        while len(received) < len(sent):
            received += [value for _, fetched in ours.poll(0.2) for value in fetched.values.to_pylist()]
        wait_for(lambda: hosts.poll(200))
        assert received == sent
        assert (True, True) in adapted(ours._consumer)
        assert adapted(hosts) == {(False, False)}
    patchable = (KafkaBytes.read, KafkaBytes.write, KafkaTCPTransport._sock_recv)
    assert all(method.__module__.startswith("kafka.") for method in patchable)
