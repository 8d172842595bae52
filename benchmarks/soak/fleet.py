"""The workers, and what is done to them."""

import random
import signal
import time

from cuped_stream.service.kafka.membership import SESSION_SECONDS
from tests.support.broker import LocalBroker
from tests.support.service import Program, Rig, wait_for

WORKERS = 3
FAULTS = {"kill": 5, "freeze": 3, "join": 3, "stop": 2, "restart_broker": 2}


class Fleet:
    def __init__(self, rig: Rig, brokers: list[LocalBroker], config: dict, program: list, seed: int) -> None:
        self.config = config
        self.workers: list[Program] = []
        self._rig, self._brokers, self._program = rig, brokers, program
        self._random = random.Random(seed)
        self._thaw_at: dict[Program, float] = {}
        for _ in range(WORKERS):
            self._add()
        for worker in self.workers:
            wait_for(lambda worker=worker: worker.get("/readyz")[0] == 200)

    def strike(self) -> str:
        """One fault. A freeze goes on while later faults strike."""
        weights = FAULTS | {"restart_broker": FAULTS["restart_broker"] * len(self._brokers)}
        (fault,) = self._random.choices(list(weights), list(weights.values()))
        victim = self._choose_victim(fault)
        if fault == "freeze":
            victim.process.send_signal(signal.SIGSTOP)
            self._thaw_at[victim] = time.monotonic() + SESSION_SECONDS + self._random.uniform(2, 6)
        elif fault == "restart_broker":
            self._restart_broker()
        elif fault == "join" and len(self.workers) == WORKERS:
            self._add()
        else:
            self.remove(victim, gently=fault != "kill")
        return fault

    def pass_time(self, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            due = [worker for worker, moment in self._thaw_at.items() if moment <= time.monotonic()]
            for worker in due:
                del self._thaw_at[worker]
                worker.process.send_signal(signal.SIGCONT)
            time.sleep(0.1)
        ended = [worker for worker in self.workers if worker.process.poll() is not None]
        for worker in ended:
            # Only a worker that could not reach the broker at its start may give up.
            assert "Traceback" not in worker.log and "Read " not in worker.log, worker.log
            self.remove(worker, gently=False)

    def roll(self) -> None:
        """Thaw all, and restart those that have an outdated config."""
        last_thaw = max(self._thaw_at.values(), default=0)
        self.pass_time(max(last_thaw - time.monotonic(), 0) + 0.2)
        outdated = [worker for worker in self.workers if worker.config != self.config]
        for worker in outdated:
            self.remove(worker, gently=True)

    def publisher(self) -> Program:
        def find() -> Program | None:
            return next((worker for worker in self.workers if worker.series("cuped_publisher").get(())), None)

        return wait_for(find)

    def remove(self, worker: Program, *, gently: bool) -> None:
        if gently:
            worker.stop()
        else:
            worker.kill()
        assert "Traceback" not in worker.log, worker.log
        self._thaw_at.pop(worker, None)
        self.workers.remove(worker)
        if len(self.workers) < WORKERS:
            self._add()

    def _choose_victim(self, fault: str) -> Program:
        return self._random.choice(self.workers)

    def _restart_broker(self) -> None:
        """Where there are replicas it may also crash, and stays away while its leaders move."""
        broker = self._brokers[0]
        if len(self._brokers) > 1:
            broker = self._random.choice(self._brokers)
            self._random.choice([broker.stop, broker.kill])()
            self.pass_time(8)
        broker.stop()
        broker.start()

    def _add(self) -> None:
        worker = self._rig.start(self.config, program=self._program)
        worker.config = self.config
        self.workers.append(worker)
