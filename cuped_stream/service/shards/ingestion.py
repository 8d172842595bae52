"""What the partitions of one source share: decoding, the worker's counts, and the rejected topic."""

import base64
import logging
from collections import Counter
from dataclasses import replace

import msgspec
import numpy as np

from cuped_stream.common import clock
from cuped_stream.common.arrays import Ints
from cuped_stream.folding.reasons import REJECTIONS
from cuped_stream.folding.screening import UNKNOWN, FoldResult, Rules
from cuped_stream.reading.batch import Batch
from cuped_stream.reading.columns.slices import from_numpy
from cuped_stream.reading.columns.times import NO_TIME
from cuped_stream.reading.messages.decoder import MessageDecoder
from cuped_stream.reading.messages.wire_format import WireSettings
from cuped_stream.results.live_status import Vitals
from cuped_stream.service.coordination.checkpoint import ShardId
from cuped_stream.service.kafka.bulk import BulkQueue
from cuped_stream.service.kafka.fetched import Fetched
from cuped_stream.service.scope import Scope

log = logging.getLogger(__name__)
# In base64 this still fits one message.
_VALUE_BYTES_KEPT = 600_000
_FIRST_FEW = 1000


class Rejected(msgspec.Struct, kw_only=True, gc=False, tag="rejected", tag_field="type"):
    """The record of a message that could not count."""

    schema: int = 1
    time: str
    reason: str
    experiment: str | None
    topic: str
    partition: int
    offset: int
    value_base64: str
    truncated: bool


class Ingestion:
    """Decodes an input partition's messages, counts them, and sends the bad ones to the rejected topic."""

    def __init__(self, scope: Scope, source: str | None, rejected: BulkQueue, vitals: Vitals) -> None:
        plan = scope.plan.for_source(source)
        self.rules = Rules(plan, scope.since)
        self._rejected, self._vitals = rejected, vitals
        marks = plan.marks if plan.config.kafka.fast_path else None
        settings = replace(WireSettings.of(plan.config), is_patient=False, marks=marks)
        self._decoder = MessageDecoder(settings, plan.fields)

    def decode(self, messages: Fetched) -> Batch:
        batch = self._decoder.decode(messages.values)
        unreadable = batch.unreadable
        if messages.is_oversized:
            unreadable = dict.fromkeys(range(batch.size), "too_large")
        return replace(
            batch, arrivals=messages.arrivals, unreadable=unreadable, source=self.rules.plan.source_name
        )

    def first_times(self, messages: Fetched) -> Ints:
        """The times of the first few messages that have one, whether or not a metric uses them."""
        plan, first = self.rules.plan, messages.values[:_FIRST_FEW]
        # A late change to an old record does not show that the topic reaches back that far.
        changes = plan.source and plan.source.changes
        field = (changes and changes.time_field) or plan.input.time
        times = self._decoder.decode_in_full(first)[field].times if field else messages.arrivals[:_FIRST_FEW]
        present: Ints = times[times != NO_TIME]
        return present

    def account(self, shard: ShardId, messages: Fetched, result: FoldResult, *, is_replay: bool) -> None:
        """Count the messages, and queue a copy of each rejected one."""
        self._vitals.messages += len(messages.offsets)
        self._vitals.rows += result.used
        # A row that names no experiment was rejected when it was first read.
        rejections = [
            rejection
            for rejection in result.rejections
            if not (is_replay and rejection.experiment == UNKNOWN)
        ]
        if not rejections:
            return
        now = clock.rfc3339(clock.now())
        rows = np.array([rejection.row for rejection in rejections])
        values = messages.values.take(from_numpy(rows)).to_pylist()
        counts = Counter(self._vitals.rejected)
        for rejection, offset, value in zip(rejections, messages.offsets[rows].tolist(), values, strict=True):
            reason, index = rejection.reason, rejection.experiment
            if not counts[reason]:
                advice = f"{REJECTIONS[reason]}. It and any like it go to topic {self._rejected.topic!r}"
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
                truncated=messages.is_oversized or len(value or b"") > _VALUE_BYTES_KEPT,
            )
            key = msgspec.json.encode((shard.topic, shard.partition, offset))
            self._rejected.add(key, msgspec.json.encode(record))
        self._vitals.rejected = counts
