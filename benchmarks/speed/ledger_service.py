"""The service as events pile up: its memory, and the time that a restart takes."""

import json
import re
import time
from contextlib import suppress
from pathlib import Path

import pyarrow as pa

from benchmarks.speed import events
from benchmarks.speed.bench import Bench
from benchmarks.speed.findings import Finding, progress
from benchmarks.speed.service import Worker, on_topic, published
from benchmarks.speed.topics import FULL_BATCHES, PROMPT, loaded_topic, loader

COMPRESSED = FULL_BATCHES | {"compression.type": "zstd", "batch.size": 262_144}


def growth(bench: Bench) -> list[Finding]:
    """Raw events through one worker; memory is its peak of anonymous pages"""
    units = bench.rows(1_000_000)
    few, _ = _catch_up_and_restart(bench, 3 * units, units)
    many, _ = _catch_up_and_restart(bench, 30 * units, units)
    return [
        Finding(f"{units:,} units, 3 events each: memory", [few], "MB"),
        Finding("The same with 30 events each", [many], "MB", ("<", 1.5), many / few),
    ]


def at_the_most(bench: Bench) -> list[Finding]:
    """Raw events through one worker; memory is its peak of anonymous pages"""
    units = bench.rows(5_000_000)
    most, restart = _catch_up_and_restart(bench, 20 * units, units)
    return [
        Finding(f"{units:,} units, 20 events each: memory", [most], "MB", ("<", 2**30 / 1e6)),
        Finding("From its restart to a result with a new unit", [restart], "s", ("<", 10)),
    ]


def _catch_up_and_restart(bench: Bench, count: int, units: int) -> tuple[float, float]:
    """Returns the peak memory in MB, and the seconds from a restart to a result with a new unit."""
    log = events.simulate(count, count // units)
    with loaded_topic(bench, events.messages(log), COMPRESSED) as topic:
        config = on_topic(bench, topic.name, events.CONFIG)
        peak = 0.0
        with Worker(bench, config, "--until-caught-up") as worker:
            while worker.running():
                peak = max(peak, _anonymous_megabytes(worker.process.pid))
                time.sleep(0.02)
        records = published(bench, config)
        first_exposure = log.filter(log["revenue"].is_null()).head(1)
        exposure = json.loads(next(events.messages(first_exposure)).item())
        with loader(bench, topic.name, PROMPT) as send:
            send(pa.array([json.dumps(exposure | {"userId": "new"})]))
        with Worker(bench, config) as worker:
            worker.wait_until(lambda: worker.metric("cuped_units") == units + 1, pause=0.1)
            seconds = time.monotonic() - worker.started
            progress(f"  {peak:.0f} MB; restarted in {seconds:.1f} s, with {worker.cpu_seconds:.1f} s of CPU")
    events.check(records, log)
    return peak, seconds


def _anonymous_megabytes(pid: int) -> float:
    with suppress(OSError):
        if found := re.search(r"RssAnon:\s*(\d+) kB", Path(f"/proc/{pid}/status").read_text()):
            return int(found[1]) * 1024 / 1e6
    return 0
