"""What a wire format must be able to do."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pyarrow as pa

from cuped_stream.common.arrays import Bools, Ints
from cuped_stream.config import Config
from cuped_stream.config.registry import Registry
from cuped_stream.reading.batch import Batch, Fields
from cuped_stream.reading.columns.interleaved import Part, interleave
from cuped_stream.reading.messages.arrays import some
from cuped_stream.reading.messages.json_decoder import JsonDecoder, Unreadable

# A batch is prefiltered only if this share of its first messages is unused.
_LEAST_UNUSED_SHARE = 0.25
_SAMPLE = 256


@dataclass(frozen=True)
class WireSettings:
    """What decoding needs of a config. `init` has these before there is one."""

    registry: Registry
    fast_path: bool = True
    is_patient: bool = True
    """Whether to wait for a registry's answer. The service has other partitions to get on with."""
    marks: Mapping[str, frozenset[str]] | None = None
    """As `Plan.marks`. With these, messages that are of no use may be left unread, as rows of nulls."""

    @classmethod
    def of(cls, config: Config) -> Self:
        return cls(config.registry, config.kafka.fast_path)


class Codec(ABC):
    """Reads messages of one encoding. They come as an Arrow binary array, and a bad one raises nothing."""

    def __init__(self, settings: WireSettings, fields: Fields) -> None:
        """No fields but these need be decoded. With none at all, `rows` gives every field."""
        self.settings, self.fields = settings, fields
        self._paths = JsonDecoder(fields.paths)

    @abstractmethod
    def rows(self, messages: "pa.Array") -> list[Any]:
        """For each message a dict, as JSON would give it, or else an `Unreadable` with the reason."""

    def unused(self, messages: "pa.Array") -> Bools | None:
        """Those that surely have none of `settings.marks`, if that is quicker to tell than to decode them."""
        return None

    def decode(self, messages: "pa.Array") -> Batch:
        """What `rows` gives, as columns. Override it where there is a quicker way."""
        rows = self.rows(messages)
        batch = self._paths.adopt(rows)
        reasons = {row: str(rows[row]) for row in batch.unreadable if isinstance(rows[row], Unreadable)}
        return replace(batch, unreadable={**batch.unreadable, **reasons})


class WireFormat(Codec):
    """One way in which producers encode a row, which can be told from the others."""

    @abstractmethod
    def recognizes(self, messages: "pa.Array") -> Bools:
        """Which of the messages are in this format."""


Share = tuple[Codec, Ints, "pa.Array"]
"""A codec, the rows that are for it, and what it is to read of each."""


class Dispatcher(Codec):
    """Shares messages out among other codecs, and puts what they read back in order."""

    @abstractmethod
    def shares(self, messages: "pa.Array") -> Iterable[Share]:
        """Which codec reads which messages. Each message is in exactly one share."""

    def rows(self, messages: "pa.Array") -> list[Any]:
        found: list[Any] = [None] * len(messages)
        for codec, rows, bodies in self.shares(messages):
            for row, value in zip(rows.tolist(), codec.rows(bodies), strict=True):
                found[row] = value
        return found

    def decode(self, messages: "pa.Array") -> Batch:
        parts = []
        unreadable: dict[int, str] = {}
        for codec, rows, bodies in self.shares(messages):
            is_unused = _prefilter(codec, bodies) if self.settings.marks else None
            if is_unused is not None:
                kept = np.flatnonzero(~is_unused)
                if not len(kept):
                    continue
                rows, bodies = rows[kept], some(bodies, kept)
            batch = codec.decode(bodies)
            if self.settings.marks and is_unused is None and batch.unreadable:
                batch = _without_unused_faults(codec, bodies, batch)
            if len(rows) == len(messages):
                return batch
            parts.append(Part(rows, batch.columns))
            unreadable |= {int(rows[row]): reason for row, reason in batch.unreadable.items()}
        return Batch(len(messages), interleave(parts, self.fields.paths, len(messages)), unreadable)


def _prefilter(codec: Codec, messages: "pa.Array") -> Bools | None:
    """Which messages are unused. None if the codec cannot tell, or a sample shows that it would not pay."""
    if len(messages) <= _SAMPLE:
        return codec.unused(messages)
    # A short tail is searched with the head, since a codec may decline to search only a few messages.
    head_size = _SAMPLE if len(messages) >= 2 * _SAMPLE else len(messages)
    head = codec.unused(messages[:head_size])
    if head is None or head[:_SAMPLE].mean() < _LEAST_UNUSED_SHARE:
        return None
    if head_size == len(messages):
        return head
    tail = codec.unused(messages[head_size:])
    return None if tail is None else np.concatenate([head, tail])


def _without_unused_faults(codec: Codec, messages: "pa.Array", batch: Batch) -> Batch:
    """Whether a message is rejected must not depend on whether its batch was prefiltered."""
    rows = np.array(sorted(batch.unreadable))
    if (is_unused := codec.unused(some(messages, rows))) is None:
        return batch
    return replace(batch, unreadable={row: batch.unreadable[row] for row in rows[~is_unused].tolist()})


class Refusal(Codec):
    """Gives every message one reason."""

    def __init__(self, reason: str) -> None:
        self._reason = reason

    def rows(self, messages: "pa.Array") -> list[Any]:
        return [Unreadable(self._reason)] * len(messages)

    def decode(self, messages: "pa.Array") -> Batch:
        return Batch(len(messages), {}, dict.fromkeys(range(len(messages)), self._reason))
