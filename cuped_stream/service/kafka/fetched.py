"""An offset range of one partition, as columns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from cuped_stream.common.arrays import Ints
from cuped_stream.reading.columns.times import LATEST, NO_TIME

NO_EPOCH = -1
SCHEMA_HEADER = "__value_schema_id"
"""It holds a frame that would else stand before the value. It is put back there, so that all look alike."""


@dataclass(frozen=True)
class Fetched:
    """All the committed messages in [start, end). There may be none, where only markers were passed."""

    start: int
    end: int
    offsets: Ints
    arrivals: Ints
    """The messages' timestamps, in microseconds."""
    values: Any
    """An Arrow binary array."""
    keys: Any = None
    leader_epoch: int = NO_EPOCH
    """Of the last batch. With `end`, it tells this log from one that lost its end and grew back."""
    is_oversized: bool = False
    """It is one batch that unpacks to more than the limit. Its values are null."""
    fault: str | None = None
    """Why the batch at `end` cannot be read."""
    rest: "Callable[[], Fetched] | None" = None
    """Reads the next range of the same response, if there is one."""

    @classmethod
    def of_messages(cls, start: int, end: int, messages: Sequence[Any]) -> "Fetched":
        return cls(
            start,
            end,
            np.array([message.offset for message in messages], np.int64),
            arrivals_of(np.array([message.timestamp or -1 for message in messages], np.int64)),
            pa.array(list(map(_framed_value, messages)), pa.binary()),
            pa.array([message.key for message in messages], pa.binary()),
            messages[-1].leader_epoch if messages else NO_EPOCH,
        )

    @classmethod
    def oversized(cls, start: int, end: int, offsets: Ints) -> "Fetched":
        """The range of a batch that is too large to unpack. Its messages have no time, key or value."""
        nulls = pa.nulls(len(offsets), pa.binary())
        return cls(start, end, offsets, np.full(len(offsets), NO_TIME), nulls, nulls, is_oversized=True)

    def between(self, start: int, end: int) -> "Fetched":
        rows = slice(*self.offsets.searchsorted([start, end]).tolist())
        return replace(
            self,
            start=start,
            end=end,
            offsets=self.offsets[rows],
            arrivals=self.arrivals[rows],
            values=self.values[rows],
            keys=None if self.keys is None else self.keys[rows],
            leader_epoch=self.leader_epoch if end == self.end else NO_EPOCH,
        )


def arrivals_of(milliseconds: Ints) -> Ints:
    return np.where((milliseconds > 0) & (milliseconds <= LATEST // 1000), milliseconds * 1000, NO_TIME)


def _framed_value(message: Any) -> bytes | None:
    value: bytes | None = message.value
    if not message.headers or value is None:
        return value
    return (dict(message.headers).get(SCHEMA_HEADER) or b"") + value
