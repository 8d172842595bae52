"""Any content under a right checksum, as each stored format: it is refused in words, or it can be used."""

import hashlib
import io
import warnings
from contextlib import suppress

import numpy as np
import zstandard

from cuped_stream import Config, CupedError, Snapshot, container
from cuped_stream.monitor import history, snapshot
from cuped_stream.monitor.folder import Folder
from cuped_stream.monitor.refolding import Refolder
from cuped_stream.monitor.reporting import report
from cuped_stream.plan import Plan
from cuped_stream.reading.tables import batches_of
from cuped_stream.service.state import checkpoint
from cuped_stream.units import stored
from cuped_stream.units.ledger import Ledger

_CONFIG = Config.from_dict(
    {
        "input": {"kind": "events", "arm": "a", "unit": "u", "time": "t", "event": "e", "exposure": "x"},
        "metrics": {"m": {"value": {"event": "o", "aggregate": "count"}, "pre_period": "1d", "guardrail": 0}},
        "experiments": {"e": {"control": 0, "min_units": 2, "segments": ["s"], "target_lift": 0.1}},
    }
)
_FOLDER = Folder(Plan(_CONFIG))
_ROWS = [{"e": "xo"[n > 5], "u": n % 6, "a": n % 2, "t": 1e9 + n, "s": "s"} for n in range(9)]
_FOLDER.fold(next(batches_of(_ROWS, _FOLDER.plan.fields.paths)))
_SHARD, _STREAMS = checkpoint.ShardId("topic", "id", 0, ""), _FOLDER.ledger.streams


def _use_snapshot(data):
    Snapshot._from(snapshot.unpack_shards(data)).results(_CONFIG)


def _use_checkpoint(data):
    found = checkpoint.unpack_checkpoint(_SHARD, data)
    report(_FOLDER.plan, checkpoint.Checkpoint.furthest([found, found]).tally)


def _use_parcel(data):
    ledger = Ledger(_STREAMS)
    ledger.add(stored.unpack_parcel(data, _STREAMS).shipment)
    Refolder(ledger).tally()


def _use_ledger(data):
    Refolder(stored.read_ledger(io.BytesIO(data), _STREAMS)[0]).tally()


def _samples():
    tally, facts, copy = _FOLDER.tally(), _FOLDER.ledger.store.runs[0], io.BytesIO()
    progress = dict.fromkeys(_FOLDER.plan.experiment_of_piece, checkpoint.Progress("e", 0, 0, 9))
    shipment = stored.Shipment(facts, [own.id for own in _STREAMS.all], list(_FOLDER.ledger.codes))
    stored.write_ledger(copy, _FOLDER.ledger, stored.LedgerPosition(1, [], None))
    return [
        (_use_snapshot, snapshot.pack_shards(Snapshot._of(_FOLDER.plan, tally, "s", 1)._shards.values())),
        (_use_checkpoint, checkpoint.pack_checkpoint(_SHARD, checkpoint.Checkpoint(progress, tally))),
        (_use_parcel, stored.pack_parcel(stored.Parcel(_SHARD[:3], shipment, facts.time), _STREAMS)),
        (_use_ledger, copy.getvalue()),
        (
            history.unpack_points,
            history.pack_points([history.Point("p", "b", "a", "split", "", 1, 0, (0, 1), None)]),
        ),
    ]


_SAMPLES = _samples()
# The first byte picks the format, and the rest is what its frame holds.
SEEDS = [
    bytes([index])
    + zstandard.ZstdDecompressor().decompressobj().decompress(data[container.PREFIX_BYTES : -32])
    for index, (_, data) in enumerate(_SAMPLES)
]
SEEDS.append(SEEDS[3].replace(b'"names":["0","1"', b'"names":["0","0"'))
_MEANS = next(iter(_FOLDER.tally().tables.values())).cells.mean
SEEDS.append(SEEDS[0].replace(_MEANS.tobytes(), np.where(_MEANS[1, 0] == _MEANS, 1e308, _MEANS).tobytes()))


def check(data):
    use, sample = _SAMPLES[data[0] % len(_SAMPLES) if data else 0]
    body = sample[: container.PREFIX_BYTES] + zstandard.compress(data[1:])
    for candidate in (data, body + hashlib.sha256(body).digest()):
        with suppress(CupedError), warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            use(candidate)
