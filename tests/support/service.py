"""Topics of a test's own on a real broker, and the service on them, in this process or in others."""

import json
import re
import signal
import subprocess
import sys
import threading
import time
import urllib.error
import urllib.request
import uuid
from contextlib import ExitStack, closing, contextmanager, suppress
from itertools import cycle
from pathlib import Path

import tomli_w
from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer, TopicPartition, errors
from kafka.admin import OffsetSpec
from prometheus_client.parser import text_string_to_metric_families

from cuped_stream import Config
from cuped_stream.plan import Plan
from cuped_stream.results.history import History
from cuped_stream.results.live_status import LiveStatus
from cuped_stream.service.reloading import ConfigFile
from cuped_stream.service.running import Service
from tests.support.processes import start_tethered, stop_tethered
from tests.support.reference import select

PROGRAM = [sys.executable, "-m", "cuped_stream"]
PATIENCE = 90


def wait_for(condition, seconds=PATIENCE, pause=0.1):
    """The condition's first true value."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"{condition} did not come true in {seconds} s")
        time.sleep(pause)
    return value


def http_get(url):
    """Status and body; status 0 if nothing answers."""
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=10) as reply:
            return reply.status, reply.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()
    except OSError:
        return 0, ""


def samples_of(text, name):
    """The values of a series in Prometheus's text format, by their labels' values."""
    samples = (sample for family in text_string_to_metric_families(text) for sample in family.samples)
    return {tuple(sample.labels.values()): sample.value for sample in samples if sample.name == name}


def units_in(records):
    return sum(sum(health["units"].values()) for health in select(records, "health"))


def shown(live_status):
    return [record.to_dict() for record in live_status.records.values()]


def shown_when(live_status, condition):
    """A running worker's records, once it has some and the condition is true of them.

    A condition that raises AssertionError, or ValueError as `one` does for an absent record, is not true yet.
    """
    judged, failure = [], None

    def true_records():
        nonlocal judged, failure
        records = shown(live_status)
        if records == judged:  # a condition may run a query, which would starve the worker's thread
            return None
        judged, failure = records, None
        try:
            return records if condition(records) else None
        except (AssertionError, ValueError) as error:
            failure = error
            return None

    try:
        return wait_for(true_records, PATIENCE / 2)
    except TimeoutError as timeout:
        raise timeout from failure


def shown_passing(live_status, assertion, *arguments, **options):
    """A running worker's records, once `assertion(records, *arguments, **options)` raises nothing."""

    def passes(records):
        if assertion(records, *arguments, **options) is not None:
            raise TypeError(f"{assertion} returns a value, which would be ignored: use shown_when")
        return True

    return shown_when(live_status, passes)


def is_settled(records, units=None):
    """Whether every experiment is complete and caught up, and they have so many units if that is given."""
    healths = select(records, "health")
    if not healths or not all(health["complete"] and health["caught_up"] for health in healths):
        return False
    return units is None or units_in(records) == units


class Program:
    """A long-running command that serves HTTP."""

    def __init__(self, log: Path, *arguments, program=PROGRAM):
        self._log = log
        with log.open("w") as output:
            command = [*program, *arguments, "--listen", "127.0.0.1:0"]
            self.process = start_tethered(command, stdout=output, stderr=subprocess.STDOUT)

    @property
    def log(self):
        return self._log.read_text()

    @property
    def url(self):
        def announced():
            assert self.process.poll() is None, self.log
            return re.search(r"(http://127\.0\.0\.1:\d+)/", self.log)

        return wait_for(announced)[1]

    def get(self, path):
        return http_get(self.url + path)

    def series(self, name):
        return samples_of(self.get("/metrics")[1], name)

    def stop(self):
        self.process.send_signal(signal.SIGCONT)
        return stop_tethered(self.process)

    def kill(self):
        self.process.kill()
        self.stop()


