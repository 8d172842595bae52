"""Folding a Spark DataFrame on its executors. It needs the `spark` extra there and on the driver."""

import secrets
from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa

from cuped_stream.api.snapshot import Snapshot
from cuped_stream.common.text import suggestion
from cuped_stream.config import Config
from cuped_stream.config.kafka import Kafka
from cuped_stream.errors import InputError
from cuped_stream.folding.aggregator import Aggregator
from cuped_stream.folding.events import extract_facts
from cuped_stream.ledger.shuffle_format import (
    ShuffleRecord,
    by_destination,
    pack_shuffle_record,
    unpack_shuffle_record,
)
from cuped_stream.plan import Plan
from cuped_stream.reading.tables import from_arrow
from cuped_stream.state.named_shards import NamedShard, check_shard_name, pack_shards, unpack_shards
from cuped_stream.state.tally import Tally
from cuped_stream.state.watermark import Watermark

__all__ = ["snapshot"]

_SCHEMA = "bucket int, kind string, data binary"


def snapshot(frame: Any, config: Config, shard: str = "spark", *, revision: int | None = None) -> Snapshot:
    """The frame's rows, or raw events, as one shard.

    Events are shuffled by unit into `spark.sql.shuffle.partitions` parts, each of which must fit an executor.
    """
    check_shard_name(shard, revision)
    config = config.model_copy(
        update={"kafka": Kafka(keep=config.kafka.keep) if config.kafka.keep else Kafka()}
    )  # the executors need no password
    config._require_experiments()
    plan = Plan(config)
    buckets = int(frame.sparkSession.conf.get("spark.sql.shuffle.partitions")) if plan.is_events else 1
    columns = ("`" + name.replace("`", "``") + "`" for name in _wanted_columns(frame.columns, plan))
    folded = (
        frame.select(*columns)
        .mapInArrow(partial(_fold_rows, config, buckets), _SCHEMA)
        .repartition(buckets, "bucket")
        .mapInArrow(partial(_fold_parts, config, buckets), _SCHEMA)
    )
    return Snapshot._of(plan, Tally.sum(_unpack(row.data) for row in folded.collect()), shard, revision)


def _wanted_columns(columns: list[str], plan: Plan) -> list[str]:
    holding = {
        path: [name for name in columns if f"{path}.".startswith(f"{name}.")] for path in plan.fields.paths
    }
    for path in plan.fields.lacking({path for path, names in holding.items() if names}):
        if path in plan.fields.required:
            raise InputError(
                f"The DataFrame has no column {path!r}.{suggestion(path, columns) or ' Add it.'}"
            )
    return sorted({name for names in holding.values() for name in names})


def _fold_rows(
    config: Config, buckets: int, tables: Iterable["pa.RecordBatch"]
) -> Iterator["pa.RecordBatch"]:
    aggregator, tally = Aggregator(Plan(config)), Tally()
    plan, streams = aggregator.plan, aggregator.ledger.streams if aggregator.ledger else None
    clock = Watermark()
    for batch in (from_arrow(table, plan.fields.paths) for table in tables):
        if streams is None:
            aggregator.fold(batch)
            continue
        found = extract_facts(
            tally, aggregator.rules, streams, batch, plan.experiment_of_accumulator, range(len(streams.all))
        )
        clock = clock.after(found.times)
        record = ShuffleRecord(("", "", 0), found.fact_batch, np.zeros(len(found.rows), np.int64))
        for bucket, rows in by_destination(found.fact_batch.facts, streams, buckets):
            yield _row(bucket, "facts", pack_shuffle_record(record.part(rows), streams))
    # Every part needs the clock of all events. A part with several buckets tells repeats by their token.
    token_and_clock = msgspec.json.encode((secrets.token_hex(8), clock))
    yield from (_row(bucket, "clock", token_and_clock) for bucket in range(buckets if streams else 0))
    yield _tally_row(Tally.sum([tally, aggregator.tally()]))


def _fold_parts(
    config: Config, buckets: int, tables: Iterable["pa.RecordBatch"]
) -> Iterator["pa.RecordBatch"]:
    # One for each bucket, since two may both hold a copy of an alias's events.
    aggregators: defaultdict[int, Aggregator] = defaultdict(partial(Aggregator, Plan(config)))
    tally, clocks = Tally(), dict[bytes, Watermark]()
    for row in (row for table in tables for row in table.to_pylist()):
        if row["kind"] == "clock":
            clocks[bytes(row["data"])] = msgspec.json.decode(row["data"], type=tuple[str, Watermark])[1]
        elif row["kind"] == "facts" and (ledger := aggregators[row["bucket"]].ledger):
            ledger.aliases.home = (row["bucket"], buckets)
            ledger.add(unpack_shuffle_record(row["data"], ledger.streams).fact_batch)
        else:
            tally.add(_unpack(row["data"]))
    for aggregator in aggregators.values():
        aggregator.clock = Watermark.sum(clocks.values())
        tally.add(aggregator.tally())
    yield _tally_row(tally)


def _row(bucket: int, kind: str, data: bytes) -> "pa.RecordBatch":
    return pa.record_batch({"bucket": pa.array([bucket], pa.int32()), "kind": [kind], "data": [data]})


def _tally_row(tally: Tally) -> "pa.RecordBatch":
    return _row(0, "tally", pack_shards([NamedShard("part", 0, {}, tally)]))


def _unpack(data: bytes) -> Tally:
    return unpack_shards(bytes(data))[0].tally
