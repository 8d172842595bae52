"""make soak ARGS=--year: experiments come and go for a simulated year, through faults, and nothing grows."""

import json
import random
import re
import shutil
import subprocess
import sys
import time
from collections import Counter
from contextlib import closing
from pathlib import Path

import numpy as np

from benchmarks.soak.fleet import Fleet
from benchmarks.soak.schedule import SHOWN_FOR_DAYS, WEEKS, Schedule
from cuped_stream import Config
from cuped_stream.service import control
from cuped_stream.service.kafka.bulk import write_all
from cuped_stream.service.kafka.clients import Clients
from cuped_stream.service.kafka.cluster import Cluster
from cuped_stream.service.kafka.partitions import TopicPartition
from cuped_stream.service.kafka.sender import Sender
from tests.support.broker import LocalBroker
from tests.support.reference import select
from tests.support.seasons import DAY, ORIGIN, finals, moment
from tests.support.service import PROGRAM, Program, Rig, wait_for

PARTITIONS = 4
RETAINED_WEEKS = 2
MOST_GROWTH = 1.3
MONTH_3, MONTH_6, MONTH_12 = 12, 25, WEEKS - 1
"""The weeks in which those months end."""
WEEKS_BETWEEN_LULLS = SHOWN_FOR_DAYS // 7
"""Numbers seldom stand still in such quick weeks. With no lull, an experiment may go before it is final."""


class ReloadingFleet(Fleet):
    """Each worker has a file of its own. One is never ended, so that it shows a year's growth."""

    def __init__(self, *arguments) -> None:
        self.veteran: Program | None = None
        super().__init__(*arguments)
        self.veteran = self.workers[-1]

    @property
    def awake(self) -> list[Program]:
        return [
            worker for worker in self.workers if worker not in self._thaw_at and worker.process.poll() is None
        ]

    @property
    def expendable(self) -> list[Program]:
        return [worker for worker in self.workers if worker is not self.veteran]

    def reload(self, config: dict, pause: float = 0) -> None:
        self.config = config
        for worker in self._random.sample(self.workers, len(self.workers)):
            self._rig.config_file(config).replace(worker.path)
            self.pass_time(pause)

    def _choose_victim(self, fault: str) -> Program:
        return self._random.choice(self.workers if fault == "freeze" else self.expendable)

    def _add(self) -> None:
        path = self._rig.config_file(self.config)
        self.workers.append(self._rig.start(self.config, "--config", path, program=self._program))
        self.workers[-1].path = path


