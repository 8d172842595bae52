"""The product as a contestant: the real `run`, with validation, checkpoints, alerts and publishing on."""

import json
import time
from collections.abc import Sequence
from contextlib import ExitStack
from typing import NamedTuple

from benchmarks.speed.answers import check_records
from benchmarks.speed.bench import PRODUCT, Bench
from benchmarks.speed.findings import BenchmarkError, steady_rate
from benchmarks.speed.observations import METRICS, Observations
from benchmarks.speed.pinned import Pinned
from benchmarks.speed.topics import Topic, read_to_end, reader
from tests.support.processes import free_port
from tests.support.service import http_get, samples_of


class Worker(Pinned):
    def __init__(
        self,
        bench: Bench,
        config: dict,
        *arguments: str,
        core: int | None = None,
        program: Sequence = (PRODUCT,),
    ) -> None:
        self._address = f"127.0.0.1:{free_port()}"
        command = [*program, "run", "--config", bench.config_file(config), "--listen", self._address]
        super().__init__(bench, "cuped-stream", [*command, *arguments], core)

    def metric(self, name: str) -> float:
        """The sum of the series of that name, which is 0 while the worker does not answer."""
        _, text = http_get(f"http://{self._address}/metrics?name[]={name}")
        return sum(samples_of(text, name).values())


class Rates(NamedTuple):
    """In thousands of messages."""

    per_second: float
    per_cpu_second: float


def on_topic(bench: Bench, topic: str, config: dict) -> dict:
    """The config for a service on the topic, under a new name so that it starts from nothing."""
    kafka = {
        "bootstrap_servers": bench.broker,
        "topics": [topic],
        "name": bench.unique(topic),
        "state_dir": str(bench.scratch / "state"),
    }
    return config | {"kafka": kafka | config.get("kafka", {})}


def published(bench: Bench, config: dict) -> list[dict]:
    with reader(bench, [f"{config['kafka']['name']}.results"]) as consumer:
        latest = {message.key: message.value for message in read_to_end(consumer)}
    return [json.loads(value) for value in latest.values() if value]


def catch_up(bench: Bench, config: dict, cores: list[int]) -> tuple[list[tuple[float, float]], float]:
    """Run a worker on each core to the end. Returns marks of (time, messages read), and the peak in MB."""
    marks, counts = [], [0.0] * len(cores)
    with ExitStack() as stack:
        workers = [
            stack.enter_context(Worker(bench, config, "--until-caught-up", core=core)) for core in cores
        ]

        def is_done() -> bool:
            for index, worker in enumerate(workers):
                counts[index] = max(counts[index], worker.metric("cuped_messages_total"))
            marks.append((time.monotonic(), sum(counts)))
            # Every worker is asked, since that notes its memory and raises if it failed.
            running = [worker for worker in workers if worker.running()]
            return not running

        workers[0].wait_until(lambda: is_done() or workers[0].process.poll() is not None, pause=0.2)
        workers[-1].wait()
    return marks, max(worker.peak_megabytes for worker in workers)


def timed_pass(bench: Bench, config: dict, topic: Topic, program: Sequence = (PRODUCT,)) -> Rates:
    """Time a worker from the first fifth of the messages until it has published results that cover all."""
    untimed = 0.0
    with Worker(bench, config, "--until-caught-up", program=program) as worker:

        def is_under_way() -> bool:
            nonlocal untimed
            untimed = worker.metric("cuped_messages_total")
            return untimed >= topic.messages / 5

        worker.wait_until(is_under_way, pause=0.1)
        started, cpu_at_start = time.monotonic(), worker.cpu_seconds
        worker.wait_until(lambda: "Caught up" in worker.log, pause=0.01)
        seconds = time.monotonic() - started
        cpu_seconds = worker.cpu_seconds - cpu_at_start
        worker.wait()
    thousands = (topic.messages - untimed) / 1000
    if not thousands or not cpu_seconds:
        raise BenchmarkError("cuped-stream finished too soon to be timed; raise --rows")
    return Rates(thousands / seconds, thousands / cpu_seconds)


def event_rate(bench: Bench, config: dict, topic: Topic) -> float:
    return timed_pass(bench, config, topic).per_second


class Contestant:
    """Each call reads the whole topic anew, checks the results, and returns thousands of rows a second."""

    def __init__(self, bench: Bench, topic: Topic, rows: Observations, cores=None, **kafka) -> None:
        self.peaks: list[float] = []
        self._bench, self._topic, self._rows, self._kafka = bench, topic, rows, kafka
        self._cores = cores or [bench.core]

    def __call__(self) -> float:
        config = on_topic(self._bench, self._topic.name, self._rows.config() | {"kafka": self._kafka})
        marks, peak = catch_up(self._bench, config, self._cores)
        self.peaks.append(peak)
        check_records(published(self._bench, config), self._rows.good, METRICS)
        # The count is seen to change only at a scrape, so the last mark is the last one short of the end.
        _, total = marks[-1]
        under_way = [(moment, messages) for moment, messages in marks if 0 < messages < total]
        return steady_rate("cuped-stream", under_way or marks)
