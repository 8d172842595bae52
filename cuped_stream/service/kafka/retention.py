"""How long the shuffle topic must keep its events, for clusters that will not keep them for ever."""

import math
from collections.abc import Collection, Iterable
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from cuped_stream.common import clock
from cuped_stream.config import Config
from cuped_stream.config.experiment import Experiment
from cuped_stream.config.metric import Metric
from cuped_stream.ledger.streams import COPY_MARGIN, LINK_HOLD
from cuped_stream.plan.needed_fields import attributes_of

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
    margin, with_margin = _margin(config)
    least = keep + margin + _reach(config, config.experiments.values(), config.metrics.values())
    need = Need(least, f"kafka.keep and the longest pre_period come to {in_days(least)}{with_margin}")
    for name, experiment in config.experiments.items():
        if experiment.end and now - experiment.end > keep:
            continue
        if experiment.first_moment is None or experiment.end is None:
            return Need(None, f"experiment {name!r} has no {'start' if experiment.end else 'end'}")
        pre_period = _reach(config, [experiment], config._metrics_of(name).values())
        span = margin + pre_period + (experiment.end - experiment.first_moment) + keep
        if need.span and span > need.span:
            parts = f"the pre_period, duration and keep of experiment {name!r}"
            need = Need(span, f"{parts} come to {in_days(span)}{with_margin}")
    return need


def _reach(config: Config, experiments: Iterable[Experiment], metrics: Collection[Metric]) -> timedelta:
    """The longest pre-period. An attribute's `within` is one too."""
    attributes = attributes_of(config, experiments, metrics)
    return max([*(metric.reach for metric in metrics), *(attribute.within for attribute in attributes)])


def _margin(config: Config) -> tuple[timedelta, str]:
    """How much longer than the events themselves some facts are needed, and a phrase that says which."""
    if config.input.alias:
        margin, purpose = timedelta(microseconds=LINK_HOLD), "the links between ids"
    elif any(source.changes for source in config.sources.values()):
        margin, purpose = timedelta(microseconds=COPY_MARGIN), "the versions of records"
    else:
        return timedelta(), ""
    return margin, f", with {in_days(margin)} for {purpose}"


def in_days(span: timedelta) -> str:
    return f"{span / _DAY:,.6g} day{'' if span == _DAY else 's'}"
