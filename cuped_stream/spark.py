"""Folding a Spark DataFrame on its executors. It needs the `spark` extra there and on the driver."""

import secrets
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial, reduce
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


def snapshot(
    frame: Any,
    config: Config,
    shard: str = "spark",
    *,
    revision: int | None = None,
    source: str | None = None,
) -> Snapshot:
    """The frame's rows, or raw events, as one shard.

    `source` names the config's source that the frame is from. For several, pass a dict of frames by their
    sources' names in place of the frame, with None for the one that [input] reads.
    Events are shuffled by unit into `spark.sql.shuffle.partitions` parts, each of which must fit an executor.
    """
    check_shard_name(shard, revision)
    # The executors need no password, so all of [kafka] but `keep` is left behind.
    kafka = Kafka(keep=config.kafka.keep) if config.kafka.keep else Kafka()
    config = config.model_copy(update={"kafka": kafka})
    config._require_experiments()
    plan = Plan(config)
    if isinstance(frame, Mapping) and (source is not None or not frame):
        raise InputError("Pass one frame and its source, or a dict with a frame for each source.")
    frames: Mapping[str | None, Any] = frame if isinstance(frame, Mapping) else {source: frame}
    session = next(iter(frames.values())).sparkSession
    buckets = int(session.conf.get("spark.sql.shuffle.partitions")) if plan.is_events else 1
    parts = [_first_stage(frame, plan.for_source(name), buckets) for name, frame in frames.items()]
    folded = (
        reduce(lambda some, more: some.union(more), parts)
        .repartition(buckets, "bucket")
        .mapInArrow(partial(_fold_parts, config, buckets), _SCHEMA)
    )
    return Snapshot._of(plan, Tally.sum(_unpack(row.data) for row in folded.collect()), shard, revision)


def _first_stage(frame: Any, plan: Plan, buckets: int) -> Any:
    columns = ("`" + name.replace("`", "``") + "`" for name in _wanted_columns(frame.columns, plan))
    return frame.select(*columns).mapInArrow(
        partial(_fold_rows, plan.config, plan.source_name, buckets), _SCHEMA
    )


def _wanted_columns(columns: list[str], plan: Plan) -> list[str]:
    """The columns that hold the plan's fields, whole or nested."""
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
    config: Config, source: str | None, buckets: int, tables: Iterable["pa.RecordBatch"]
) -> Iterator["pa.RecordBatch"]:
    """The first stage. Final rows become a tally, and raw events become facts for their units' buckets."""
    plan = Plan(config)
    aggregator, tally = Aggregator(plan), Tally()
    streams = aggregator.ledger.streams if aggregator.ledger else None
    watermark = Watermark()
    for table in tables:
        batch = replace(from_arrow(table, plan.for_source(source).fields.paths), source=source)
        if streams is None:
            aggregator.fold(batch)
            continue
        extraction = extract_facts(
            tally, aggregator.rules, streams, batch, plan.experiment_of_accumulator, range(len(streams.all))
        )
        watermark = watermark.after(extraction.times)
        record = ShuffleRecord(("", "", 0), extraction.fact_batch, np.zeros(len(extraction.rows), np.int64))
        for bucket, rows in by_destination(extraction.fact_batch.facts, streams, buckets):
            yield _row(bucket, "facts", pack_shuffle_record(record.part(rows), streams))
    # Every part needs the watermark of all events. One with several buckets tells repeats by their token.
    token_and_watermark = msgspec.json.encode((secrets.token_hex(8), watermark))
    if streams is not None:
        yield from (_row(bucket, "watermark", token_and_watermark) for bucket in range(buckets))
    yield _tally_row(Tally.sum([tally, aggregator.tally()]))


def _fold_parts(
    config: Config, buckets: int, tables: Iterable["pa.RecordBatch"]
) -> Iterator["pa.RecordBatch"]:
    """The second stage. It folds the facts of some buckets, and adds the tallies that reached it."""
    # One for each bucket, since two may both hold a copy of an alias's events.
    aggregators: defaultdict[int, Aggregator] = defaultdict(partial(Aggregator, Plan(config)))
    tally = Tally()
    watermarks: dict[str, Watermark] = {}
    for row in (row for table in tables for row in table.to_pylist()):
        if row["kind"] == "watermark":
            token, watermark = msgspec.json.decode(row["data"], type=tuple[str, Watermark])
            watermarks[token] = watermark
        elif row["kind"] == "facts" and (ledger := aggregators[row["bucket"]].ledger):
            ledger.aliases.home = (row["bucket"], buckets)
            ledger.add(unpack_shuffle_record(row["data"], ledger.streams).fact_batch)
        else:
            tally.add(_unpack(row["data"]))
    for aggregator in aggregators.values():
        aggregator.watermark = Watermark.sum(watermarks.values())
        tally.add(aggregator.tally())
    yield _tally_row(tally)


def _row(bucket: int, kind: str, data: bytes) -> "pa.RecordBatch":
    return pa.record_batch({"bucket": pa.array([bucket], pa.int32()), "kind": [kind], "data": [data]})


def _tally_row(tally: Tally) -> "pa.RecordBatch":
    return _row(0, "tally", pack_shards([NamedShard("part", 0, {}, tally)]))


def _unpack(data: bytes) -> Tally:
    return unpack_shards(bytes(data))[0].tally
