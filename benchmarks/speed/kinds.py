"""What each kind of metric costs, beside a plain sum on the same events."""

import time
from collections.abc import Iterator
from functools import partial

import numpy as np
import polars as pl

from benchmarks.speed.bench import Bench
from benchmarks.speed.events import CONFIG, DAY_MS, ORIGIN_MS
from benchmarks.speed.findings import RATE, BenchmarkError, Finding, alternate, ratio_of
from benchmarks.speed.observations import ARMS, CHUNK_ROWS, named
from benchmarks.speed.service import event_rate, on_topic, published
from benchmarks.speed.topics import Topic, loaded_topic
from cuped_stream import Config
from cuped_stream.config.kafka import Kafka
from cuped_stream.folding.aggregator import Aggregator
from cuped_stream.ledger.facts import FACT_BYTES
from cuped_stream.plan import Plan
from cuped_stream.reading.messages.decoder import text_decoder
from cuped_stream.results.reporting import report
from cuped_stream.state.named_shards import NamedShard, pack_shards

PAGES = ["Page Viewed", "Cart Viewed"]
SUM = {"event": PAGES, "aggregate": "sum", "field": "properties.ms"}
PERIODS = {"window": "14d", "pre_period": "14d"}
PLAIN, TWO_IDS = "A sum", "Two ids"
TESTS = {"properties.path": {"starts_with": "/shop", "not": "/shop/0"}, "properties.ms": {"gt": 50}}
KINDS = {
    PLAIN: {"value": SUM, **PERIODS},
    "Filters on text and a number": {"value": SUM | {"where": TESTS}, **PERIODS},
    "distinct": {"value": SUM | {"aggregate": "distinct", "field": "properties.path"}, **PERIODS},
    "days": {"value": {"event": PAGES, "aggregate": "days"}, **PERIODS},
    "max": {"value": SUM | {"aggregate": "max"}, **PERIODS},
    "A funnel": {"value": {"funnel": PAGES}, **PERIODS},
    "A percentile cap": {"value": SUM, "cap": "99%", **PERIODS},
    "A quantile": {"value": SUM | {"aggregate": "each"}, "quantile": 0.95, "window": "14d"},
    TWO_IDS: {"value": SUM, **PERIODS},
}
SERVER_SHARE = 0.05


def config_of(*kinds: str) -> dict:
    source = CONFIG["input"] | {"unit": "anonymousId"} | ({"alias": "userId"} if TWO_IDS in kinds else {})
    return CONFIG | {"input": source, "metrics": {kind: KINDS[kind] for kind in kinds}}


