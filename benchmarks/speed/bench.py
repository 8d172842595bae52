"""What every benchmark is given: the sizes, the cores, a scratch folder, and tools set up on first use."""

import itertools
import os
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from functools import cached_property
from pathlib import Path

import tomli_w

from benchmarks.speed.findings import progress
from tests.support.broker import LocalBroker
from tests.support.kafka_jars import classpath

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]
FULL_ROWS = 10_000_000
PRODUCT = Path(sys.executable).with_name("cuped-stream")


class Bench(ExitStack):
    def __init__(self, rows: int, repeats: int, case: str = "", release: str | None = None) -> None:
        super().__init__()
        self.repeats = repeats
        self.release = release
        """The commit to race against, if it is not the latest release."""
        self._case = case.lower()
        self.top_rate: float | None = None
        """The product's, in thousands of rows a second, once it has been measured."""
        self.scale = rows / FULL_ROWS
        self.scratch = Path(self.enter_context(tempfile.TemporaryDirectory(prefix="cuped-bench-")))
        self._serial = itertools.count(1)
        # Contestants get the last core. This process keeps the others, and the broker inherits them.
        *others, self.core = sorted(os.sched_getaffinity(0))
        self.second_core = others[-1] if others else self.core
        os.sched_setaffinity(0, others or [self.core])

    def rows(self, at_full_size: int) -> int:
        return round(at_full_size * self.scale)

    def seconds(self, at_full_size: float) -> float:
        return max(at_full_size * self.scale, min(at_full_size, 3))

    def chosen(self, cases: dict) -> dict:
        return {name: case for name, case in cases.items() if self._case in name.lower()}

    def unique(self, prefix: str) -> str:
        return f"{prefix}-{next(self._serial)}"

    def config_file(self, config: dict) -> Path:
        path = self.scratch / f"{self.unique('config')}.toml"
        path.write_text(tomli_w.dumps(config))
        return path

    @cached_property
    def broker(self) -> str:
        progress("  starting a broker")
        broker = LocalBroker(
            self.scratch / "broker",
            full_jit=True,
            log_message_timestamp_type="LogAppendTime",
            log_segment_delete_delay_ms=0,
            log_cleaner_backoff_ms=15_000,
        )
        return self.enter_context(broker).address

    @cached_property
    def java(self) -> list[str]:
        """The command that runs a class of java/, given its name."""
        classes = self.scratch / "classes"
        sources = sorted((HERE / "java").glob("*.java"))
        subprocess.run(["javac", "-proc:none", "-cp", classpath(), "-d", classes, *sources], check=True)
        return ["java", "-Xms1g", "-Xmx1g", "-Dlog4j2.level=OFF", "-cp", classpath(classes)]

    def python_peer(self, script: str) -> list[Path]:
        return [self._peers_python, HERE / "peers" / script]

    @cached_property
    def _peers_python(self) -> Path:
        venv = ROOT / ".venv-bench"
        python, installed = venv / "bin" / "python", venv / "requirements.txt"
        wanted = HERE / "peers" / "requirements.txt"
        if not installed.exists() or installed.read_text() != wanted.read_text():
            progress(f"  installing the peers into {venv.name}")
            subprocess.run([sys.executable, "-m", "venv", venv], check=True)
            subprocess.run([python, "-m", "pip", "install", "--quiet", "--requirement", wanted], check=True)
            installed.write_text(wanted.read_text())
        return python
