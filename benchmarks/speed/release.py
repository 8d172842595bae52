"""Today's code against a release on the same topics, to show whether speed has been lost.

The loss to be seen is far smaller than a machine's drift from one pass to the next. The two therefore run
at the same time on one core, where any drift hits both, and each is charged its own CPU time.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

from benchmarks.speed import events, observations
from benchmarks.speed.answers import check_records
from benchmarks.speed.bench import Bench
from benchmarks.speed.findings import Finding, progress
from benchmarks.speed.service import Rates, on_topic, published, timed_pass
from benchmarks.speed.topics import Topic, loaded_topic
from benchmarks.speed.trackers import race, stream
from benchmarks.speed.trackers.encodings import Encoding
from benchmarks.speed.versions import install_commit, install_today, latest_release

NO_LOSS = ("≥", 0.95)
"""It leaves room for noise."""
CLOCK_FIELDS = {"time"}
"""These depend on when a worker ran, and not on what it read."""


class Workload(NamedTuple):
    config: dict
    messages: Iterable
    """In chunks."""
    check: Callable[[list[dict]], None]
    """Raises an error unless the published records agree with NumPy."""


class Outcome(NamedTuple):
    rates: Rates
    records: list[dict]


def measure(bench: Bench) -> list[Finding]:
    """Two workers that share one core; the ratio is today's code over the release"""
    commit = bench.release or latest_release()
    today, release = install_today(bench), install_commit(bench, commit)
    findings = []
    for name, make_workload in bench.chosen(_workloads()).items():
        workload = make_workload(bench)
        rounds = []
        with loaded_topic(bench, workload.messages) as topic, ThreadPoolExecutor(2) as threads:
            for number in range(1, bench.repeats + 1):
                progress(f"  round {number} of {bench.repeats}: {name}")
                ours, theirs = threads.map(partial(_run, bench, topic, workload), [today, release])
                workload.check(ours.records)
                workload.check(theirs.records)
                rounds.append((ours, theirs))
        findings += _compare(name, commit, rounds)
    return findings


def _workloads() -> dict[str, Callable[[Bench], Workload]]:
    """Each is sized to take a worker several seconds of CPU time."""
    workloads = {"Rows": _rows, "Small events": _small_events}
    for name, (encoding, all_count, size, _) in race.CASES.items():
        workloads[f"Trackers, {name}"] = partial(
            _tracker_events, encoding=encoding, all_count=all_count, size=size // 2
        )
    return workloads


def _rows(bench: Bench) -> Workload:
    rows = observations.simulate(bench.rows(5_000_000))
    check = partial(check_records, rows=rows.good, metrics=observations.METRICS)
    return Workload(rows.config(), rows.messages(), check)


def _small_events(bench: Bench) -> Workload:
    log = events.simulate(bench.rows(2_000_000), events_per_unit=10)
    return Workload(events.CONFIG, events.messages(log), partial(events.check, log=log))


def _tracker_events(bench: Bench, encoding: Encoding, all_count: bool, size: int) -> Workload:
    tracked = stream.simulate(bench.rows(size), all_count=all_count)
    config = tracked.config()
    if encoding.schema:
        schema_file = bench.scratch / bench.unique("schema")
        schema_file.write_text(encoding.schema())
        config["registry"] = {"schema_file": {"1": str(schema_file)}}
    return Workload(config, tracked.messages(encoding), tracked.check)


def _run(bench: Bench, topic: Topic, workload: Workload, program: list) -> Outcome:
    config = on_topic(bench, topic.name, workload.config)
    rates = timed_pass(bench, config, topic, program)
    return Outcome(rates, published(bench, config))


def _compare(name: str, commit: str, rounds: list[tuple[Outcome, Outcome]]) -> list[Finding]:
    """Each round has today's outcome, and then the release's."""
    release_rates, cpu_ratios, clock_ratios, differing = [], [], [], set()
    for ours, theirs in rounds:
        release_rates.append(theirs.rates.per_cpu_second)
        cpu_ratios.append(ours.rates.per_cpu_second / theirs.rates.per_cpu_second)
        clock_ratios.append(ours.rates.per_second / theirs.rates.per_second)
        differing.update(_differences(_results(ours.records), _results(theirs.records)))
    for path in sorted(differing):
        progress(f"  differs from the release: {path}")
    return [
        Finding(f"{name}: release {commit[:7]}", release_rates, "k/CPU second"),
        Finding(f"{name}: today, by CPU time", cpu_ratios, "×", NO_LOSS),
        # This one shows a worker that waits longer, which costs it no CPU time.
        Finding(f"{name}: today, by the clock", clock_ratios, "×", NO_LOSS),
        Finding(f"{name}: results that differ", [len(differing)], "fields", ("≤", 0)),
    ]


def _results(records: list[dict]) -> dict[str, dict]:
    """The records by name. Alerts are left out, since one may fire and resolve on the way."""
    results = {}
    for record in records:
        if record["type"] != "alert":
            name = " ".join(record[key] for key in ("type", "experiment", "metric", "arm") if key in record)
            results[name] = {field: value for field, value in record.items() if field not in CLOCK_FIELDS}
    return results


def _differences(found: object, expected: object, path: str = "") -> Iterator[str]:
    """The paths at which two JSON values differ by more than rounding. Keys may have been added."""
    match found, expected:
        case dict(), dict():
            for key, value in expected.items():
                if key in found:
                    yield from _differences(found[key], value, f"{path}/{key}")
                else:
                    yield f"{path}/{key}"
        case list(), list() if len(found) == len(expected):
            for index, value in enumerate(expected):
                yield from _differences(found[index], value, f"{path}/{index}")
        case float(), float():
            if not math.isclose(found, expected, rel_tol=1e-6, abs_tol=1e-9):
                yield path
        case _ if found != expected:
            yield path
