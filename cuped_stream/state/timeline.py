"""Units' entries over calendar time, in mergeable counts of bounded size."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from cuped_stream.common.arrays import Ints, run_starts
from cuped_stream.common.clock import SECOND
from cuped_stream.state.keys import Group

MOST_BUCKETS = 256
WIDTHS = tuple(
    SECOND * seconds
    for seconds in (
        1,
        5,
        15,
        30,
        60,
        300,
        900,
        1800,
        3600,
        7200,
        14_400,
        28_800,
        *(86_400 << n for n in range(24)),
    )
)
"""Each divides the next, so the counts come out the same in whatever order rows and shards meet.

The exception is a few rows with stray dates, which `Timeline._bounded` drops in some orders and not others.
"""
_STRAY_SHARE = 0.005
_DENSE_BUCKETS = 2048
_MOST_COUNTS = 1 << 22
_MOST_WAITING = 8192


@dataclass(frozen=True)
class Timeline:
    """Counts for each group of units in each bucket of time that has any. It is never changed."""

    width: int
    starts: Ints
    groups: tuple[Group, ...]
    counts: Ints
    """A row for each bucket, and a column for each group."""

    @classmethod
    def of(cls, times: Ints, columns: Ints, groups: tuple[Group, ...], width: int = SECOND) -> "Timeline":
        """Count entries in buckets of this width, or wider ones if there would be too many.

        `columns` has each entry's index into `groups`. There is at least one entry.
        """
        # Where the times span few buckets, each gets a row whether it is used or not, which needs no sort.
        first, last = int(times.min()), int(times.max())
        dense_width = next(
            wider for wider in WIDTHS if wider >= width and last // wider - first // wider < _DENSE_BUCKETS
        )
        numbers = np.arange(first // dense_width, last // dense_width + 1)
        rows = times // dense_width - numbers[0]
        if dense_width == width or _rules_out_finer_widths(rows):
            return cls._counted(dense_width, numbers, rows, columns, groups)._bounded()
        numbers, rows = np.unique(times // width, return_inverse=True)
        if len(numbers) * len(groups) > _MOST_COUNTS:
            return cls.of(times, columns, groups, _next_width(width))
        return cls._counted(width, numbers, rows, columns, groups)._bounded()

    @classmethod
    def _counted(
        cls, width: int, numbers: Ints, rows: Ints, columns: Ints, groups: tuple[Group, ...]
    ) -> "Timeline":
        """Bucket number n starts at n × width. `rows` has each entry's index into `numbers`."""
        counts = np.bincount(rows * len(groups) + columns, minlength=len(numbers) * len(groups))
        counts = counts.reshape(len(numbers), len(groups))
        used = counts.any(axis=1)
        return cls(width, numbers[used] * width, groups, counts[used])

    def __add__(self, other: "Timeline") -> "Timeline":
        width = max(self.width, other.width)
        left, right = self.widened(width), other.widened(width)
        groups = tuple(dict.fromkeys(left.groups + right.groups))
        starts = np.sort(np.concatenate([left.starts, right.starts]))
        starts = starts[run_starts(starts)]
        counts = np.zeros((len(starts), len(groups)), np.int64)
        counts[starts.searchsorted(left.starts), : len(left.groups)] = left.counts
        column_of = {group: column for column, group in enumerate(groups)}
        right_columns = [column_of[group] for group in right.groups]
        counts[starts.searchsorted(right.starts)[:, None], right_columns] += right.counts
        return Timeline(width, starts, groups, counts)._bounded()

    def widened(self, width: int) -> "Timeline":
        if width == self.width:
            return self
        starts = self.starts // width * width
        firsts = run_starts(starts)
        return Timeline(width, starts[firsts], self.groups, np.add.reduceat(self.counts, firsts))

    def in_at_most(self, buckets: int) -> "Timeline":
        timeline = self
        while len(timeline.starts) > buckets:
            timeline = timeline._coarser()
        return timeline

    def _coarser(self) -> "Timeline":
        return self.widened(_next_width(self.width))

    def _bounded(self) -> "Timeline":
        """With at most `MOST_BUCKETS`, by widening them or by dropping early strays."""
        timeline = self
        while len(timeline.starts) > MOST_BUCKETS:
            so_far = timeline.counts.sum(axis=1).cumsum()
            strays = int(so_far.searchsorted(_STRAY_SHARE * so_far[-1]))
            # A few rows with wrong dates, scattered over past years, must not blur all the others.
            if 2 * strays > len(so_far) and np.median(np.diff(timeline.starts[:strays])) > timeline.width:
                timeline = Timeline(
                    timeline.width, timeline.starts[strays:], self.groups, timeline.counts[strays:]
                )
            else:
                timeline = timeline._coarser()
        return timeline


def _next_width(width: int) -> int:
    return WIDTHS[WIDTHS.index(width) + 1]


def _rules_out_finer_widths(rows: Ints) -> bool:
    """Whether the entries use so many dense buckets that dropping strays cannot make finer ones fit."""
    is_used = np.zeros(_DENSE_BUCKETS, bool)
    is_used[rows] = True
    return int(is_used.sum()) > max(MOST_BUCKETS, 2 * _STRAY_SHARE * len(rows))


@dataclass
class _Waiting:
    """Entries' times in runs, each with its group and its size."""

    times: list[Ints] = field(default_factory=list)
    groups: list[Group] = field(default_factory=list)
    sizes: list[int] = field(default_factory=list)
    total: int = 0


class Timelines(Mapping[str, Timeline]):
    """By accumulator. New entries wait until they are read, since a batch may have only a few for each."""

    def __init__(self, timelines: Mapping[str, Timeline] | None = None) -> None:
        self._counted = dict(timelines or {})
        self._waiting: dict[str, _Waiting] = {}

    def __getitem__(self, accumulator: str) -> Timeline:
        if accumulator in self._waiting:
            self._count(accumulator)
        return self._counted[accumulator]

    def __iter__(self) -> Iterator[str]:
        return iter(dict.fromkeys([*self._counted, *self._waiting]))

    def __len__(self) -> int:
        return len(self._counted.keys() | self._waiting.keys())

    def add(self, accumulator: str, timeline: Timeline) -> None:
        known = self._counted.get(accumulator)
        self._counted[accumulator] = timeline if known is None else known + timeline

    def enter(self, accumulator: str, times: Ints, groups: list[Group], sizes: list[int]) -> None:
        """`times` has a run of entries for each of `groups`, and `sizes` the lengths of those runs."""
        if accumulator not in self._waiting:
            self._waiting[accumulator] = _Waiting()
        waiting = self._waiting[accumulator]
        waiting.times.append(times.copy())  # a slice would keep its whole batch alive
        waiting.groups += groups
        waiting.sizes += sizes
        waiting.total += len(times)
        if waiting.total > _MOST_WAITING:
            self._count(accumulator)

    def _count(self, accumulator: str) -> None:
        waiting = self._waiting.pop(accumulator)
        column_of: dict[Group, int] = {}
        column_of_run = [column_of.setdefault(group, len(column_of)) for group in waiting.groups]
        columns = np.repeat(column_of_run, waiting.sizes)
        width = known.width if (known := self._counted.get(accumulator)) else SECOND
        self.add(accumulator, Timeline.of(np.concatenate(waiting.times), columns, tuple(column_of), width))
