"""A contestant's process: held to one core, and watched through /proc."""

import os
import re
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from pathlib import Path

from benchmarks.speed.bench import Bench
from benchmarks.speed.findings import BenchmarkError
from tests.support.processes import start_tethered, stop_tethered

PATIENCE_SECONDS = 600


class Pinned(AbstractContextManager):
    def __init__(self, bench: Bench, name: str, command: list, core: int | None = None, **options) -> None:
        self.name = name
        self.peak_megabytes = 0.0
        self._cpu_seconds = 0.0
        self._output = bench.scratch / bench.unique("output")
        self._log = bench.scratch / bench.unique("log")
        # The product reads its settings from variables such as CUPED_KAFKA__BOOTSTRAP_SERVERS.
        environment = {
            key: value for key, value in os.environ.items() if not key.upper().startswith("CUPED_")
        }
        self.started = time.monotonic()
        with self._output.open("w") as output, self._log.open("w") as log:
            self.process = start_tethered(
                ["taskset", "--cpu-list", bench.core if core is None else core, *command],
                stdout=output,
                stderr=log,
                cwd=bench.scratch,
                env=environment,
                **options,
            )

    def __exit__(self, *exception) -> None:
        stop_tethered(self.process)

    @property
    def output(self) -> str:
        return self._output.read_text()

    @property
    def log(self) -> str:
        return self._log.read_text()

    @property
    def cpu_seconds(self) -> float:
        """The CPU time so far. Once the process has ended, it is the last that `running` saw."""
        self._note_cpu_time()
        return self._cpu_seconds

    def running(self) -> bool:
        """Whether it still runs; an error if it failed. Each call also updates `peak_megabytes`."""
        if self.process.poll() is None:
            self._note_peak()
            self._note_cpu_time()
            return True
        if self.process.returncode:
            raise self._error(f"exited with status {self.process.returncode}")
        return False

    def wait_until(self, condition: Callable[[], object], pause: float = 0.05) -> None:
        deadline = time.monotonic() + PATIENCE_SECONDS
        while True:
            was_running = self.running()
            if condition():
                return
            if not was_running or time.monotonic() > deadline:
                raise self._error("did not finish its work")
            time.sleep(pause)

    def wait(self) -> float:
        """Let it run to its end, and return the seconds since its start."""
        self.wait_until(lambda: not self.running(), pause=0.002)
        return time.monotonic() - self.started

    def _note_cpu_time(self) -> None:
        with suppress(OSError):
            after_name = Path(f"/proc/{self.process.pid}/stat").read_text().rpartition(")")[2].split()
            user, system = after_name[11:13]
            self._cpu_seconds = (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")

    def _note_peak(self) -> None:
        # Not getrusage: a child's figure there starts at the size of the parent that forked it.
        with suppress(OSError):
            if peak := re.search(r"VmHWM:\s*(\d+) kB", Path(f"/proc/{self.process.pid}/status").read_text()):
                self.peak_megabytes = int(peak[1]) * 1024 / 1e6

    def _error(self, what: str) -> BenchmarkError:
        return BenchmarkError(f"{self.name} {what}. The end of its log:\n{self.log[-3000:]}")
