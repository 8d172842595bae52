"""Facts: one number about one unit at one time."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cuped_stream import limits
from cuped_stream.common.arrays import Bools, Floats, Hashes, Ints

NO_ID = 0
BLANK = np.inf
"""The value of an absent or null field. NaN is that of an unusable one."""
OVER_LIMIT = "…" * (limits.NAME_CHARACTERS + 1)
"""Stands for any name past a limit. It is itself too long to be admitted anywhere."""

NO_NAME = "\U0010ffff"
"""In an attribute's stream of names, the value of an absent field. Like BLANK, it sorts last."""

VERSIONS_PREFIX = "versions-"
"""Begins the id of each stream of records' versions."""
LINK_PREFIX = "link-"
"""Begins the id of each stream whose facts have a second person's id in place of an event's."""

DTYPES = (np.uint64, np.int64, np.uint64, np.int32, np.float64)
FACT_BYTES = sum(np.dtype(dtype).itemsize for dtype in DTYPES)


@dataclass(frozen=True)
class Facts:
    """Facts as columns. Each is one number about one unit at one time."""

    unit: Hashes
    time: Ints
    id: Hashes
    stream: Ints
    value: Floats
    """In a stream of names, an index into the accompanying list."""

    @classmethod
    def concatenate(cls, parts: Sequence["Facts"]) -> "Facts":
        columns: list[Any] = [
            np.concatenate([np.empty(0, dtype), *(part.columns[index] for part in parts)], dtype=dtype)
            for index, dtype in enumerate(DTYPES)
        ]
        return cls(*columns)

    @property
    def columns(self) -> tuple[NDArray[Any], ...]:
        return (self.unit, self.time, self.id, self.stream, self.value)

    def __len__(self) -> int:
        return len(self.unit)

    def __getitem__(self, rows: Any) -> "Facts":
        return Facts(*(column[rows] for column in self.columns))


class FactBatch(NamedTuple):
    """Facts that can be read anywhere: they come with the lists that their indices point into."""

    facts: Facts
    streams: list[str]
    names: list[str]
    holds_names: Bools | None = None
    """For each stream. None if the streams are those of the reader's own plan."""

    def without(self, sorted_units: Hashes) -> "FactBatch":
        """The batch less these units' facts, and less the links that lead to them."""
        is_theirs = concern(self.facts, self.streams, sorted_units)
        return self._replace(facts=self.facts[~is_theirs]) if is_theirs.any() else self


def as_values(hashes: Hashes) -> Floats:
    """As much of each hash as a fact's value holds whole."""
    return (hashes >> np.uint64(11)).astype(float)


def is_among(units: Hashes, sorted_units: Hashes) -> Bools:
    if not len(sorted_units):
        return np.zeros(len(units), bool)
    found: Bools = sorted_units.take(sorted_units.searchsorted(units), mode="clip") == units
    return found


def concern(facts: Facts, stream_ids: Iterable[str], sorted_ids: Hashes) -> Bools:
    """The facts that hold one of these ids, as their unit or as the other end of a link."""
    found = is_among(facts.unit, sorted_ids)
    if not len(sorted_ids):
        return found
    is_link = [stream_id.startswith(LINK_PREFIX) for stream_id in stream_ids]
    if any(is_link):
        found |= np.take(is_link, facts.stream) & is_among(facts.id, sorted_ids)
    return found


def home_of(ids: Hashes, ledgers: int) -> Ints:
    """For each id, the index of the ledger that keeps its facts."""
    return (ids % np.uint64(ledgers)).astype(np.intp)
