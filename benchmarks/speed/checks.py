"""What the checks for ramps and dirty data cost: the time inside them, over all else up to the records."""

import time
from collections.abc import Iterable
from contextlib import ExitStack
from unittest.mock import patch

import polars as pl

from benchmarks.speed import events, observations
from benchmarks.speed.bench import Bench
from benchmarks.speed.findings import Finding
from cuped_stream import Config
from cuped_stream.folding import enrolment
from cuped_stream.folding.aggregator import Aggregator
from cuped_stream.kinds.means import kind as means
from cuped_stream.plan import Plan
from cuped_stream.plan.placeholders import Placeholders
from cuped_stream.reading.messages.decoder import text_decoder
from cuped_stream.results import health, reporting, warnings
from cuped_stream.results.alerts import uneven_loss
from cuped_stream.results.allocation import Allocation
from cuped_stream.state.timeline import Timelines
from cuped_stream.state.watermark import Watermark
from cuped_stream.stats import extremes

CHECKS = (
    (enrolment, "_record_times"),
    (means, "signed_largest_of_runs"),
    (extremes, "largest_of_both"),
    (Placeholders, "among"),
    (Watermark, "after"),
    (Timelines, "__getitem__"),
    (Allocation, "__init__"),
    (Allocation, "shifts"),
    (uneven_loss, "worst_loss"),
    (warnings, "worst_loss"),
    (means, "warning_on_dominance"),
    (health, "entries_of"),
)
BATCH_ROWS = 40_000


def measure(bench: Bench) -> list[Finding]:
    """The checks for ramps and dirty data, as a share of the time without them"""
    count = bench.rows(2_000_000)
    findings = []
    cases = {"Raw events": (events.CONFIG, list(events.messages(events.simulate(count), BATCH_ROWS)))}
    for name, experiments in (("Rows with a time", 1), ("The same in 200 experiments", 200)):
        rows = observations.simulate(count, experiments=experiments)
        table = rows.table.with_columns(time=1_767_225_600 + pl.int_range(count) * 14 * 86_400 // count)
        config = rows.config()
        config["input"]["time"] = "time"
        cases[name] = config, list(observations.Observations(table).messages(BATCH_ROWS))
    for name, (config, chunks) in cases.items():
        shares = [_share_of_checks(config, chunks) for _ in range(bench.repeats)]
        findings.append(Finding(name, shares, "%", ("<", 10)))
    return findings


def _share_of_checks(config: dict, chunks: Iterable[pl.Series]) -> float:
    aggregator = Aggregator(Plan(Config.from_dict(config)))
    inside = 0.0
    decoder = text_decoder(aggregator.plan.fields)
    batches = [chunk.cast(pl.Binary).to_arrow().cast("binary") for chunk in chunks]

    def timed(function):
        def run(*arguments, **options):
            nonlocal inside
            started = time.process_time()
            result = function(*arguments, **options)
            inside += time.process_time() - started
            return result

        return run

    with ExitStack() as stack:
        for owner, name in CHECKS:
            stack.enter_context(patch.object(owner, name, timed(getattr(owner, name))))
        started = reported = time.process_time()
        for batch in batches:
            aggregator.fold(decoder.decode(batch))
            if time.process_time() - reported >= 1 or batch is batches[-1]:
                reporting.report(aggregator.plan, aggregator.tally())
                reported = time.process_time()
        return 100 * inside / (time.process_time() - started - inside)