def simulate(count: int, seed: int = 0) -> pl.DataFrame:
    """Visits of four pages or so. A third of the visitors are logged in, and their events carry both ids."""
    random, units = np.random.default_rng(seed), count // 10
    exposed = ORIGIN_MS + random.integers(14 * DAY_MS, size=units)
    visitors = (random.random(count // 4) ** 2 * units).astype(int)
    begun = exposed[visitors] + random.integers(-14 * DAY_MS, 14 * DAY_MS, len(visitors))
    visits = random.integers(len(visitors), size=count - units)
    unit = np.concatenate([np.arange(units), visitors[visits]])
    event = np.concatenate([np.full(units, 2), random.random(len(visits)) < 0.2])
    table = {
        "unit": unit,
        "time": np.concatenate([exposed, begun[visits] + random.integers(600_000, size=len(visits))]),
        "event": named(event, [*PAGES, "Experiment Viewed"]),
        "arm": named(unit // 3 % len(ARMS), list(ARMS)),
        "ms": random.lognormal(6, 0.8, count).round(),
        "page": random.zipf(1.3, count) % 50_000,
        "is_logged_in": unit % 3 == 0,
        "is_from_server": (unit % 3 == 0) & (event < 2) & (random.random(count) < 3 * SERVER_SHARE),
    }
    return pl.DataFrame(table).sort("time").with_row_index("id", seed * count)


def messages(log: pl.DataFrame) -> Iterator[pl.Series]:
    """In Segment's shape."""
    exposure = pl.format('"experiment_id":"checkout","variation_name":"{}"', "arm")
    page = pl.format('"path":"/shop/{}","ms":{}', "page", "ms")
    null = pl.lit("null")
    text = pl.format(
        '{{"event":"{}","anonymousId":{},"userId":{},"messageId":"m{}","timestamp":"{}","properties":{{{}}}}}',
        "event",
        pl.when("is_from_server").then(null).otherwise(pl.format('"a{}"', "unit")),
        pl.when("is_logged_in").then(pl.format('"u{}"', "unit")).otherwise(null),
        "id",
        pl.from_epoch("time", "ms").dt.strftime("%Y-%m-%dT%H:%M:%S%.3fZ"),
        pl.when(pl.col("event") == "Experiment Viewed").then(exposure).otherwise(page),
    )
    return (chunk.select(text).to_series() for chunk in log.iter_slices(CHUNK_ROWS))


def measure(bench: Bench) -> list[Finding]:
    """Kinds of metric through one worker; the ratio is over a sum"""
    log = simulate(bench.rows(3_000_000))
    kinds = [kind for kind in KINDS if kind == PLAIN or kind in bench.chosen(KINDS)]
    browsers = log.with_columns(is_from_server=False)
    with loaded_topic(bench, messages(browsers)) as plain, loaded_topic(bench, messages(log)) as mixed:
        topics = {kind: mixed if kind == TWO_IDS else plain for kind in kinds}
        rates = alternate({kind: partial(_rate, bench, kind, topics[kind]) for kind in kinds}, bench.repeats)
    findings = [
        Finding(kind, samples, RATE, ("≥", 0.5), ratio_of(samples, rates[PLAIN]))
        for kind, samples in rates.items()
    ]
    for kind in kinds:
        findings += _sizes(kind, log if kind == TWO_IDS else browsers)
    return findings


def _rate(bench: Bench, kind: str, topic: Topic) -> float:
    config = on_topic(bench, topic.name, config_of(kind))
    rate = event_rate(bench, config, topic)
    (health,) = (record for record in published(bench, config) if record["type"] == "health")
    if sum(health["units"].values()) != topic.messages // 10 or health["rejected"]:
        raise BenchmarkError(f"{kind} did not count every unit")
    return rate


def _fold(aggregator: Aggregator, log: pl.DataFrame) -> None:
    decoder = text_decoder(aggregator.plan.fields)
    for chunk in messages(log):
        aggregator.fold(decoder.decode(chunk.cast(pl.Binary).to_arrow().cast("binary")))


def _sizes(kind: str, log: pl.DataFrame) -> Iterator[Finding]:
    log = log.filter(pl.col("unit") % 11 == 0)
    aggregator = Aggregator(Plan(Config.from_dict(config_of(kind))))
    _fold(aggregator, log)
    shard = NamedShard("s", 0, {}, aggregator.tally())
    ledger = aggregator.ledger
    # One ledger stands for all, which each hold the events that have only an alias.
    copies = log["is_from_server"].sum() * (Kafka().shuffle_partitions - 1)
    (table,) = ledger.tables.values()
    yield Finding(
        f"{kind}: facts", [(len(ledger.fact_store) + copies) * FACT_BYTES / len(log)], "bytes an event"
    )
    yield Finding(f"{kind}: rows", [table.nbytes / table.slot_count], "bytes a unit")
    yield Finding(f"{kind}: a snapshot", [len(pack_shards([shard])) / 1000], "kB")


def busy_unit(bench: Bench) -> list[Finding]:
    """A round of 10,000 events and new results, when one of their units already has a million"""
    count = bench.rows(1_000_000)
    findings = []
    others = simulate(count // 5)
    busy = simulate(count, seed=1).filter(pl.col("event") != "Experiment Viewed")
    busy = pl.concat([busy, busy.head(count - len(busy)).with_columns(pl.col("id") + count)])
    busy = busy.with_columns(unit=pl.lit(0, pl.Int64), is_logged_in=True)
    for kind in bench.chosen(KINDS):
        aggregator = Aggregator(Plan(Config.from_dict(config_of(kind))))
        others_log, busy_log = (
            log if kind == TWO_IDS else log.with_columns(is_from_server=False) for log in (others, busy)
        )
        _fold(aggregator, pl.concat([others_log, busy_log]))
        seconds = []
        # The first round only warms up.
        for step in range(bench.repeats + 1):
            started = time.process_time()
            sample = others_log.sample(min(9990, len(others)), seed=step)
            _fold(aggregator, pl.concat([sample, busy_log.head(10)]))
            report(aggregator.plan, aggregator.tally())
            seconds.append(time.process_time() - started)
        findings.append(Finding(kind, seconds[1:], "s", ("<", 1)))
    return findings
