"""A login sent to a real broker's listener that takes none."""

import pytest

from cuped_stream.config.kafka import Kafka
from cuped_stream.errors import BrokerError
from cuped_stream.service.kafka import clients


def test_a_login_at_a_plaintext_listener_names_the_cause(broker, monkeypatch):
    monkeypatch.setattr(clients, "_BOOTSTRAP_MS", 2000)
    settings = Kafka(
        bootstrap_servers=broker,
        security_protocol="SASL_PLAINTEXT",
        sasl_mechanism="SCRAM-SHA-512",
        sasl_plain_username="app",
        sasl_plain_password="made-up",
    )
    connector = clients.Clients(settings)
    with pytest.raises(BrokerError) as caught, connector.explaining():
        connector.admin()
    assert str(caught.value).startswith(f"Kafka at {broker} takes no login on that port.")
    assert "kafka.security_protocol" in str(caught.value)
