"""The per-unit ledger as it grows, in one process."""

import json
import sys
import time
from pathlib import Path

from benchmarks.speed import events
from benchmarks.speed.bench import PRODUCT, ROOT, Bench
from benchmarks.speed.findings import Finding
from benchmarks.speed.pinned import Pinned
from benchmarks.speed.topics import as_lines


def measure(bench: Bench) -> list[Finding]:
    """The ledger of raw events, through `analyze`; memory is allowed 300 MB + 100 B a unit + 48 B an event"""
    findings = []
    for count in (bench.rows(1_000_000), bench.rows(10_000_000)):
        log, path = events.simulate(count, events_per_unit=10), bench.scratch / "events.jsonl"
        with path.open("wb") as file:
            file.writelines(map(as_lines, events.messages(log)))
        config = bench.config_file(events.CONFIG)
        with Pinned(bench, "analyze", [PRODUCT, "analyze", path, "--config", config, "--json"]) as process:
            seconds = process.wait()
            events.check(list(map(json.loads, process.output.splitlines())), log)
        allowed = 300 + (100 * count / 10 + 48 * count) / 1e6
        findings += [
            Finding(f"{count:,} events: time for each, start included", [seconds / count * 1e6], "µs"),
            Finding(f"{count:,} events: peak memory", [process.peak_megabytes], "MB", ("<", allowed)),
        ]
    script = [
        "env",
        f"PYTHONPATH={ROOT}",
        sys.executable,
        "-m",
        "benchmarks.speed.ledger",
        path,
        bench.scratch / "copy",
    ]
    with Pinned(bench, "the restart", script) as process:
        process.wait()
        few, restart = json.loads(process.output)
    units = f"{count // 10:,} units"
    return [
        *findings,
        Finding(f"{units}: an interval that touches 10 of them", [1000 * own for own in few], "ms"),
        Finding(f"{units}: from the local checkpoint to results", [restart], "s", ("<", 10)),
    ]


def _interval_and_restart(source: str, copy: Path) -> tuple[list[float], float]:
    from cuped_stream import Config
    from cuped_stream.monitor.folder import Folder
    from cuped_stream.monitor.refolding import Refolder
    from cuped_stream.monitor.reporting import report
    from cuped_stream.plan import Plan
    from cuped_stream.reading.files import FileOptions, read_batches
    from cuped_stream.reading.tables import batches_of
    from cuped_stream.units.stored import LedgerPosition, read_ledger, write_ledger

    folder, intervals = Folder(plan := Plan(Config.from_dict(events.CONFIG))), []
    for batch in read_batches(source, plan.fields, FileOptions()):
        folder.fold(batch)
    folder.tally()
    for interval in range(5):
        order = {"event": "Order Completed", "timestamp": events.ORIGIN_MS, "properties": {"revenue": 1}}
        started = time.monotonic()
        rows = [order | {"userId": f"u{interval * 10 + unit}"} for unit in range(10)]
        folder.fold(next(batches_of(rows, plan.fields.paths)))
        before = report(plan, folder.tally())
        intervals.append(time.monotonic() - started)
    with copy.open("wb") as stream:
        write_ledger(stream, folder.ledger, LedgerPosition(0, [], None))
    started = time.monotonic()
    with copy.open("rb") as stream:
        after = report(plan, Refolder(read_ledger(stream, folder.ledger.streams)[0]).tally())
    seconds = time.monotonic() - started
    for old, new in zip(before.values(), after.values(), strict=True):
        assert old.units == new.units
        assert old.type == "health" or abs(old.effect.estimate - new.effect.estimate) < 1e-9
    return intervals, seconds


if __name__ == "__main__":
    print(json.dumps(_interval_and_restart(sys.argv[1], Path(sys.argv[2]))))
