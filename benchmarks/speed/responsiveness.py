"""How soon results come, and what the service costs when nothing does."""

import json
import time
from collections.abc import Iterable
from itertools import pairwise

import numpy as np
import polars as pl

from benchmarks.speed.answers import check_records
from benchmarks.speed.bench import PRODUCT, Bench
from benchmarks.speed.findings import BenchmarkError, Finding
from benchmarks.speed.observations import METRICS, Observations, simulate
from benchmarks.speed.pacing import ROWS_IN_A_REQUEST, produce_requests, send_paced
from benchmarks.speed.pinned import Pinned
from benchmarks.speed.service import Contestant, Worker, on_topic, published
from benchmarks.speed.topics import PROMPT, empty_topic, loaded_topic, loader, read_to_end, reader


def measure(bench: Bench) -> list[Finding]:
    """Responsiveness, at the default interval of one second"""
    return [*_publishing(bench), *_latency_and_rest(bench), _help(bench)]


def _publishing(bench: Bench) -> list[Finding]:
    table = simulate(460_000, experiments=200).table
    seconds = []
    # All experiments get rows in the first steps, and then one alone does, on every partition.
    rows = Observations(pl.concat([table[:440_000], table[440_000:].filter(experiment="exp007")[:40]]))
    steps = [0, *range(400_000, 440_000, 10_000), *range(440_000, len(rows) + 1, 8)]
    metrics = {
        f"{name}_{index}": metric | {"cap": 1e6 + index}
        for name, metric in METRICS.items()
        for index in range(10)
    }
    with (
        empty_topic(bench) as topic,
        Worker(bench, config := on_topic(bench, topic, rows.config(metrics))) as worker,
    ):
        with loader(bench, topic, PROMPT) as send:
            for start, end in pairwise(steps):
                send(next(Observations(rows.table[start:end]).messages(end)))
                worker.wait_until(lambda end=end: worker.metric("cuped_messages_total") == end, 0.2)
                time.sleep(2.5)
                seconds.append(worker.metric("cuped_publication_duration_seconds"))
        worker.wait_until(lambda: worker.metric("cuped_units") == len(rows), 0.2)
        check_records(published(bench, config), rows.good, dict(list(metrics.items())[::7]))
    return [
        Finding("Results of 200 experiments × 20 metrics × 3 arms, all changed", seconds[2:5], "s", ("<", 1)),
        Finding("The same with one experiment changed", seconds[5:], "s", ("<", 0.1)),
    ]


def _latency_and_rest(bench: Bench) -> list[Finding]:
    rate = (bench.top_rate or _top_rate(bench)) * 1000 / 2
    rows = simulate(ROWS_IN_A_REQUEST * round(bench.seconds(15) * rate / ROWS_IN_A_REQUEST))
    with (
        empty_topic(bench) as topic,
        Worker(bench, config := on_topic(bench, topic, rows.config())) as worker,
    ):
        worker.wait_until(lambda: worker.metric("cuped_publisher"), 0.2)
        sent_at = np.array(send_paced(bench.broker, produce_requests(topic, rows.messages()), rate))
        worker.wait_until(lambda: worker.metric("cuped_units") == len(rows), 0.2)
        with reader(bench, [f"{config['kafka']['name']}.results"]) as consumer:
            times, units = _units_published(read_to_end(consumer))
        waits = times[units.searchsorted(ROWS_IN_A_REQUEST * np.arange(1, len(sent_at) + 1))] - sent_at
        achieved = len(rows) / (sent_at[-1] - sent_at[0])
        if achieved < 0.9 * rate:
            raise BenchmarkError(f"the producer reached only {achieved:,.0f} of {rate:,.0f} rows a second")
        name = f"From a message to its result at {achieved / 1000:,.0f} k rows/s, 99th percentile"
        return [Finding(name, [float(np.quantile(waits, 0.99))], "s", ("≤", 2)), *_at_rest(bench, worker)]


def _units_published(messages: Iterable) -> tuple[np.ndarray, np.ndarray]:
    """When each health record was written, and the units that it counts."""
    times, units = [], []
    for message in messages:
        record = json.loads(message.value)
        if record["type"] == "health":
            times.append(message.timestamp / 1000)
            units.append(sum(record["units"].values()))
    return np.array(times), np.array(units)


def _top_rate(bench: Bench) -> float:
    rows = simulate(bench.rows(4_000_000))
    with loaded_topic(bench, rows.messages()) as topic:
        return Contestant(bench, topic, rows)()


def _at_rest(bench: Bench, worker: Worker) -> list[Finding]:
    with reader(bench) as consumer:

        def written() -> int:
            return sum(consumer.end_offsets(list(consumer.assignment())).values())

        time.sleep(5)
        before, cpu = written(), worker.cpu_seconds
        seconds = bench.seconds(20)
        time.sleep(seconds)
        return [
            Finding("At rest: share of a core", [100 * (worker.cpu_seconds - cpu) / seconds], "%", ("<", 2)),
            Finding("At rest: written to any topic", [written() - before], "messages", ("≤", 0)),
        ]


def _help(bench: Bench) -> Finding:
    def seconds() -> float:
        with Pinned(bench, "--help", [PRODUCT, "--help"]) as process:
            return process.wait()

    return Finding("--help", [seconds() for _ in range(5)], "s", ("<", 0.3))
