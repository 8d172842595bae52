"""How far in event time some input reaches: a watermark that a few misdated events do not move."""

from collections import Counter
from collections.abc import Iterable

import msgspec
import numpy as np

from cuped_stream.common import clock
from cuped_stream.common.arrays import Ints

_MOST_IGNORED = 2000


class Watermark(msgspec.Struct):
    """Counts of the latest events by hour. Clocks of different events add up, in any order."""

    events: int = 0
    hours: dict[int, int] = {}

    @classmethod
    def sum(cls, clocks: Iterable["Watermark"]) -> "Watermark":
        events, hours = 0, Counter[int]()
        for own in clocks:
            events += own.events
            hours.update(own.hours)
        latest, kept = {}, 0
        for hour in sorted(hours, reverse=True):
            if kept > _MOST_IGNORED:
                break
            latest[hour] = hours[hour]
            kept += hours[hour]
        return cls(events, latest)

    def after(self, times: Ints) -> "Watermark":
        """With these events too. One that is dated after the wall clock says nothing."""
        times = times[times <= clock.now()]
        latest = (
            times
            if len(times) <= _MOST_IGNORED
            else np.partition(times, -_MOST_IGNORED - 1)[-_MOST_IGNORED - 1 :]
        )
        hours, counts = np.unique(latest // clock.HOUR, return_counts=True)
        return Watermark.sum(
            [self, Watermark(len(times), dict(zip(hours.tolist(), counts.tolist(), strict=True)))]
        )

    @property
    def time(self) -> int | None:
        """The start of the hour that the input has reached, once its very latest events are set aside."""
        left = min(max(5, min(self.events // 100, 100), self.events // 5000), _MOST_IGNORED)
        for hour in sorted(self.hours, reverse=True):
            if (left := left - self.hours[hour]) < 0:
                return hour * clock.HOUR
        return None
