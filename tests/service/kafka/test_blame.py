"""Whom an error of the operating system is blamed on."""

import socket
import tempfile

import pytest

from cuped_stream.config.kafka import Kafka
from cuped_stream.errors import BrokerError
from cuped_stream.service.kafka.clients import Clients


def test_a_folder_that_cannot_be_written_is_not_the_brokers_fault(tmp_path):
    with pytest.raises(BrokerError, match=r"^This machine failed: .*absent"), Clients(Kafka()).explaining():
        tempfile.mkdtemp(dir=tmp_path / "absent")


def test_a_refused_connection_is():
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(BrokerError, match=r"^Kafka at "), Clients(Kafka()).explaining():
            socket.create_connection(deaf.getsockname())
