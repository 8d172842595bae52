"""What records that change and attributes cost, beside the same messages read as plain events."""

import time
from collections.abc import Iterator
from functools import partial

import numpy as np
import polars as pl

from benchmarks.speed.bench import Bench
from benchmarks.speed.events import DAY_MS, ORIGIN_MS
from benchmarks.speed.findings import RATE, BenchmarkError, Finding, alternate, ratio_of
from benchmarks.speed.observations import CHUNK_ROWS, named
from benchmarks.speed.service import event_rate, on_topic, published
from benchmarks.speed.topics import Topic, loaded_topic
from cuped_stream import Config, Monitor
from cuped_stream.plan import Plan
from cuped_stream.reading.messages.decoder import text_decoder

PLAIN, CHANGES, ATTRIBUTE = "As plain events", "With changes", "With changes and an attribute"
TRICKLE = 1000
# As wide as Debezium's own, which tests/samples/debezium holds.
_ROW = '{{"id":{},"customer_id":{},"created_at":"{}","total":"{}","status":"{}","plan":"{}"}}'
_CHANGE = (
    '{{"before":{},"after":{},"source":{{"version":"3.6.1.Final","connector":"postgresql","name":"shop",'
    '"ts_ms":{},"snapshot":"false","db":"shop","sequence":"[null,\\"22311328\\"]","schema":"public",'
    '"table":"orders","txId":728,"lsn":{},"xmin":null}},"transaction":null,"op":"{}","ts_ms":1798150213376}}'
)


def config_of(case: str, topic: str) -> dict:
    fields = {
        "unit": ["user", "after.customer_id", "before.customer_id"],
        "time": ["time", "after.created_at", "before.created_at"],
        "event": ["event", "source.table"],
    }
    revenue = {
        "event": "orders",
        "aggregate": "sum",
        "field": "after.total",
        "where": {"after.status": "paid"},
    }
    config = {
        "input": {"kind": "events", "exposure": "exposed", "arm": "arm", "event_id": "after.id", **fields},
        "metrics": {"revenue": {"value": revenue, "window": "14d", "pre_period": "14d"}},
        "experiments": {"checkout": {"control": "a"}},
    }
    if case != PLAIN:
        changes = {"key": ["after.id", "before.id"], "time": "source.ts_ms", "version": "source.lsn"}
        config["sources"] = {"orders": {"topics": [topic], "changes": changes | {"deleted": {"op": "d"}}}}
    if case == ATTRIBUTE:
        plan = {"event": "orders", "aggregate": "last", "field": "after.plan", "within": "14d"}
        config["attributes"] = {"plan": plan}
        config["experiments"]["checkout"]["segments"] = ["plan"]
    return config


def simulate(count: int) -> pl.DataFrame:
    """A tenth are exposures. An order has two versions on average, and a few are deleted."""
    random, units = np.random.default_rng(0), count // 10
    order = random.integers(count // 2, size=count)
    unit = np.concatenate([np.arange(units), order[units:] % units])
    created = ORIGIN_MS + (order * 7919 % (42 * 24) - 14 * 24) * (DAY_MS // 24)
    created[:units] = ORIGIN_MS + random.integers(14 * DAY_MS, size=units)
    table = {
        "order": order,
        "unit": unit,
        "created": created,
        "changed": created + random.integers(3 * DAY_MS, size=count),
        "op": named(np.where(np.arange(count) < units, 0, 1 + (random.random(count) < 0.03)), ["", "u", "d"]),
        "status": named(random.random(count) < 0.2, ["paid", "cancelled"]),
        "plan": named(unit % 3, ["free", "pro", "team"]),
        "arm": named(unit // 3 % 2, ["a", "b"]),
        "total": random.lognormal(3, 0.8, count).round(2),
    }
    return pl.DataFrame(table).sort("changed").with_row_index("lsn")


def messages(log: pl.DataFrame) -> Iterator[pl.Series]:
    created = pl.from_epoch("created", "ms").dt.strftime("%Y-%m-%dT%H:%M:%S%.6fZ")
    row = pl.format(_ROW, "order", "unit", created, "total", "status", "plan")
    after = pl.when(pl.col("op") == "d").then(pl.lit("null")).otherwise(row)
    exposure = pl.format('{{"event":"exposed","user":{},"time":"{}","arm":"{}"}}', "unit", created, "arm")
    change = pl.format(_CHANGE, row, after, "changed", "lsn", "op")
    text = pl.when(pl.col("op") == "").then(exposure).otherwise(change)
    return (chunk.select(text).to_series() for chunk in log.iter_slices(CHUNK_ROWS))


def measure(bench: Bench) -> list[Finding]:
    """Debezium's orders, catching up and in a trickle; the ratio is over plain events"""
    log, cases = simulate(bench.rows(2_000_000)), (PLAIN, CHANGES, ATTRIBUTE)
    with loaded_topic(bench, messages(log)) as topic:
        rates = alternate({case: partial(_rate, bench, case, topic) for case in cases}, bench.repeats)
    rounds = {case: _rounds(case, log, bench.repeats) for case in cases}
    return [
        *(
            Finding(case, rates[case], RATE, ("≥", 0.5), ratio_of(rates[case], rates[PLAIN]))
            for case in cases
        ),
        *(Finding(f"{case}: a round of {TRICKLE:,}", rounds[case], "s", ("<", 1)) for case in cases),
    ]


def _rate(bench: Bench, case: str, topic: Topic) -> float:
    config = on_topic(bench, topic.name, config_of(case, topic.name))
    rate = event_rate(bench, config, topic)
    (health,) = (record for record in published(bench, config) if record["type"] == "health")
    if sum(health["units"].values()) != topic.messages // 10 or health["rejected"]:
        raise BenchmarkError(f"{case} did not count every unit")
    return rate


def _rounds(case: str, log: pl.DataFrame, repeats: int) -> list[float]:
    """The seconds from a few more messages to new results, once all the others have been folded."""
    config, source = Config.from_dict(config_of(case, "orders")), None if case == PLAIN else "orders"
    monitor, decoder = Monitor(config), text_decoder(Plan(config).for_source(source).fields)

    def fold(part: pl.DataFrame) -> float:
        started = time.process_time()
        for chunk in messages(part):
            monitor.update(decoder.decode(chunk.cast(pl.Binary).to_arrow().cast("binary")), source=source)
        monitor.results()
        return time.process_time() - started

    fold(log.head(-TRICKLE * repeats))
    return [fold(part) for part in log.tail(TRICKLE * repeats).iter_slices(TRICKLE)]
