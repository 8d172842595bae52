"""What each of the decoders' shortcuts gains: the same messages are read with it on and with it off."""

import time
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import NamedTuple
from unittest.mock import patch

import pyarrow as pa

from benchmarks.speed import observations
from benchmarks.speed.answers import check_records
from benchmarks.speed.bench import Bench
from benchmarks.speed.findings import RATE, Finding, alternate, ratio_of
from benchmarks.speed.trackers import encodings, stream
from cuped_stream import Config
from cuped_stream.folding.aggregator import Aggregator
from cuped_stream.plan import Plan
from cuped_stream.reading.messages.decoder import MessageDecoder
from cuped_stream.reading.messages.schemas import avro, protobuf
from cuped_stream.reading.messages.stencils import bare
from cuped_stream.reading.messages.wire_format import WireSettings
from cuped_stream.results.reporting import report
from tests.support.reference import as_dicts

BATCH_ROWS = 20_000


class Input(NamedTuple):
    config: dict
    batches: list[pa.Array]
    check: Callable[[list[dict]], None]


def _rows(bench: Bench) -> Input:
    rows = observations.simulate(bench.rows(1_000_000))
    batches = [chunk.to_arrow().cast(pa.binary()) for chunk in rows.messages(BATCH_ROWS)]
    return Input(
        rows.config(), batches, lambda records: check_records(records, rows.good, observations.METRICS)
    )


def _events(encoding: encodings.Encoding, bench: Bench) -> Input:
    events = stream.simulate(bench.rows(100_000))
    path = bench.scratch / bench.unique("schema")
    path.write_text(encoding.schema())
    config = events.config() | {"registry": {"schema_file": {"1": str(path)}}}
    return Input(config, list(events.messages(encoding, BATCH_ROWS)), events.check)


# For each, its input, and the function that switches it off by returning None.
SHORTCUTS = {
    "Short decimals": (_rows, bare, "short_decimals"),
    "Protobuf's prefilter": (partial(_events, encodings.PROTOBUF), protobuf._Protobuf, "unused"),
    "Avro's walk": (partial(_events, encodings.AVRO), avro, "walk"),
    "Avro's prefilter": (partial(_events, encodings.DECIMAL_AVRO), avro.Avro, "unused"),
}


def measure(bench: Bench) -> list[Finding]:
    """The decoders' shortcuts, in CPU time; the ratio is the rate with one over the rate without it"""
    findings = []
    for name, (make_input, owner, function) in SHORTCUTS.items():
        switches = {"on": nullcontext(), "off": patch.object(owner, function, lambda *_: None)}
        messages = make_input(bench)
        runs = {state: partial(_rates, messages, switch) for state, switch in switches.items()}
        rounds = alternate(runs, bench.repeats)
        for work in ("decoding", "decoding and folding"):
            on, off = ([rates[work] for rates in rounds[state]] for state in ("on", "off"))
            findings.append(Finding(f"{name}: {work}", on, RATE, ratio=ratio_of(on, off)))
    return findings


def _rates(messages: Input, switch) -> dict[str, float]:
    plan = Plan(Config.from_dict(messages.config))
    decoder = MessageDecoder(replace(WireSettings.of(plan.config), marks=plan.marks), plan.fields)
    aggregator = Aggregator(plan)
    with switch:
        decoder.decode(messages.batches[0])  # a decoder learns from its first batch which way to take
        decoding, started = 0.0, time.process_time()
        for array in messages.batches:
            before = time.process_time()
            batch = decoder.decode(array)
            decoding += time.process_time() - before
            aggregator.fold(batch)
        tally = aggregator.tally()
        whole = time.process_time() - started
    messages.check(as_dicts(report(plan, tally).values()))
    thousands = sum(map(len, messages.batches)) / 1000
    return {"decoding": thousands / decoding, "decoding and folding": thousands / whole}
