"""How long the shuffle topic must keep its events, for clusters that will not keep them for ever."""

import math
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from cuped_stream.common import clock
from cuped_stream.config import Config
from cuped_stream.ledger.streams import LINK_HOLD

_DAY = timedelta(days=1)


class Need(NamedTuple):
    """The retention that the most demanding live experiment needs."""

    span: timedelta | None
    """None is for ever."""
    reason: str

    def fits(self, retention_ms: int) -> bool:
        return retention_ms < 0 or (self.span is not None and self.milliseconds <= retention_ms)

    @property
    def milliseconds(self) -> int:
        return math.ceil((self.span or timedelta()).total_seconds() * 1000)


def needed_retention(config: Config) -> Need:
    """A ledger may have to be rebuilt until an experiment is final, from the start of its pre-period."""
    if (keep := config.kafka.keep) is None:
        return Need(None, "kafka.keep is not set, so no experiment ever lets go of its events")
    if config.discover:
        return Need(None, "a discovered experiment lasts for as long as it has exposures")
    now = datetime.fromtimestamp(clock.now() / 1e6, UTC)
    links = timedelta(microseconds=LINK_HOLD if config.input.alias else 0)
    with_links = f", with {in_days(links)} for the links between ids" if links else ""
    least = keep + links + max(metric.reach for metric in config.metrics.values())
    need = Need(least, f"kafka.keep and the longest pre_period come to {in_days(least)}{with_links}")
    for name, experiment in config.experiments.items():
        if experiment.end and now - experiment.end > keep:
            continue
        if experiment.first_moment is None or experiment.end is None:
            return Need(None, f"experiment {name!r} has no {'start' if experiment.end else 'end'}")
        pre_period = max(metric.reach for metric in config._metrics_of(name).values())
        span = links + pre_period + (experiment.end - experiment.first_moment) + keep
        if need.span and span > need.span:
            parts = f"the pre_period, duration and keep of experiment {name!r}"
            need = Need(span, f"{parts} come to {in_days(span)}{with_links}")
    return need


def in_days(span: timedelta) -> str:
    return f"{span / _DAY:,.6g} day{'' if span == _DAY else 's'}"
