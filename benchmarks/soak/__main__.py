"""make soak"""

import argparse
import json
import random
import signal
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from itertools import pairwise
from pathlib import Path

import numpy as np
from kafka import errors

from benchmarks.soak.fleet import Fleet
from benchmarks.soak.workloads import Changes, Events, Observations, TwoIds
from benchmarks.soak.year import Year
from tests.support.broker import LocalBroker
from tests.support.service import PROGRAM, Rig, is_settled, wait_for

FAILOVER_SECONDS = {signal.SIGKILL: 20, signal.SIGTERM: 5}
PROBE_ROWS = 100


class Soak:
    def __init__(self, args: argparse.Namespace, rig: Rig, brokers: list[LocalBroker], seed: int) -> None:
        self._rig, self._random = rig, random.Random(seed)
        if args.two_ids:
            self._workload = TwoIds(rig, args.rows, seed)
        elif args.changes:
            self._workload = Changes(rig, args.rows, seed)
        elif args.events:
            self._workload = Events(rig, args.rows, seed)
        else:
            self._workload = Observations(rig, args.rows, seed)
        program = [sys.executable, "-m", "benchmarks.soak.sabotage"] if args.sabotage else PROGRAM
        self._fleet = Fleet(rig, brokers, self._workload.config(is_late=False), program, seed)
        self._sent_by: list[tuple[float, Counter]] = []
        self._faults = args.faults
        rows = self._workload.rows
        self._probes = [rows[:PROBE_ROWS], rows[PROBE_ROWS : 2 * PROBE_ROWS]]
        cuts = np.linspace(2 * PROBE_ROWS, len(rows), args.faults + 1).astype(int)
        self._parts = [rows[start:end] for start, end in pairwise(cuts)]

    def run(self) -> str:
        struck = Counter()
        for index, part in enumerate(self._parts):
            self._fleet.config = self._workload.config(is_late=index >= self._faults // 2)
            self._send(part)
            self._fleet.pass_time(self._random.uniform(0, 1))
            struck[self._fleet.strike()] += 1
            self._fleet.pass_time(self._random.uniform(1, 6))
        self._fleet.roll()
        failovers = [
            self._fail_over(how, probe) for how, probe in zip(FAILOVER_SECONDS, self._probes, strict=True)
        ]
        records = self._at_rest()
        published = self._check_published()
        self._workload.check(records)
        faults = ", ".join(f"{count} {fault}" for fault, count in sorted(struck.items()))
        return f"exact after {faults}; none of {published} published counts too high; {', '.join(failovers)}"

    def _send(self, part) -> None:
        by_topic = self._workload.messages(part)
        self._sent_by.append((time.time(), self._workload.sent.copy()))
        with closing(self._rig.producer(batch_size=65_536)) as producer:
            futures = [
                producer.send(topic, message, b"deleted" if message is None else None)
                for topic, messages in by_topic.items()
                for message in messages
            ]
            producer.flush(120)
            assert all(future.succeeded() for future in futures)

    def _at_rest(self) -> list[dict]:
        """The results, once every worker is ready and nothing has been checkpointed for a while."""

        def is_quiet():
            before = self._rig.ends(f"{self._rig.name}.shards")
            self._fleet.pass_time(3)
            workers = self._fleet.workers
            is_ready = all(
                worker.get("/readyz")[0] == 200 and worker.series("cuped_lag") for worker in workers
            )
            return is_ready and before == self._rig.ends(f"{self._rig.name}.shards")

        def settled_results():
            if not is_quiet():
                return None
            records = self._rig.results()
            return records if is_settled(records) else None

        return wait_for(settled_results, 300)

    def _fail_over(self, how: signal.Signals, probe) -> str:
        """Time the failover, from the signal until rows that came after it have changed a result."""
        self._at_rest()
        publisher = self._fleet.publisher()
        topic = f"{self._rig.name}.results"
        started = time.monotonic()
        publisher.process.send_signal(how)
        publisher.process.wait()
        before = self._rig.ends(topic)
        self._send(probe)
        wait_for(lambda: self._rig.ends(topic) != before, pause=0.05)
        seconds = time.monotonic() - started
        assert seconds < FAILOVER_SECONDS[how], f"results resumed only {seconds:.1f} s after {how.name}"
        self._fleet.remove(publisher, gently=False)
        return f"{how.name} {seconds:.1f} s"

    def _check_published(self) -> int:
        """Check that no health record counts more than had been sent by then. Returns their number."""
        count = 0
        for message in self._rig.read(f"{self._rig.name}.results"):
            if message.value and (record := json.loads(message.value))["type"] == "health":
                sent = self._sent_until(message.timestamp / 1000)
                for arm, units in record["units"].items():
                    assert units <= sent[record["experiment"], arm], f"published more than was sent: {record}"
                count += 1
        return count

    def _sent_until(self, moment: float) -> Counter:
        return next((sent for sent_at, sent in reversed(self._sent_by) if sent_at <= moment), Counter())


@contextmanager
def cluster_of(size: int, folder: Path) -> Iterator[list[LocalBroker]]:
    settings = {
        "default_replication_factor": size,
        "offsets_topic_replication_factor": size,
        "min_insync_replicas": size // 2 + 1,
        # Nothing is compacted, so that every record that was ever published can be checked.
        "log_cleaner_min_compaction_lag_ms": 86_400_000,
    }
    with ExitStack() as stack:
        brokers: list[LocalBroker] = []
        for node in range(1, size + 1):
            broker = LocalBroker(
                folder / str(node), joins=brokers[0] if brokers else None, node_id=node, **settings
            )
            brokers.append(stack.enter_context(broker))
        yield brokers


def main() -> int:
    parser = argparse.ArgumentParser(prog="make soak ARGS=", description="Put the service through faults.")
    parser.add_argument("--seeds", type=int, nargs="+")
    parser.add_argument("--rows", type=int, default=2_000_000)
    parser.add_argument("--faults", type=int, default=30)
    parser.add_argument("--brokers", type=int, default=1, help="each holds a replica of every partition")
    parser.add_argument(
        "--two-ids", action="store_true", help="raw events with an alias, and links that come late"
    )
    parser.add_argument("--events", action="store_true", help="raw events, and a metric added half way")
    parser.add_argument(
        "--changes", action="store_true", help="sources whose records change, one added half way"
    )
    parser.add_argument("--sabotage", action="store_true", help="break the checkpoints, so that it fails")
    parser.add_argument(
        "--year", action="store_true", help="a year of experiments that come and go; one seed"
    )
    args = parser.parse_args()
    failures = 0
    for seed in args.seeds or ([1] if args.year else [1, 2, 3, 4, 5]):
        with (
            tempfile.TemporaryDirectory(prefix="cuped-soak-") as folder,
            cluster_of(args.brokers, Path(folder)) as brokers,
            Rig(",".join(broker.address for broker in brokers), folder) as rig,
        ):
            try:
                soak = Year(rig, brokers, seed) if args.year else Soak(args, rig, brokers, seed)
                print(f"Seed {seed}: {soak.run()}", flush=True)
            except (AssertionError, TimeoutError, errors.KafkaError) as error:
                print(f"Seed {seed} FAILED: {error!r}", flush=True)
                failures += 1
    return 1 if failures else 0


raise SystemExit(main())
