"""The way in for all input partitions: decoding, the worker's counts, and the rejected topic."""

import base64
import logging
from collections import Counter
from dataclasses import replace

import msgspec
import numpy as np

from cuped_stream import clock
from cuped_stream.monitor.board import Vitals
from cuped_stream.monitor.screening import UNKNOWN, Intake, Rules
from cuped_stream.reading.batch import Batch
from cuped_stream.reading.messages import MessageDecoder
from cuped_stream.reading.slices import from_numpy
from cuped_stream.reading.stencils import StencilDecoder
from cuped_stream.reasons import REJECTIONS
from cuped_stream.service.cluster import OwnTopics
from cuped_stream.service.fetching import Fetched
from cuped_stream.service.scope import Scope
from cuped_stream.service.sender import Sender
from cuped_stream.service.state.checkpoint import ShardId

log = logging.getLogger(__name__)
# In base64 this still fits one message.
_VALUE_BYTES_KEPT = 600_000


class Rejected(msgspec.Struct, kw_only=True, gc=False, tag="rejected", tag_field="type"):
    schema: int = 1
    time: str
    reason: str
    experiment: str | None
    topic: str
    partition: int
    offset: int
    value_base64: str
    truncated: bool


class Entrance:
    def __init__(self, scope: Scope, sender: Sender, vitals: Vitals) -> None:
        plan = scope.plan
        self.rules = Rules(plan, scope.since)
        self._sender, self._vitals = sender, vitals
        self._topic = OwnTopics.of(plan.config.kafka).rejected
        self._decoder = (
            StencilDecoder(plan.fields) if plan.config.kafka.fast_path else MessageDecoder(plan.fields.paths)
        )

    def decode(self, stretch: Fetched) -> Batch:
        batch = self._decoder.decode(stretch.values)
        oversized = (
            dict.fromkeys(range(batch.size), "too_large") if stretch.is_oversized else batch.unreadable
        )
        return replace(batch, arrivals=stretch.arrivals, unreadable=oversized)

    def account(self, shard: ShardId, stretch: Fetched, intake: Intake, *, is_replay: bool) -> None:
        self._vitals.messages += len(stretch.offsets)
        self._vitals.rows += intake.used
        # A row that names no experiment was rejected when it was first read.
        rejections = [own for own in intake.rejections if not (is_replay and own.experiment == UNKNOWN)]
        if not rejections:
            return
        rows, now = np.array([own.row for own in rejections]), clock.rfc3339(clock.now())
        values = stretch.values.take(from_numpy(rows)).to_pylist()
        counts = Counter(self._vitals.rejected)
        for (_, reason, index), offset, value in zip(
            rejections, stretch.offsets[rows].tolist(), values, strict=True
        ):
            if not counts[reason]:
                advice = f"{REJECTIONS[reason]}. It and any like it go to topic {self._topic!r}"
                log.warning("Rejected offset %d of %s (%s): %s.", offset, shard.title, reason, advice)
            counts[reason] += 1
            record = Rejected(
                time=now,
                reason=reason,
                experiment=None if index == UNKNOWN else self.rules.plan.experiments[index].name,
                topic=shard.topic,
                partition=shard.partition,
                offset=offset,
                value_base64=base64.b64encode((value or b"")[:_VALUE_BYTES_KEPT]).decode(),
                truncated=stretch.is_oversized or len(value or b"") > _VALUE_BYTES_KEPT,
            )
            key = msgspec.json.encode((shard.topic, shard.partition, offset))
            self._sender.send(self._topic, 0, key, msgspec.json.encode(record))
        self._vitals.rejected = counts