@contextmanager
def _on_a_thread(service, stop):
    thread = threading.Thread(target=service.run, args=[lambda: None], daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join(PATIENCE)


class Rig(ExitStack):
    """One test's topics and workers. Every topic whose name starts with `name` is deleted at the end."""

    def __init__(self, address, folder):
        super().__init__()
        self.address = address
        self.folder = Path(folder)
        self.name = f"t{uuid.uuid4().hex[:10]}"
        self.topic = f"{self.name}-input"
        # By default it would learn of a new broker only after five minutes.
        admin = KafkaAdminClient(bootstrap_servers=address, metadata_max_age_ms=2000)
        self.admin = self.enter_context(closing(admin))
        self.callback(self._delete_topics)
        self._started = 0

    def create(self, partitions=1, topic=None, **configs):
        configs = {key.replace("_", "."): str(value) for key, value in configs.items()}
        options = {"num_partitions": partitions, "replication_factor": -1, "configs": configs}
        self.admin.create_topics({topic or self.topic: options}, wait_for_metadata=True)

    def delete(self, topic):
        self.admin.delete_topics([topic])
        wait_for(lambda: topic not in self.admin.list_topics())

    def ends(self, topic=None):
        """Each partition's end. It waits for leaders, and for a broker that has just restarted or joined."""
        return wait_for(lambda: self._ends_now(topic or self.topic))

    def _ends_now(self, topic):
        with suppress(errors.RetriableError, errors.UnknownBrokerIdError):
            (found,) = self.admin.describe_topics([topic])
            places = [TopicPartition(topic, index) for index in range(len(found["partitions"]))]
            ends = self.admin.list_partition_offsets(dict.fromkeys(places, OffsetSpec.LATEST))
            return {place: ends[place].offset for place in places}

    def committed(self):
        """The offsets of the input topic that the service has checkpointed."""
        offsets = self.admin.list_group_offsets({self.name: list(self.ends())})[self.name]
        return {place: committed.offset for place, committed in offsets.items()}

    def trim(self, offset, topic=None):
        """Delete the first partition's messages before the offset, as retention does."""
        self.admin.delete_records({TopicPartition(topic or self.topic, 0): offset})

    def producer(self, **options):
        return KafkaProducer(bootstrap_servers=self.address, **{"linger_ms": 50, **options})

    def send(self, messages, topic=None, keys=None, **options):
        """Deal the messages out to the partitions in turn, and wait until the broker has them."""
        messages = list(messages)
        places = cycle(self.ends(topic))
        keys = keys or [b"deleted" if message is None else None for message in messages]
        with closing(self.producer(**options)) as producer:
            futures = [
                producer.send(place.topic, message, key, partition=place.partition)
                for message, key, place in zip(messages, keys, places, strict=False)
            ]
            for future in futures:
                future.get(PATIENCE)

    def read(self, topic):
        """Every message, through kafka-python's own reader."""
        if topic not in self.admin.list_topics():
            return []
        ends = self.ends(topic)
        messages = []
        options = {"auto_offset_reset": "earliest", "fetch_max_wait_ms": 10, "max_poll_records": 10_000}
        with closing(KafkaConsumer(bootstrap_servers=self.address, **options)) as consumer:
            consumer.assign(list(ends))
            while any(consumer.position(place, timeout_ms=10_000) < end for place, end in ends.items()):
                messages += [message for batch in consumer.poll(200).values() for message in batch]
        return messages

    def table(self, suffix):
        """One of the service's topics as compaction would leave it."""
        latest = {message.key: message.value for message in self.read(f"{self.name}.{suffix}")}
        return {key: value for key, value in latest.items() if value is not None}

    def results(self):
        return list(map(json.loads, self.table("results").values()))

    def results_when(self, condition):
        """The results topic's records, once it has some and the condition is true of them."""

        def true_records():
            records = self.results()
            return records if condition(records) else None

        return wait_for(true_records, pause=0.3)

    def settled(self, units=None):
        return self.results_when(lambda records: is_settled(records, units))

    def with_kafka(self, config):
        defaults = {"bootstrap_servers": self.address, "topics": [self.topic], "name": self.name}
        defaults["state_dir"] = str(self.folder / "state")
        return config | {"kafka": defaults | config.get("kafka", {})}

    def config_file(self, config):
        path = self.folder / f"{uuid.uuid4().hex[:8]}.toml"
        path.write_text(tomli_w.dumps(self.with_kafka(config)))
        return path

    def start(self, config, *arguments, **options) -> Program:
        self._started += 1
        log = self.folder / f"worker-{self._started}.log"
        worker = Program(log, "run", "--config", self.config_file(config), *arguments, **options)
        self.callback(worker.kill)
        return worker

    def catch_up(self, config):
        """`run --until-caught-up` in this process. Returns the results topic."""
        service, self.live_status, stop = self._service(config, until_caught_up=True)
        timer = threading.Timer(PATIENCE, stop.set)
        timer.start()
        try:
            service.run(lambda: None)
        finally:
            timer.cancel()
        return self.results()

    @contextmanager
    def running(self, config):
        """`run` on a thread of this process. Yields its live status."""
        service, live_status, stop = self._service(config, until_caught_up=False)
        with _on_a_thread(service, stop):
            yield live_status

    @contextmanager
    def reloading(self, config):
        """`running`, from a file. Yields its status, and a function that puts another config in place."""
        path = self.reloaded_path = self.config_file(config)
        config_file, stop = ConfigFile(str(path), []), threading.Event()
        live_status = LiveStatus(History(config_file.plan))
        service = Service(config_file.plan, live_status, stop, until_caught_up=False, config_file=config_file)

        def change(config):
            before = config_file.plan
            self.config_file(config).replace(path)
            wait_for(lambda: config_file.plan is not before, pause=0.02)

        with _on_a_thread(service, stop):
            yield live_status, change

    def _service(self, config, **options):
        config = self.with_kafka(config)
        plan = Plan(Config.from_dict(config | {"kafka": {"interval": "300ms"} | config["kafka"]}))
        live_status, stop = LiveStatus(History(plan)), threading.Event()
        return Service(plan, live_status, stop, **options), live_status, stop

    def _delete_topics(self):
        with suppress(Exception):
            self.admin.delete_topics(
                [name for name in self.admin.list_topics() if name.startswith(self.name)]
            )
