"""How far in event time some input reaches: a watermark that a few misdated events do not move."""

from collections import Counter
from collections.abc import Iterable

import msgspec
import numpy as np

from cuped_stream.common import clock
from cuped_stream.common.arrays import Ints

_MOST_IGNORED = 2000


class Watermark(msgspec.Struct):
    """Counts of the latest events by hour. Watermarks of different events add up, in any order."""

    events: int = 0
    hours: dict[int, int] = {}

    @classmethod
    def sum(cls, watermarks: Iterable["Watermark"]) -> "Watermark":
        events = 0
        hours = Counter[int]()
        for watermark in watermarks:
            events += watermark.events
            hours.update(watermark.hours)
        # Once there are more events than `time` can set aside, no earlier hour matters.
        latest_hours, kept_events = {}, 0
        for hour in sorted(hours, reverse=True):
            if kept_events > _MOST_IGNORED:
                break
            latest_hours[hour] = hours[hour]
            kept_events += hours[hour]
        return cls(events, latest_hours)

    def after(self, times: Ints) -> "Watermark":
        """The watermark with these events too. One that is dated after the wall clock says nothing."""
        times = times[times <= clock.now()]
        needed = _MOST_IGNORED + 1
        latest = np.partition(times, -needed)[-needed:] if len(times) >= needed else times
        hours, counts = np.unique(latest // clock.HOUR, return_counts=True)
        added = Watermark(len(times), dict(zip(hours.tolist(), counts.tolist(), strict=True)))
        return Watermark.sum([self, added])

    @property
    def time(self) -> int | None:
        """The start of the hour that the input has reached, once its very latest events are set aside."""
        to_ignore = self._ignored_events
        for hour in sorted(self.hours, reverse=True):
            if self.hours[hour] > to_ignore:
                return hour * clock.HOUR
            to_ignore -= self.hours[hour]
        return None

    @property
    def _ignored_events(self) -> int:
        """1% of them up to 100, or 0.02% up to _MOST_IGNORED if that is more, and at least 5."""
        return max(min(self.events // 100, 100), min(self.events // 5000, _MOST_IGNORED), 5)
