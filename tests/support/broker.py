"""A real Kafka broker for the tests, the demo and the benchmarks."""

import base64
import os
import subprocess
import tempfile
import time
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from tests.support.kafka_jars import NoBroker, classpath, kafka_jars
from tests.support.processes import free_port, start_tethered, stop_tethered

__all__ = ["LocalBroker", "NoBroker", "any_broker", "free_port", "kafka_jars"]

ADDRESS_VARIABLE = "CUPED_TEST_BROKER"
CONTAINER_IMAGE = "confluentinc/cp-kafka:7.9.0"
START_SECONDS = 120
QUICK_START = [
    "-XX:+IgnoreUnrecognizedVMOptions",
    "-XX:+UnlockDiagnosticVMOptions",
    "-XX:-BytecodeVerificationRemote",
    "-XX:TieredStopAtLevel=1",
    "-XX:+UseSerialGC",
]
PROTOCOLS = "CONTROLLER:PLAINTEXT,PLAINTEXT:PLAINTEXT,SSL:SSL,SASL_PLAINTEXT:SASL_PLAINTEXT,SASL_SSL:SASL_SSL"
SERVING = "Kafka Server started"  # logged once the node is unfenced and every listener takes requests

SINGLE_NODE = {
    "auto.create.topics.enable": "false",
    "group.initial.rebalance.delay.ms": 0,
    "group.min.session.timeout.ms": 1000,
    "log.cleaner.backoff.ms": 200,
    "log.cleaner.dedupe.buffer.size": 16 << 20,
    "log.initial.task.delay.ms": 500,
    "log.retention.check.interval.ms": 500,
    "offsets.topic.num.partitions": 1,
    "offsets.topic.replication.factor": 1,
    "transaction.state.log.min.isr": 1,
    "transaction.state.log.num.partitions": 1,
    "transaction.state.log.replication.factor": 1,
}

LOGGING = """\
appender.out.type = Console
appender.out.name = out
appender.out.layout.type = PatternLayout
appender.out.layout.pattern = %d %p %c{1} %m%n
rootLogger = WARN, out
logger.started.name = kafka.server.KafkaRaftServer
logger.started.level = INFO
"""


@contextmanager
def any_broker() -> Iterator[str]:
    """Yield "host:port" of the broker in CUPED_TEST_BROKER, else of one in Docker, else of a local one."""
    if address := os.environ.get(ADDRESS_VARIABLE):
        yield address
    elif _docker_answers():
        with _container() as envelope:
            yield envelope.get_bootstrap_server()
    else:
        try:
            kafka_jars()
        except NoBroker as error:
            raise NoBroker(f"{ADDRESS_VARIABLE} is not set, no Docker engine answers, and {error}") from None
        with tempfile.TemporaryDirectory(prefix="cuped-kafka-") as folder, LocalBroker(folder) as broker:
            yield broker.address


def _docker_answers() -> bool:
    import docker

    with suppress(docker.errors.DockerException, OSError):
        return docker.from_env(timeout=5).ping()
    return False


def _container():
    from testcontainers.community.kafka import KafkaContainer

    envelope = KafkaContainer(CONTAINER_IMAGE).with_kraft()
    for name, value in SINGLE_NODE.items():
        envelope.with_env("KAFKA_" + name.upper().replace(".", "_"), str(value))
    return envelope


