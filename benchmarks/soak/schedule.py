"""A team's year: each week it names one experiment and starts another that only the data knows of."""

import numpy as np
import pandas as pd

from tests.support import seasons
from tests.support.seasons import DAY, ORIGIN

WEEKS = 52
KEEP = 20
IDLE = 10
ORDERS_A_DAY = 1200
UNITS = 20_000
NEW_UNITS_A_WEEK = 157 * 32
SECOND_METRIC_FROM_WEEK = 4
SHOWN_FOR_DAYS = 60


class Schedule:
    """Times are days from the year's start."""

    def __init__(self, seed: int) -> None:
        self._seed, self._random = seed, np.random.default_rng(seed)
        self.named = {f"named-{week}": (7 * week + 2, 7 * week + 23) for week in range(1, WEEKS)}
        self.unnamed = {f"exp_{week}": (7 * week + 4, 7 * week + 18) for week in range(1, WEEKS)}
        self._sent: list[pd.DataFrame] = []
        self._delayed: list[pd.DataFrame] = []

    def metrics_of(self, name: str) -> tuple[str, ...]:
        has_both = name in self.named and self.named[name][0] >= 7 * SECOND_METRIC_FROM_WEEK
        return ("revenue", "visits") if has_both else ("revenue",)

    def config(self, week: int) -> dict:
        """Each experiment is first given an end that is a week too early, which is later put right."""
        experiments = {}
        for name, (start, end) in self.named.items():
            if start < 7 * (week + 2) and 7 * week < end + KEEP + SHOWN_FOR_DAYS:
                planned_end = end - 7 if 7 * week < start else end
                experiments[name] = seasons.experiment(start, planned_end, metrics=self.metrics_of(name))
        metrics = ("revenue", "visits") if week >= SECOND_METRIC_FROM_WEEK - 1 else ("revenue",)
        discover = {"pattern": "exp_*", "controls": ["a"], "idle": f"{IDLE}d", "metrics": ["revenue"]}
        config = seasons.season_config(experiments, metrics, keep=KEEP, discover=discover)
        config["kafka"] |= {"interval": "300ms", "shuffle_partitions": 4}
        return config

    def events(self, week: int) -> pd.DataFrame:
        """A fiftieth comes a week late. A few orders are dated far ahead, and a few exposures in 1999."""
        periods, random = self.named | self.unnamed, self._random
        log = seasons.season_log(
            7 * week, 7 * week + 7, periods, a_day=ORDERS_A_DAY, units=UNITS, seed=self._seed
        )
        log["unit"] += week * NEW_UNITS_A_WEEK
        is_misdated = random.random(len(log)) < 0.0003
        ahead = is_misdated & (log["event"] == "order")
        log.loc[ahead, "time"] += random.choice([10, 100, 30_000], ahead.sum()) * DAY
        log.loc[is_misdated & (log["event"] == "exposure"), "time"] = ORIGIN - 9200 * DAY
        is_delayed = random.random(len(log)) < 0.02
        self._sent.append(pd.concat([*self._delayed, log[~is_delayed]]))
        self._delayed = [log[is_delayed]]
        return self._sent[-1]

    def period_of(self, name: str) -> tuple[float | None, float]:
        """An experiment's start and end as the service must see them, given all that was sent."""
        if name in self.named:
            return self.named[name]
        log = self._around(name)
        return None, (log["time"][log["test"] == name].max() - ORIGIN) / DAY + IDLE

    def due_by(self, day: int) -> set[str]:
        """Those that must be final by then, with a day to spare for the clock."""
        ends = {name: end for name, (_, end) in self.named.items()}
        ends |= {name: end + IDLE for name, (_, end) in self.unnamed.items()}
        return {name for name, end in ends.items() if end + KEEP + 1 <= day}

    def assert_exact(self, records: list[dict], name: str, forgotten: list[int]) -> None:
        log = self._around(name)
        log = log[~log["unit"].isin(forgotten) & (log["test"].isna() | (log["test"] == name))]
        seasons.assert_exact(records, log, name, *self.period_of(name), self.metrics_of(name))

    def _around(self, name: str) -> pd.DataFrame:
        """All events that can matter to an experiment, wherever in the year they were sent."""
        start, end = (ORIGIN + day * DAY for day in (self.named | self.unnamed)[name])
        near = (
            log[log["time"].between(start - 10 * DAY, end + 20 * DAY) | (log["time"] < ORIGIN)]
            for log in self._sent
        )
        return pd.concat(near)
