"""About how long an interval needs to narrow, at the pace at which units now enter."""

import math
from dataclasses import dataclass
from datetime import datetime

from cuped_stream.config.experiment import Experiment
from cuped_stream.records import Health
from cuped_stream.results.decisions.reading import Reading

_STEPS = 8
_RECENT_PERIODS = 8


@dataclass(frozen=True)
class Pace:
    """An experiment that is still running."""

    settings: Experiment
    health: Health

    def units_to_narrow(self, reading: Reading, reach: float) -> float:
        """The further units of the two arms, at equal shares, until the interval reaches only this far."""
        low, high = reading.gains
        # The interval's reach goes as the multiplier over the root of the size. The multiplier depends on the
        # size too, so the size is found by iteration.
        size = start = _balanced(reading.final.units, reading.final.control_units)
        wanted = start * ((high - low) / 2 / reach / self._multiplier(start)) ** 2
        for _ in range(_STEPS):
            size = math.sqrt(size * wanted) * self._multiplier(size)
        return max(size - start, 0)

    def seconds_for(self, reading: Reading, units: float) -> float | None:
        """None without times, or if the arm gets no units any more."""
        arm, control = reading.comparison.arm, reading.comparison.control
        health, entries = self.health, self.health.entries
        if not (health.data_since and health.data_until):
            return None
        since, until = (
            datetime.fromisoformat(moment).timestamp() for moment in (health.data_since, health.data_until)
        )
        sizes = [health.units[arm], health.units[control]]
        if entries and entries.starts:
            # On a ramp, the early phases say little about the days to come.
            sizes = [sum(entries.units[name][-_RECENT_PERIODS:]) for name in (arm, control)]
            since = max(since, min(entries.starts[-_RECENT_PERIODS:]))
        return units * (until - since) / _balanced(*sizes) if all(sizes) and until > since else None

    def _multiplier(self, units: float) -> float:
        """That of `stats.sequences`, on plain numbers, which is many times quicker for one."""
        evidence = -2 * math.log(self.settings.alpha)
        scale = units * (evidence + math.log1p(evidence)) / self.settings.planned_units
        return math.sqrt((scale + 1) / scale * (math.log1p(scale) + evidence))


def _balanced(units: int, control_units: int) -> float:
    """The size of two equal arms that would tell as much."""
    return 4 * units * control_units / (units + control_units)
