"""The record batches of a fetch response, read as a consumer of committed messages must read them."""

from collections import deque
from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cuped_stream import limits
from cuped_stream.common.arrays import Bools, Ints
from cuped_stream.reading.columns.slices import sliced, with_nulls
from cuped_stream.service.kafka.fetched import NO_EPOCH, SCHEMA_HEADER, Fetched, arrivals_of
from cuped_stream.service.kafka.fetching.batch_headers import Headers, read_headers
from cuped_stream.service.kafka.fetching.compression import TooLargeError, Unpacker
from cuped_stream.service.kafka.fetching.record_columns import Spans, last_header, split_records

_CODEC, _LOG_APPEND_TIME, _TRANSACTIONAL, _CONTROL = 0x07, 0x08, 0x10, 0x20
_ABORT_KEY = b"\0\0"
# A longer range would not stay in the processor's cache while it is split and decoded.
_RECORDS_AT_ONCE = 80_000
_UNPACKED_AT_ONCE = 24 * limits.MIB


class BatchReader:
    """Reads the record batches of one fetch response."""

    def __init__(self, start: int, aborted: Iterable[tuple[int, int]], unpacker: Unpacker) -> None:
        """`aborted` has the first offset and the producer of each aborted transaction."""
        self._start, self._aborted, self._unpacker = start, aborted, unpacker

    def read(self, data: bytes, *, with_keys: bool = False) -> Fetched:
        """The first range. With those after it, it goes as far as a batch that is cut short or damaged."""
        headers, fault = read_headers(data)
        try:
            is_wanted = self._are_committed(data, headers) & (headers["count"] > 0)
        except ValueError as error:
            return self._stuck(error)
        return self._range(data, headers, is_wanted, fault, with_keys)

    def _range(
        self, data: bytes, left: Headers, is_wanted: Bools, fault: str | None, with_keys: bool
    ) -> Fetched:
        """Read the first few of the batches that are `left`. The result's `rest` goes on with the others."""
        size = _batches_at_once(left["count"])
        wanted = np.flatnonzero(is_wanted[:size])
        batches = left.take(slice(size) if len(wanted) == size else wanted)
        records = data
        if (batches["flags"] & _CODEC).any():
            payloads, error = self._unpacked(data, batches)
            if isinstance(error, TooLargeError) and not payloads:
                return self._oversized(batches)
            if len(payloads) < len(wanted):  # the range ends before the first batch that was not unpacked
                size = int(wanted[len(payloads)])
            if isinstance(error, ValueError):
                left, fault = left.take(slice(size)), str(error)
            records = b"".join(payloads)
            bounds = np.cumsum([0, *map(len, payloads)])
            batches = Headers(batches.take(slice(len(payloads))).fields, bounds[:-1], bounds[1:])
        end = int((left["base"][:size] + left["last_delta"][:size] + 1).max(initial=self._start))
        try:
            fetched = self._columns(records, batches, end, with_keys)
        except ValueError as error:
            return self._stuck(error)
        self._start = end
        epoch = int(left["epoch"][size - 1]) if size else NO_EPOCH
        if size == len(left):
            return replace(fetched, leader_epoch=epoch, fault=fault)
        rest = partial(self._range, data, left.take(slice(size, None)), is_wanted[size:], fault, with_keys)
        return replace(fetched, leader_epoch=epoch, rest=rest)

    def _stuck(self, error: ValueError) -> Fetched:
        return replace(Fetched.of_messages(self._start, self._start, []), fault=str(error))

    def _are_committed(self, data: bytes, headers: Headers) -> Bools:
        """Which batches are neither markers nor part of an aborted transaction."""
        flags = headers["flags"]
        are_committed: Bools = flags & _CONTROL == 0
        ahead = deque(sorted(self._aborted))
        if not ahead:
            return are_committed
        marked = np.flatnonzero((flags & (_TRANSACTIONAL | _CONTROL) != 0) & (headers["count"] > 0))
        lasts = (headers["base"] + headers["last_delta"])[marked]
        producers = headers["producer"][marked]
        aborting: set[int] = set()  # producers, from an aborted transaction's first offset until its marker
        for batch, last_offset, producer in zip(marked, lasts.tolist(), producers.tolist(), strict=True):
            while ahead:
                first_offset, aborted_producer = ahead[0]
                if first_offset > last_offset:
                    break
                aborting.add(aborted_producer)
                ahead.popleft()
            if producer in aborting:
                are_committed[batch] = False
                if flags[batch] & _CONTROL and _is_abort(data, headers.take(slice(batch, batch + 1))):
                    aborting.remove(producer)
        return are_committed

    def _unpacked(self, data: bytes, batches: Headers) -> tuple[list[bytes | memoryview], Exception | None]:
        """The records of as many batches as fit at once, and what was wrong with the next."""
        payloads: list[bytes | memoryview] = []
        view, size = memoryview(data), 0
        codecs = (batches["flags"] & _CODEC).tolist()
        for codec, start, end in zip(codecs, batches.starts.tolist(), batches.ends.tolist(), strict=True):
            try:
                payloads.append(self._unpacker.unpack(codec, view[start:end]) if codec else view[start:end])
            except (TooLargeError, ValueError) as error:
                return payloads, error
            size += len(payloads[-1])
            if size >= _UNPACKED_AT_ONCE:
                break
        return payloads, None

    def _oversized(self, batches: Headers) -> Fetched:
        """The first batch, with nulls for its messages."""
        base, count, last_delta = (int(batches[name][0]) for name in ("base", "count", "last_delta"))
        offsets = np.arange(max(base, self._start), base + count)
        return Fetched.oversized(self._start, max(self._start, base + last_delta + 1), offsets)

    def _columns(self, data: bytes, batches: Headers, end: int, with_keys: bool) -> Fetched:
        if not len(counts := batches["count"]):
            return Fetched.of_messages(self._start, end, [])
        records = split_records(data, batches.starts, batches.ends, counts)
        offsets = batches["base"].repeat(counts) + records.offset_deltas
        if records.offset_deltas.min() < 0 or offsets[-1] >= end or (offsets[1:] <= offsets[:-1]).any():
            raise ValueError("holds offsets that are out of order")
        is_stamped = batches["flags"] & _LOG_APPEND_TIME != 0
        times = np.where(is_stamped, batches["last_time"], batches["first_time"]).repeat(counts)
        # The broker's stamp holds for a whole batch, so there the records' deltas count as 0.
        times += records.timestamp_deltas * (~is_stamped).repeat(counts)
        keys = _array(data, records.keys) if with_keys else None
        values = _array(data, records.values)
        if frames := last_header(data, records, SCHEMA_HEADER.encode()):
            values = pc.binary_join_element_wise(_array(data, frames).fill_null(b""), values, b"")
        return Fetched(self._start, end, offsets, arrivals_of(times), values, keys).between(self._start, end)


def _batches_at_once(counts: Ints) -> int:
    """How many batches the next range gets. Ranges are of about one size, so that none has only a few."""
    so_far = counts.cumsum()
    ranges = round(int(counts.sum()) / _RECORDS_AT_ONCE)
    if ranges <= 1:
        return len(counts)
    return int(so_far.searchsorted(so_far[-1] / ranges)) + 1


def _is_abort(data: bytes, marker: Headers) -> bool:
    """A marker's key is two bytes for a version, and two for its type."""
    key = int(split_records(data, marker.starts, marker.ends, np.array([1])).keys.starts[0])
    return data[key + 2 : key + 4] == _ABORT_KEY


def _array(data: bytes, spans: Spans) -> "pa.Array":
    return with_nulls(sliced(data, spans.starts, spans.ends, pa.binary()), spans.lengths < 0)
