"""The per-unit ledger as it grows, in one process."""

import json
import sys

from benchmarks.speed import events
from benchmarks.speed.bench import PRODUCT, ROOT, Bench
from benchmarks.speed.findings import Finding
from benchmarks.speed.pinned import Pinned
from benchmarks.speed.topics import as_lines


def measure(bench: Bench) -> list[Finding]:
    """The ledger of raw events, through `analyze`; memory is allowed 400 MB + 100 B a unit"""
    findings = []
    for count in (bench.rows(1_000_000), bench.rows(10_000_000)):
        log = events.simulate(count, events_per_unit=10)
        path = bench.scratch / "events.jsonl"
        with path.open("wb") as file:
            file.writelines(map(as_lines, events.messages(log)))
        config = bench.config_file(events.CONFIG)
        with Pinned(bench, "analyze", [PRODUCT, "analyze", path, "--config", config, "--json"]) as process:
            seconds = process.wait()
            events.check(list(map(json.loads, process.output.splitlines())), log)
        allowed = 400 + 100 * count / 10 / 1e6
        findings += [
            Finding(f"{count:,} events: time for each, start included", [seconds / count * 1e6], "µs"),
            Finding(f"{count:,} events: peak memory", [process.peak_megabytes], "MB", ("<", allowed)),
        ]
    script = ["env", f"PYTHONPATH={ROOT}", sys.executable, "-m", "benchmarks.speed.ledger_steps", path]
    with Pinned(bench, "single intervals", script) as process:
        process.wait()
        few, beside_heavy, heavy = json.loads(process.output)
    units = f"{count // 10:,} units"
    return [
        *findings,
        Finding(f"{units}: an interval that touches 10 of them", _milliseconds(few), "ms"),
        Finding("The same beside a unit with a million events", _milliseconds(beside_heavy), "ms"),
        Finding("An interval that touches that unit", _milliseconds(heavy), "ms"),
    ]


def _milliseconds(samples: list[float]) -> list[float]:
    return [1000 * seconds for seconds in samples]
