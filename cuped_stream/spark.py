"""Folding a Spark DataFrame on its executors. It needs the `spark` extra there and on the driver."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from cuped_stream.config import Config
from cuped_stream.config.sections import Kafka
from cuped_stream.errors import InputError
from cuped_stream.monitor.events import extract_facts
from cuped_stream.monitor.folder import Folder
from cuped_stream.monitor.snapshot import NamedShard, Snapshot, check_shard_name, pack_shards, unpack_shards
from cuped_stream.monitor.tally import Tally
from cuped_stream.plan import Plan
from cuped_stream.reading.tables import from_arrow
from cuped_stream.text import suggestion
from cuped_stream.units.stored import Parcel, by_destination, pack_parcel, unpack_parcel

__all__ = ["snapshot"]

_SCHEMA = "bucket int, is_facts boolean, data binary"


def snapshot(frame: Any, config: Config, shard: str = "spark", *, revision: int | None = None) -> Snapshot:
    """The frame's rows, or raw events, as one shard.

    Events are shuffled by unit into `spark.sql.shuffle.partitions` parts, each of which must fit an executor.
    """
    check_shard_name(shard, revision)
    config = config.model_copy(update={"kafka": Kafka()})  # the executors need no password
    plan = Plan(config)
    buckets = int(frame.sparkSession.conf.get("spark.sql.shuffle.partitions")) if plan.is_events else 1
    columns = ("`" + name.replace("`", "``") + "`" for name in _wanted_columns(frame.columns, plan))
    folded = (
        frame.select(*columns)
        .mapInArrow(partial(_fold_rows, config, buckets), _SCHEMA)
        .repartition(buckets, "bucket")
        .mapInArrow(partial(_fold_parts, config), _SCHEMA)
    )
    return Snapshot._of(plan, Tally.sum(_unpack(row.data) for row in folded.collect()), shard, revision)


def _wanted_columns(columns: list[str], plan: Plan) -> list[str]:
    holding = {
        path: [name for name in columns if f"{path}.".startswith(f"{name}.")] for path in plan.fields.paths
    }
    for path in sorted(plan.fields.required):
        if not holding[path]:
            raise InputError(
                f"The DataFrame has no column {path!r}.{suggestion(path, columns) or ' Add it.'}"
            )
    return sorted({name for names in holding.values() for name in names})


def _fold_rows(
    config: Config, buckets: int, tables: Iterable["pa.RecordBatch"]
) -> Iterator["pa.RecordBatch"]:
    folder, tally = Folder(Plan(config)), Tally()
    plan, streams = folder.plan, folder.ledger.streams if folder.ledger else None
    for batch in (from_arrow(table, plan.fields.paths) for table in tables):
        if streams is None:
            folder.fold(batch)
            continue
        found = extract_facts(
            tally, folder.rules, streams, batch, plan.experiment_of_piece, range(len(streams.all))
        )
        parcel = Parcel(("", "", 0), found.shipment, np.zeros(len(found.rows), np.int64))
        for bucket, rows in by_destination(found.shipment.facts.unit, buckets):
            yield _row(bucket, True, pack_parcel(parcel.part(rows), streams))
    yield _tally_row(Tally.sum([tally, folder.tally()]))


def _fold_parts(config: Config, tables: Iterable["pa.RecordBatch"]) -> Iterator["pa.RecordBatch"]:
    folder, tally = Folder(Plan(config)), Tally()
    for row in (row for table in tables for row in table.to_pylist()):
        if row["is_facts"] and folder.ledger:
            folder.ledger.add(unpack_parcel(row["data"], folder.ledger.streams).shipment)
        else:
            tally.add(_unpack(row["data"]))
    yield _tally_row(Tally.sum([tally, folder.tally()]))


def _row(bucket: int, is_facts: bool, data: bytes) -> "pa.RecordBatch":
    return pa.record_batch({"bucket": pa.array([bucket], pa.int32()), "is_facts": [is_facts], "data": [data]})


def _tally_row(tally: Tally) -> "pa.RecordBatch":
    return _row(0, False, pack_shards([NamedShard("part", 0, {}, tally)]))


def _unpack(data: bytes) -> Tally:
    return unpack_shards(bytes(data))[0].tally
