"""kafka-python's clients with the settings that the guarantees need, and its errors in plain words."""

import errno
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, Protocol, TypeVar

import kafka
from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer, errors

from cuped_stream import limits
from cuped_stream.config.kafka import Kafka
from cuped_stream.errors import BrokerError
from cuped_stream.service.kafka.connecting import LOGIN_ERRORS, ConnectionWatch
from cuped_stream.service.kafka.login import explain_login, login_options
from cuped_stream.service.kafka.partitions import TopicPartition

TIMEOUT_SECONDS = 15
BATCH_BYTES = 900_000
"""The most in one batch or message. Kafka's default limit is 1 MiB."""
_BOOTSTRAP_MS = 6000
# One partition may fill a response, since a range costs the less for each message the longer it is.
_FETCH_BYTES = 16 * limits.MIB
_LOCAL_ERRORS = (errno.ENOENT, errno.EROFS, errno.ENOSPC, errno.EDQUOT, errno.EMFILE, errno.ENOMEM)


class PassingError(BrokerError):
    """The cluster answers, but is amid a change: a leader moves, or a topic comes or goes."""


class Clients:
    """Makes kafka-python's clients for one cluster."""

    def __init__(self, settings: Kafka) -> None:
        self.settings = settings
        self._common = {
            "bootstrap_servers": settings.bootstrap_servers,
            "client_id": "cuped-stream",
            "bootstrap_timeout_ms": _BOOTSTRAP_MS,
            "request_timeout_ms": TIMEOUT_SECONDS * 1000,
            "reconnect_backoff_max_ms": 1000,
            "metadata_max_age_ms": 30_000,
            "connections_max_idle_ms": 180_000,  # Azure drops a connection that is idle for four minutes
            **login_options(settings),
        }

    def admin(self) -> Any:
        return self._connect(KafkaAdminClient, {})

    def consumer(self, **options: object) -> Any:
        defaults = {
            "enable_auto_commit": False,
            "auto_offset_reset": "none",
            "isolation_level": "read_committed",
            "allow_auto_create_topics": False,
            "metrics_enabled": False,
            "max_partition_fetch_bytes": _FETCH_BYTES,
            "fetch_max_bytes": _FETCH_BYTES,
            "fetch_max_wait_ms": 500,
        }
        return self._connect(KafkaConsumer, defaults | options)

    def producer(self, **options: object) -> Any:
        defaults = {
            "acks": "all",
            "allow_auto_create_topics": False,
            "metrics_enabled": False,
            "linger_ms": 200,
            "batch_size": BATCH_BYTES,
            "max_request_size": 1_000_000,  # Event Hubs hangs up on a request of 1 MiB
            "max_block_ms": TIMEOUT_SECONDS * 1000,
            "delivery_timeout_ms": 2 * TIMEOUT_SECONDS * 1000,
        }
        return self._connect(KafkaProducer, defaults | options)

    @contextmanager
    def explaining(self) -> Iterator[None]:
        try:
            yield
        except (errors.KafkaError, OSError) as error:
            if isinstance(error, BrokenPipeError):
                raise
            raise (PassingError if _is_passing(error) else BrokerError)(self._explain(error)) from error

    def _connect(self, kind: Any, options: Mapping[str, object]) -> Any:
        watch = ConnectionWatch()
        try:
            return kind(**{**self._common, **options, **watch.options()})
        except errors.KafkaError as error:
            cause = watch.cause
            watch.abandon()
            raise error from (None if cause is error else cause)

    def _explain(self, error: Exception) -> str:
        broker = f"Kafka at {self.settings.bootstrap_servers}"
        if isinstance(error, OSError) and (error.filename or error.errno in _LOCAL_ERRORS):
            return f"This machine failed: {error}. Check its disks, their permissions and its limits."
        if isinstance(error, LOGIN_ERRORS):
            return explain_login(self.settings, error)
        if isinstance(error, errors.AuthorizationError):
            return f"{broker} denied access ({error}). docs/operations.md lists the permissions to grant."
        if isinstance(error, errors.UnknownBrokerIdError):
            return f"{broker} has a partition whose leader has just joined the cluster, or left it."
        if isinstance(error.__cause__, errors.IllegalSaslStateError):  # how a port without SASL answers
            return (
                f"{broker} takes no login on that port. Name its SASL port in kafka.bootstrap_servers, "
                "or remove the sasl keys and correct kafka.security_protocol."
            )
        if "bootstrap" in str(error):
            cause = f" ({error.__cause__})" if error.__cause__ else ""
            keys = (
                "ssl_cafile" if "CERTIFICATE_VERIFY" in cause else "bootstrap_servers and security_protocol"
            )
            return f"Cannot reach {broker}{cause}. Check that it runs, and kafka.{keys}."
        return (
            f"{broker} failed: {error or type(error).__name__}. Check the broker and its advertised address."
        )


def _is_passing(error: Exception) -> bool:
    is_retriable = isinstance(error, errors.BrokerResponseError) and isinstance(error, errors.RetriableError)
    return is_retriable or isinstance(error, errors.UnknownBrokerIdError)


def native(topic_partition: TopicPartition) -> Any:
    """The partition as kafka-python's own type, on which its clients insist."""
    return kafka.TopicPartition(*topic_partition)


class _Closable(Protocol):
    def close(self) -> None: ...


Closable = TypeVar("Closable", bound=_Closable)


def closed_by(stack: ExitStack, client: Closable) -> Closable:
    """The client, which the stack will close whether or not the broker still answers."""

    def close() -> None:
        with suppress(Exception):  # a broker that is gone cannot be taken leave of
            client.close()

    stack.callback(close)
    return client