class Year:
    def __init__(self, rig: Rig, brokers: list[LocalBroker], seed: int) -> None:
        self._rig, self._random, self._schedule = rig, random.Random(seed), Schedule(seed)
        self._wall = np.memmap(rig.folder / "wall", np.int64, "w+", shape=1)
        self._wall[0] = ORIGIN
        rig.create(PARTITIONS)
        program = [sys.executable, "-m", "benchmarks.soak.simulated_time", rig.folder / "wall"]
        self._fleet = ReloadingFleet(rig, brokers, self._schedule.config(0), program, seed)
        self._ends = []
        """The input's end offsets after each week."""
        self._events = 0
        self._struck = Counter()
        self._forgotten: list[int] = []
        self._finals: dict[str, list[dict]] = {}
        """Each experiment's records when it was first seen final, which were then found exact."""

    def run(self) -> str:
        sizes = {}
        started = time.monotonic()
        for week in range(WEEKS):
            self._live_through(week)
            if week % WEEKS_BETWEEN_LULLS == 0:
                self._await_finals(week)
            if week in (MONTH_3, MONTH_12):
                sizes[week] = self._sizes_at_rest(week)
                print(
                    f"  week {week + 1}, after {time.monotonic() - started:.0f} s: {sizes[week]}", flush=True
                )
            if week == MONTH_6:
                self._await_finals(week)
                self._forget(range(0, 400_000, 97))
        records = self._caught_up(WEEKS - 1)
        healths = select(records, "health", final=False)
        live = {health["experiment"] for health in healths if any(health["units"].values())}
        for name in live:
            self._schedule.assert_exact(records, name, self._forgotten)
        assert self._fleet.veteran in self._fleet.workers
        growth = {kind: size / sizes[MONTH_3][kind] for kind, size in sizes[MONTH_12].items()}
        assert max(growth.values()) <= MOST_GROWTH, growth
        faults = ", ".join(f"{count} {fault}" for fault, count in sorted(self._struck.items()))
        ratios = ", ".join(f"{kind} {ratio:.2f}" for kind, ratio in growth.items())
        return (
            f"{len(self._finals)} final and {len(live)} live experiments exact, on {self._events:,} events, "
            f"after {faults}; month 12 over month 3: {ratios}"
        )

    def _live_through(self, week: int) -> None:
        fleet = self._fleet
        config = self._schedule.config(week)
        fleet.reload(config, pause=0.5 if week % 4 == 0 else 0)
        self._caught_up(week - 1, config)
        self._wall[0] = ORIGIN + 7 * (week + 1) * DAY
        has_typo = week % 13 == 8
        if has_typo:
            hidden = f"named-{week - 4}"
            self._struck["typo"] += 1
            experiments = {name: table for name, table in config["experiments"].items() if name != hidden}
            fleet.reload(config | {"experiments": experiments})
            self._caught_up(week - 1, fleet.config)
        self._send(week)
        if week % 3 == 1:
            fleet.pass_time(self._random.uniform(0, 1))
            if week % 12 == 7:
                self._struck["lost disk"] += 1
                shutil.rmtree(self._rig.folder / "state", ignore_errors=True)
                fleet.remove(self._random.choice(fleet.expendable), gently=False)
            else:
                self._struck[fleet.strike()] += 1
        self._caught_up(week)
        if has_typo:
            fleet.pass_time(4)
            fleet.reload(config)
        self._check_finals(self._caught_up(week, config))
        if week >= RETAINED_WEEKS:
            wait_for(lambda: self._delete_input(week - RETAINED_WEEKS))

    def _send(self, week: int) -> None:
        log = self._schedule.events(week)
        messages = [(None, line) for line in log.to_json(orient="records", lines=True).encode().splitlines()]
        self._rig.ends()  # which waits for a broker that has just restarted
        clients = Clients(self._config().kafka)
        with closing(Cluster(clients)) as cluster, closing(Sender(clients)) as sender:
            for partition in range(PARTITIONS):
                place = TopicPartition(self._rig.topic, partition)
                write_all(cluster, sender, place, messages[partition::PARTITIONS])
        self._ends.append(self._rig.ends())
        self._events += len(messages)
        assert sum(self._ends[-1].values()) == self._events

    def _delete_input(self, week: int) -> bool:
        return bool(self._rig.ends()) and bool(self._rig.admin.delete_records(self._ends[week]))

    def _caught_up(self, week: int, config: dict | None = None) -> list[dict]:
        """The records, once they are whole up to the end of that week, and under that config."""
        config = config or self._fleet.config
        started = {name for name, (start, _) in self._schedule.unnamed.items() if start < 7 * week + 7}
        expected_names = {*config["experiments"], *started}
        problems = []

        def current():
            nonlocal problems
            self._fleet.pass_time(0.1)
            status, body = self._random.choice(self._fleet.awake or self._fleet.workers).get("/api/results")
            records = json.loads(body) if status == 200 else []
            healths = select(records, "health")
            problems = sorted(expected_names ^ {health["experiment"] for health in healths})
            problems += [
                (health["experiment"], health["caught_up"], health["data_until"], health["warnings"])
                for health in healths
                if not _is_whole(health, week)
            ]
            return records if not problems and self._is_checkpointed() else None

        try:
            return wait_for(current, 120, pause=0)
        except TimeoutError:
            logs = "\n".join(worker.log[-1500:] for worker in self._fleet.workers)
            raise AssertionError(f"week {week + 1} is stuck on {problems[:3]}\n{logs}") from None

    def _is_checkpointed(self) -> bool:
        return not self._ends or self._rig.ends() == self._rig.committed()

    def _check_finals(self, records: list[dict]) -> None:
        for name in finals(records):
            comparisons = [record | {"time": ""} for record in select(records, "comparison", experiment=name)]
            if name not in self._finals:
                self._schedule.assert_exact(records, name, self._forgotten)
            assert self._finals.setdefault(name, comparisons) == comparisons, (
                f"{name} changed after it was final"
            )

    def _await_finals(self, week: int) -> None:
        due = self._schedule.due_by(7 * week + 7)

        def are_all_final() -> bool:
            self._check_finals(self._caught_up(week))
            return due <= self._finals.keys()

        try:
            wait_for(are_all_final, 120)
        except TimeoutError:
            waiting = sorted(due - self._finals.keys())
            raise AssertionError(f"in week {week + 1}, {waiting} are not final") from None

    def _sizes_at_rest(self, week: int) -> dict[str, float]:
        """In MB, once all that is due has been made final, trimmed and saved."""
        self._await_finals(week)
        self._fleet.pass_time(35)
        self._check_finals(self._caught_up(week))
        rows = next(size for size in control.status(self._config()).sizes if size.kind == "units' rows")
        sizes = {
            "largest worker": max(_anonymous_bytes(worker) for worker in self._fleet.workers),
            "oldest worker": _anonymous_bytes(self._fleet.veteran),
            "units' rows": rows.bytes,
            "disk": sum(path.stat().st_size for path in self._rig.folder.glob("state/*/*")),
            "shuffle": sum(len(message.value) for message in self._rig.read(f"{self._rig.name}.shuffle")),
        }
        return {kind: round(size / 1e6, 1) for kind, size in sizes.items()}

    def _forget(self, units: range) -> None:
        self._forgotten = list(units)
        path = self._rig.folder / "forgotten.txt"
        path.write_text("\n".join(map(str, units)))
        config = self._rig.config_file(self._fleet.config)
        subprocess.run([*PROGRAM, "forget", path, "--config", config], check=True, timeout=120)

    def _config(self) -> Config:
        return Config.from_dict(self._rig.with_kafka(self._fleet.config))


def _is_whole(health: dict, week: int) -> bool:
    """Whether an experiment lacks no rows up to the end of that week."""
    if not (health["complete"] and health["caught_up"]):
        return False
    if week < 0 or health["final"]:
        return True
    return (health["data_until"] or "") >= moment(7 * week + 6.9)


def _anonymous_bytes(worker: Program) -> int:
    status = Path(f"/proc/{worker.process.pid}/status").read_text()
    return int(re.search(r"RssAnon:\s*(\d+) kB", status)[1]) * 1024
