"""A start after a day's uptime of the first release, which left a tombstone for every checkpoint."""

import json
import time
from contextlib import closing

from benchmarks.speed.bench import Bench
from benchmarks.speed.findings import Finding
from benchmarks.speed.observations import simulate
from benchmarks.speed.service import Worker, on_topic
from benchmarks.speed.topics import loaded_topic
from cuped_stream import Config
from cuped_stream.service.kafka.bulk import write_all
from cuped_stream.service.kafka.clients import Clients
from cuped_stream.service.kafka.cluster import Cluster
from cuped_stream.service.kafka.partitions import TopicPartition
from cuped_stream.service.kafka.sender import Sender

PARTITIONS, SECONDS = 32, 86_400


def measure(bench: Bench) -> list[Finding]:
    """From a start until the worker is ready"""
    rows = simulate(10_000)
    count = bench.rows(PARTITIONS * SECONDS)
    with loaded_topic(bench, rows.messages()) as topic:
        config = on_topic(bench, topic.name, rows.config())
        _start(bench, config)
        fresh = _start(bench, config)
        clients = Clients(Config.from_dict(config).kafka)
        with closing(Cluster(clients)) as cluster, closing(Sender(clients)) as sender:
            names = (
                ["shard", topic.name, "i" * 36, n % PARTITIONS, "v" * 16, n, "w" * 12] for n in range(count)
            )
            tombstones = [(json.dumps([*name, 0, 1]).encode(), None) for name in names]
            write_all(cluster, sender, TopicPartition(cluster.own_topics.shards, 0), tombstones)
        aged = _start(bench, config)
    findings = []
    for title, (seconds, cpu_seconds, peak) in (("No tombstones", fresh), (f"{count:,} tombstones", aged)):
        findings += [
            Finding(f"{title}: time", [seconds], "s"),
            Finding(f"{title}: CPU", [cpu_seconds], "s"),
            Finding(f"{title}: memory", [peak], "MB"),
        ]
    return findings


def _start(bench: Bench, config: dict) -> tuple[float, float, float]:
    with Worker(bench, config) as worker:
        worker.wait_until(lambda: worker.metric("cuped_ready"), pause=0.1)
        return time.monotonic() - worker.started, worker.cpu_seconds, worker.peak_megabytes
