"""Throughput through one real broker."""

from contextlib import ExitStack
from functools import partial
from typing import NamedTuple

import numpy as np

from benchmarks.speed.answers import check_moments
from benchmarks.speed.bench import Bench
from benchmarks.speed.findings import RATE, Finding, alternate, ratio_of
from benchmarks.speed.observations import Observations, simulate
from benchmarks.speed.rivals import (
    FETCHING,
    JAVA,
    LOOP,
    QUIX,
    STREAMS,
    WARM_UP_SECONDS,
    Rival,
    fetching_alone,
)
from benchmarks.speed.service import Contestant, catch_up, on_topic
from benchmarks.speed.topics import FULL_BATCHES, SINGLE_RECORDS, loaded_topic

OURS = "cuped-stream"
TARGETS = {STREAMS: 3, JAVA: 1, QUIX: 6, LOOP: 10}


class Input(NamedTuple):
    rows: Observations
    producer_settings: dict
    target: tuple[str, float] | None


def against_peers(bench: Bench) -> list[Finding]:
    """Rows of 120 bytes through Kafka on one core; the ratio is cuped-stream over each peer"""
    rows = simulate(bench.rows(10_000_000))

    def check(name: str, answer: dict) -> None:
        check_moments(name, answer["groups"], rows.table, answer["messages"])

    with ExitStack() as stack:
        topic = stack.enter_context(loaded_topic(bench, rows.messages()))
        ours = Contestant(bench, topic, rows)
        contestants = {OURS: ours}
        for name in bench.chosen(TARGETS):
            rival = stack.enter_context(Rival(bench, name))
            contestants[name] = partial(rival.rate, topic, partial(check, name))
            for seconds in WARM_UP_SECONDS.get(name, ()):
                contestants[name](seconds=seconds)
        rates = alternate(contestants, bench.repeats)
        limit = fetching_alone(bench, topic)
    bench.top_rate = float(np.median(rates[OURS]))
    few = simulate(bench.rows(1_000_000))
    with loaded_topic(bench, few.messages()) as topic:
        _, peak = catch_up(bench, on_topic(bench, topic.name, few.config()), [bench.core])
    return [
        Finding(OURS, rates[OURS], RATE),
        *(
            Finding(name, rates[name], RATE, ("≥", target), ratio_of(rates[OURS], rates[name]))
            for name, target in bench.chosen(TARGETS).items()
        ),
        Finding(FETCHING, [limit], RATE),
        Finding(f"Peak memory, {len(few):,} rows", [peak], "MB", ("<", 500)),
        Finding(f"Peak memory, {len(rows):,} rows", ours.peaks, "MB", ("<", 500)),
    ]


def harder_inputs(bench: Bench) -> list[Finding]:
    """Harder inputs through Kafka; the ratio is over clean rows"""
    count = bench.rows(4_000_000)
    half = ("≥", 0.5)
    cases = {
        "Clean rows": Input(simulate(count), FULL_BATCHES, None),
        "1% bad messages": Input(simulate(count, bad_share=0.01), FULL_BATCHES, ("≥", 0.85)),
        "Numbers sent as strings": Input(simulate(count, quoted=True), FULL_BATCHES, half),
        "zstd": Input(simulate(count), FULL_BATCHES | {"compression.type": "zstd"}, half),
        "200 experiments": Input(simulate(count, experiments=200), FULL_BATCHES, half),
        "Batches of one record": Input(simulate(count // 8), SINGLE_RECORDS, half),
    }
    with ExitStack() as stack:
        topics = {
            name: stack.enter_context(loaded_topic(bench, case.rows.messages(), case.producer_settings))
            for name, case in cases.items()
        }
        contestants = {name: Contestant(bench, topics[name], case.rows) for name, case in cases.items()}
        clean = cases["Clean rows"].rows
        few = simulate(count // 8)
        contestants["Two workers on two cores, shared with the broker"] = Contestant(
            bench, topics["Clean rows"], clean, [bench.core, bench.second_core]
        )
        short = stack.enter_context(loaded_topic(bench, few.messages()))
        contestants["fast_path = false"] = Contestant(bench, short, few, fast_path=False)
        rates = alternate(contestants, bench.repeats)
    targets = {name: case.target for name, case in cases.items()}
    return [
        Finding(name, samples, RATE, targets.get(name), ratio_of(samples, rates["Clean rows"]))
        for name, samples in rates.items()
    ]
