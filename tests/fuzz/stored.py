"""Any content under a right checksum, as each stored format: it is refused in words, or it can be used."""

import hashlib
import io
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
import zstandard

from cuped_stream import Config, CupedError, Snapshot
from cuped_stream.folding.aggregator import Aggregator
from cuped_stream.folding.units import UnitAggregator
from cuped_stream.ledger import disk_format, shuffle_format
from cuped_stream.ledger.ledger import Ledger
from cuped_stream.plan import Plan
from cuped_stream.reading.tables import batches_of
from cuped_stream.results import history
from cuped_stream.results.reporting import report
from cuped_stream.service.coordination import checkpoint
from cuped_stream.state import envelope, named_shards

_CONFIG = Config.from_dict(
    {
        "input": {"kind": "events", "arm": "a", "unit": "u", "time": "t", "event": "e", "exposure": "x"},
        "metrics": {"m": {"value": {"event": "o", "aggregate": "count"}, "pre_period": "1d", "guardrail": 0}},
        "experiments": {"e": {"control": 0, "min_units": 2, "segments": ["s"], "target_lift": 0.1}},
    }
)
_AGGREGATOR = Aggregator(Plan(_CONFIG))
_ROWS = [{"e": event, "u": n % 6, "a": n % 2, "t": 1e9 + n, "s": "s"} for n, event in enumerate("xxxxxxooo")]
_AGGREGATOR.fold(next(batches_of(_ROWS, _AGGREGATOR.plan.fields.paths)))
_SHARD, _STREAMS = checkpoint.ShardId("topic", "id", 0, ""), _AGGREGATOR.ledger.streams


def _use_snapshot(data):
    Snapshot._from(named_shards.unpack_shards(data)).results(_CONFIG)


def _use_checkpoint(data):
    found = checkpoint.unpack_checkpoint(_SHARD, data)
    report(_AGGREGATOR.plan, checkpoint.Checkpoint.merged([found, found]).tally)


def _use_shuffle_record(data):
    ledger = Ledger(_STREAMS)
    ledger.add(shuffle_format.unpack_shuffle_record(data, _STREAMS).fact_batch)
    UnitAggregator(ledger).tally()


def _use_ledger(data):
    UnitAggregator(disk_format.read_ledger(io.BytesIO(data), _STREAMS, Path("absent"))[0]).tally()


def _samples():
    """For each format, how it is used and a sample of it."""
    plan, ledger, tally = _AGGREGATOR.plan, _AGGREGATOR.ledger, _AGGREGATOR.tally()
    shards = Snapshot._of(plan, tally, "s", 1)._shards.values()
    progress = dict.fromkeys(plan.experiment_of_accumulator, checkpoint.Progress("e", 0, 0, 9))
    facts = ledger.fact_store.runs[0].facts
    fact_batch = shuffle_format.FactBatch(
        facts, [stream.id for stream in _STREAMS.all], list(ledger.catalog.codes)
    )
    record = shuffle_format.ShuffleRecord(_SHARD[:3], fact_batch, facts.time)
    ledger_file = io.BytesIO()
    disk_format.write_ledger(ledger_file, ledger, disk_format.LedgerPosition(1, [], None))
    point = history.Point("p", "b", "a", "split", "", 1, 0, (0, 1), None)
    return [
        (_use_snapshot, named_shards.pack_shards(shards)),
        (_use_checkpoint, checkpoint.pack_checkpoint(_SHARD, checkpoint.Checkpoint(progress, tally))),
        (_use_shuffle_record, shuffle_format.pack_shuffle_record(record, _STREAMS)),
        (_use_ledger, ledger_file.getvalue()),
        (history.unpack_points, history.pack_points([point])),
    ]


def _content_of(data):
    frame = data[envelope.PREFIX_BYTES : -hashlib.sha256().digest_size]
    return zstandard.ZstdDecompressor().decompressobj().decompress(frame)


_SAMPLES = _samples()
# The first byte picks the format, and the rest is what its frame holds.
SEEDS = [bytes([index]) + _content_of(data) for index, (_, data) in enumerate(_SAMPLES)]
_SNAPSHOT_SEED, _, _, _LEDGER_SEED, _ = SEEDS
_MEANS = next(iter(_AGGREGATOR.tally().tables.values())).cells.mean
_HUGE_MEANS = np.where(_MEANS[1, 0] == _MEANS, 1e308, _MEANS)
SEEDS += [
    _LEDGER_SEED.replace(b'"names":["0","1"', b'"names":["0","0"'),
    _SNAPSHOT_SEED.replace(_MEANS.tobytes(), _HUGE_MEANS.tobytes()),
]


def check(data):
    use, sample = _SAMPLES[data[0] % len(_SAMPLES) if data else 0]
    body = sample[: envelope.PREFIX_BYTES] + zstandard.compress(data[1:])
    for candidate in (data, body + hashlib.sha256(body).digest()):
        with suppress(CupedError), warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            use(candidate)
