"""make bench"""

import argparse
import sys
from pathlib import Path

from rich.console import Console

from benchmarks.speed import (
    changes,
    checks,
    decoders,
    files,
    kinds,
    ledger,
    ledger_service,
    release,
    responsiveness,
    scaling,
    shortcuts,
    throughput,
    uptime,
)
from benchmarks.speed.bench import FULL_ROWS, Bench
from benchmarks.speed.findings import BenchmarkError, progress, table_of
from benchmarks.speed.plot import plot_peers
from benchmarks.speed.trackers import race

PARTS = {
    "peers": throughput.against_peers,
    "trackers": race.measure,
    "release": release.measure,
    "harder": throughput.harder_inputs,
    "responsiveness": responsiveness.measure,
    "files": files.measure,
    "ledger": ledger.measure,
    "kinds": kinds.measure,
    "busy-unit": kinds.busy_unit,
    "changes": changes.measure,
    "checks": checks.measure,
    "storage-growth": ledger_service.growth,
    "storage-most": ledger_service.at_the_most,
    "uptime": uptime.measure,
    "decoders": decoders.measure,
    "shortcuts": shortcuts.measure,
    "scaling": scaling.measure,
}


def main() -> int:
    parser = argparse.ArgumentParser(prog="make bench ARGS=", description="Measure speed and memory.")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument(
        "--case", default="", help="of peers, trackers, release and kinds, only what has this in its name"
    )
    parser.add_argument("--release", metavar="COMMIT", help="race against this, and not the latest release")
    parser.add_argument("--rows", type=int, default=FULL_ROWS, help="all sizes scale with this")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--plot", type=Path, default=Path("build/speed.png"))
    args = parser.parse_args()
    missed = 0
    console = Console(width=None if sys.stdout.isatty() else 160)
    with Bench(args.rows, args.repeats, args.case, args.release) as bench:
        for part in args.only:
            progress(f"Measuring: {part}")
            findings = PARTS[part](bench)
            console.print(table_of(PARTS[part].__doc__, findings))
            missed += sum(finding.met is False for finding in findings)
            if part == "peers" and not args.case:
                plot_peers(findings[: 1 + len(throughput.TARGETS)], args.plot)
    console.print(f"{missed} targets were missed.")
    return 1 if missed else 0


try:
    sys.exit(main())
except BenchmarkError as error:
    sys.exit(f"The benchmark is void: {error}")
