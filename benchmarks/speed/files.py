"""`analyze` against tea-tasting on Polars, each from the start of its process."""

import json
from functools import partial
from pathlib import Path

import polars as pl

from benchmarks.speed.answers import check_records, expect_close
from benchmarks.speed.bench import PRODUCT, Bench
from benchmarks.speed.findings import Finding, alternate, ratio_of
from benchmarks.speed.observations import ARMS, METRICS, Observations, simulate
from benchmarks.speed.pinned import Pinned


def measure(bench: Bench) -> list[Finding]:
    """`analyze` on one core; the ratio is tea-tasting's time over ours"""
    rows = simulate(bench.rows(10_000_000))
    findings = []
    bench.python_peer("tea.py")  # installs it, before anything is timed
    for kind in ("csv", "parquet"):
        path = bench.scratch / f"rows.{kind}"
        getattr(rows.fields().with_columns(pl.col(pl.Enum).cast(pl.String)), f"sink_{kind}")(path)
        runs = alternate(
            {"ours": partial(_ours, bench, path, rows), "tea": partial(_tea, bench, path, rows)},
            bench.repeats,
        )
        ours, our_peaks = map(list, zip(*runs["ours"], strict=True))
        theirs, their_peaks = map(list, zip(*runs["tea"], strict=True))
        name = f"{len(rows):,} rows of {kind}"
        findings += [
            Finding(f"{name}: cuped-stream", ours, "s", ("≥", 1), ratio_of(theirs, ours)),
            Finding(f"{name}: tea-tasting", theirs, "s"),
            Finding(f"{name}: our peak memory", our_peaks, "MB", ("<", 500)),
            Finding(f"{name}: its peak memory", their_peaks, "MB"),
        ]
        path.unlink()
    return findings


def _ours(bench: Bench, path: Path, rows: Observations) -> tuple[float, float]:
    # The same columns as the peer reads: it checks neither the experiment nor that units are distinct.
    config = bench.config_file(rows.config() | {"input": {"arm": "arm"}})
    with Pinned(bench, "analyze", [PRODUCT, "analyze", path, "--config", config, "--json"]) as process:
        seconds = process.wait()
        check_records(list(map(json.loads, process.output.splitlines())), rows.good, METRICS)
    return seconds, process.peak_megabytes


def _tea(bench: Bench, path: Path, rows: Observations) -> tuple[float, float]:
    with Pinned(bench, "tea-tasting", [*bench.python_peer("tea.py"), path]) as process:
        seconds = process.wait()
        effects = json.loads(process.output)
    for arm in ARMS[1:]:
        # It takes one slope from the two arms together.
        pair = rows.table.filter(pl.col("arm").is_in([ARMS[0], arm]))
        slope = pair.select(pl.cov("revenue", "pre_revenue") / pl.var("pre_revenue")).item()
        adjusted = pl.col("revenue") - slope * pl.col("pre_revenue")
        treated, control = (adjusted.filter(pl.col("arm") == name).mean() for name in (arm, ARMS[0]))
        expect_close("tea-tasting's effect", effects[arm]["revenue"], pair.select(treated - control).item())
    return seconds, process.peak_megabytes
