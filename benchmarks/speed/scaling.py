"""Time and memory at ten times the usual size, and past the limits."""

import gzip
import json

import numpy as np
import polars as pl

from benchmarks.speed.bench import PRODUCT, Bench
from benchmarks.speed.findings import BenchmarkError, Finding
from benchmarks.speed.pinned import Pinned

USUAL = {
    "rows": 300_000,
    "covariates": 5,
    "arms": 3,
    "experiments": 20,
    "segment values": 20,
    "padding bytes": 100,
}
MEMORY_CAP = 2 << 30


def measure(bench: Bench) -> list[Finding]:
    """`analyze` on JSON Lines with one thing ten times as large; the ratio is over the usual input"""
    usual_seconds, usual_peak = _analyze(bench, USUAL)
    sizes = ", ".join(f"{size:,} {name}" for name, size in USUAL.items())
    findings = [
        Finding(f"Usual: {sizes}", [usual_seconds], "s"),
        Finding("Usual: peak memory", [usual_peak], "MB"),
    ]
    for name, size in USUAL.items():
        seconds, peak = _analyze(bench, USUAL | {name: 10 * size})
        findings += [
            Finding(f"{10 * size:,} {name}", [seconds], "s", ("≤", 10), seconds / usual_seconds),
            Finding(f"{10 * size:,} {name}", [peak], "MB", ("≤", 10), peak / usual_peak),
        ]
    return [*findings, *_refusals(bench)]


def _analyze(bench: Bench, sizes: dict[str, int]) -> tuple[float, float]:
    """Returns the seconds that it takes, and its peak memory in MB."""
    random = np.random.default_rng(9)
    rows = sizes["rows"]
    path = bench.scratch / "sized.jsonl"
    labels = {
        name: random.integers(sizes[name], size=rows) for name in ("arms", "experiments", "segment values")
    }
    numbers = {f"x{index}": random.normal(size=rows).round(2) for index in range(sizes["covariates"] + 1)}
    pl.DataFrame(labels | numbers).with_columns(padding=pl.lit("p" * sizes["padding bytes"])).write_ndjson(
        path
    )
    experiment = {"control": 0, "segments": ["segment values"], "min_units": 10}
    config = {
        "input": {"arm": "arms", "experiment": "experiments"},
        "metrics": {"y": {"value": "x0", "covariates": list(numbers)[1:]}},
        "experiments": {str(index): experiment for index in range(sizes["experiments"])},
    }
    with Pinned(
        bench, "analyze", [PRODUCT, "analyze", path, "-c", bench.config_file(config), "--json"]
    ) as process:
        seconds = process.wait()
        records = map(json.loads, process.output.splitlines())
        healths = [record for record in records if record["type"] == "health"]
    if sum(sum(health["units"].values()) for health in healths) != rows:
        raise BenchmarkError(f"analyze lost rows with {sizes}")
    return seconds, process.peak_megabytes


def _refusals(bench: Bench) -> list[Finding]:
    row = b'{"arm": "a", "y": %s}\n'
    inputs = {
        "A line of 200 MB": row % (b"1" * 200_000_000),
        "A million levels of nesting": row % (b"[" * 10**6 + b"]" * 10**6),
        "4 GB of blank lines in 4 MB of gzip": gzip.compress(b"\n" * 10**7) * 400,
    }
    path = bench.scratch / "hostile"
    findings = []
    for name, data in inputs.items():
        path.write_bytes(data)
        command = [PRODUCT, "analyze", path, "--arm", "arm", "--control", "a", "--metric", "y"]
        expect_refusal = ["sh", "-c", '"$@" 2>&1 | grep -q "limit\\|too_deep"', "sh"]
        with Pinned(bench, name, ["prlimit", f"--as={MEMORY_CAP}", *expect_refusal, *command]) as process:
            findings.append(
                Finding(f"{name}: refused within 2 GiB of address space", [process.wait()], "s", ("<", 10))
            )
    return findings