class LocalBroker:
    """One Apache Kafka node on loopback. After `stop` or `kill`, `start` brings back its port and data.

    `properties` go to server.properties (`a_b` stands for "a.b"). `extra_listeners` are added to the plain
    one at `address`, as in "SASL_SSL://127.0.0.1:9094". `format_arguments` go to `kafka-storage format`, as
    in ["--add-scram", "SCRAM-SHA-256=[name=app,password=secret]"]. `full_jit` trades start-up for speed.
    A node that `joins` another is a further broker of that one's cluster, with the given `node_id`.
    `classes` are folders of plugins, such as a topic policy.
    """

    def __init__(
        self,
        directory: str | Path,
        *,
        extra_listeners: Sequence[str] = (),
        format_arguments: Sequence[str] = (),
        full_jit: bool = False,
        classes: Sequence[Path] = (),
        java_options: Sequence[str] = (),
        joins: "LocalBroker | None" = None,
        **properties: object,
    ):
        self.directory = Path(directory).resolve()
        self.address = f"127.0.0.1:{free_port()}"
        self.log = self.directory / "broker.log"
        self.process: subprocess.Popen | None = None
        self._format_arguments = format_arguments
        self._full_jit = full_jit
        self._classes = classes
        self._java_options = java_options
        if joins:
            self._cluster, self._controller = joins._cluster, joins._controller
        else:
            self._cluster = base64.urlsafe_b64encode(uuid.uuid4().bytes).decode().rstrip("=")
            self._controller = f"127.0.0.1:{free_port()}"
        listeners = [f"PLAINTEXT://{self.address}", *extra_listeners]
        if not joins:
            listeners.append(f"CONTROLLER://{self._controller}")
        self.properties = {
            "process.roles": "broker" if joins else "broker,controller",
            "node.id": 1,
            "listeners": ",".join(listeners),
            "listener.security.protocol.map": PROTOCOLS,
            "controller.listener.names": "CONTROLLER",
            "controller.quorum.voters": f"1@{self._controller}",
            "log.dirs": self.directory / "data",
            # A killed node can register again only once its former session has expired.
            "broker.heartbeat.interval.ms": 500,
            "broker.session.timeout.ms": 6000,
            **SINGLE_NODE,
            **{name if "." in name else name.replace("_", "."): value for name, value in properties.items()},
        }

    def __enter__(self) -> "LocalBroker":
        self.start()
        return self

    def __exit__(self, *exception) -> None:
        self.kill()

    def start(self) -> None:
        """Start the node, and return once it serves."""
        self.directory.mkdir(parents=True, exist_ok=True)
        settings = self.directory / "server.properties"
        settings.write_text("".join(f"{name}={value}\n" for name, value in self.properties.items()))
        (self.directory / "log4j2.properties").write_text(LOGGING)
        if not (self.directory / "data" / "meta.properties").exists():
            self._format(settings)
        command = self._java("kafka.Kafka", settings, quick=not self._full_jit)
        with self.log.open("w") as log:
            self.process = start_tethered(command, stdout=log, stderr=subprocess.STDOUT)
        try:
            self._wait_until_serving()
        except BaseException:
            self.kill()
            raise

    def stop(self) -> None:
        """Shut the node down in good order."""
        if self.process:
            stop_tethered(self.process, patience=60)
            self.process = None

    def kill(self) -> None:
        """End the node as a crash would."""
        if self.process:
            self.process.kill()
        self.stop()

    def _java(self, *arguments: object, quick: bool = True) -> list[str]:
        logging = f"-Dlog4j2.configurationFile={self.directory / 'log4j2.properties'}"
        flags = [*(QUICK_START if quick else []), *self._java_options]
        return ["java", "-Xmx1g", *flags, logging, "-cp", classpath(*self._classes), *map(str, arguments)]

    def _format(self, settings: Path) -> None:
        arguments = ["format", f"--cluster-id={self._cluster}", "--config", settings, *self._format_arguments]
        done = subprocess.run(
            self._java("kafka.tools.StorageTool", *arguments), capture_output=True, text=True
        )
        if done.returncode:
            raise RuntimeError(f"Kafka could not format {self.directory}:\n{done.stdout}{done.stderr}")

    def _wait_until_serving(self) -> None:
        deadline = time.monotonic() + START_SECONDS
        while SERVING not in (output := self.log.read_text(errors="replace")):
            if self.process.poll() is not None or time.monotonic() > deadline:
                raise RuntimeError(f"Kafka did not start. The end of {self.log}:\n{output[-3000:]}")
            time.sleep(0.05)
