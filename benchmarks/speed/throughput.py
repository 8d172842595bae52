"""Throughput through one real broker."""

import time
from contextlib import ExitStack

import numpy as np
import polars as pl

from benchmarks.speed import events
from benchmarks.speed.bench import Bench
from benchmarks.speed.findings import RATE, Finding, alternate, ratio_of
from benchmarks.speed.observations import simulate
from benchmarks.speed.rivals import JAVA, LOOP, QUIX, STREAMS, Rival
from benchmarks.speed.service import Contestant, catch_up, on_topic, published
from benchmarks.speed.topics import FULL_BATCHES, SINGLE_RECORDS, Topic, loaded_topic

OURS = "cuped-stream"
TARGETS = {STREAMS: 2.5, JAVA: 1, QUIX: 6, LOOP: 10}
EVENTS = "Raw events, shuffle included, over the loop"


def against_peers(bench: Bench) -> list[Finding]:
    """Through Kafka on one core; the ratio is cuped-stream over each peer"""
    rows, log = simulate(bench.rows(10_000_000)), events.simulate(bench.rows(3_000_000))
    with ExitStack() as stack:
        topic = stack.enter_context(loaded_topic(bench, rows.messages()))
        of_events = stack.enter_context(loaded_topic(bench, events.messages(log)))
        rivals = {name: stack.enter_context(Rival(bench, name, topic, rows.table)) for name in TARGETS}
        for rival in rivals.values():
            rival.warm_up()
        ours = Contestant(bench, topic, rows)
        contestants = {OURS: ours} | {name: rival.rate for name, rival in rivals.items()}
        rates = alternate(contestants | {EVENTS: lambda: _event_rate(bench, of_events, log)}, bench.repeats)
    bench.top_rate = float(np.median(rates[OURS]))
    few = simulate(bench.rows(1_000_000))
    with loaded_topic(bench, few.messages()) as topic:
        _, peak = catch_up(bench, on_topic(bench, topic.name, few.config()), [bench.core])
    return [
        Finding(OURS, rates[OURS], RATE),
        *(
            Finding(n, rates[n], RATE, ("≥", own), ratio_of(rates[OURS], rates[n]))
            for n, own in TARGETS.items()
        ),
        Finding(EVENTS, rates[EVENTS], RATE, ("≥", 3), ratio_of(rates[EVENTS], rates[LOOP])),
        Finding(f"Peak memory, {len(few):,} rows", [peak], "MB", ("<", 500)),
        Finding(f"Peak memory, {len(rows):,} rows", ours.peaks, "MB", ("<", 500)),
    ]


def _event_rate(bench: Bench, topic: Topic, log: pl.DataFrame) -> float:
    """From the first message until the results are published and the process has ended."""
    config = on_topic(bench, topic.name, events.CONFIG)
    marks, _ = catch_up(bench, config, [bench.core])
    seconds = time.monotonic() - max(at for at, count in marks if not count)
    events.check(published(bench, config), log)
    return topic.messages / seconds / 1000


def harder_inputs(bench: Bench) -> list[Finding]:
    """Harder inputs through Kafka; the ratio is over clean rows"""
    count, half = bench.rows(4_000_000), ("≥", 0.5)
    cases = {
        "Clean rows": (simulate(count), FULL_BATCHES, None),
        "1% bad messages": (simulate(count, bad_share=0.01), FULL_BATCHES, half),
        "Numbers sent as strings": (simulate(count, quoted=True), FULL_BATCHES, half),
        "zstd": (simulate(count), FULL_BATCHES | {"compression.type": "zstd"}, half),
        "200 experiments": (simulate(count, experiments=200), FULL_BATCHES, half),
        "Batches of one record": (simulate(count // 8), SINGLE_RECORDS, None),
    }
    with ExitStack() as stack:
        topics = {
            n: stack.enter_context(loaded_topic(bench, own.messages(), how))
            for n, (own, how, _) in cases.items()
        }
        contestants = {name: Contestant(bench, topics[name], own) for name, (own, *_) in cases.items()}
        clean, few = cases["Clean rows"][0], simulate(count // 8)
        contestants["Two workers on two cores, shared with the broker"] = Contestant(
            bench, topics["Clean rows"], clean, [bench.core, bench.second_core]
        )
        short = stack.enter_context(loaded_topic(bench, few.messages()))
        contestants["fast_path = false"] = Contestant(bench, short, few, fast_path=False)
        rates = alternate(contestants, bench.repeats)
    return [
        Finding(
            name, own, RATE, cases[name][2] if name in cases else None, ratio_of(own, rates["Clean rows"])
        )
        for name, own in rates.items()
    ]
