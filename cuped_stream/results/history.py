"""How each lift's interval narrowed: a point each time that an experiment has grown by a fixed factor."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from datetime import datetime

import msgspec

from cuped_stream.kinds import kind_of
from cuped_stream.plan import Plan
from cuped_stream.records import Bounds, Comparison, Health, Record
from cuped_stream.results.comparisons import estimator_of
from cuped_stream.state import envelope

FORMAT = envelope.Format(b"HIST", "history", version=1)
# A billion units take 150 points.
_GROWTH = 1.15

Slot = tuple[str, int]
"""An experiment, and how many times it has grown."""


class Point(msgspec.Struct, frozen=True, gc=False, array_like=True):
    """One comparison's lift at one size of its experiment."""

    accumulator: str
    arm: str
    control: str
    estimator: str
    time: str
    units: int
    lift: float
    interval: Bounds
    unadjusted_interval: Bounds | None


def slot_of(units: int) -> int:
    return int(math.log(max(units, 1), _GROWTH))


def pack_points(points: list[Point]) -> bytes:
    return envelope.pack(FORMAT, points)


def unpack_points(data: bytes) -> list[Point]:
    return envelope.unpack(data, FORMAT, list[Point])[0]


class History:
    """Each lift's past intervals. One thread writes it while others read, so slots are replaced whole."""

    def __init__(self, plan: Plan) -> None:
        self._slots: dict[str, Mapping[int, list[Point]]] = {}
        self.follow(plan)

    def follow(self, plan: Plan) -> None:
        self._experiments = {experiment.name: experiment for experiment in plan.experiments}
        self._metrics = plan.config.metrics

    def observe(self, records: Iterable[Record]) -> dict[Slot, list[Point] | None]:
        """Take in the present records, and return the slots that changed."""
        changes: dict[Slot, list[Point] | None] = {}
        comparisons: defaultdict[str, list[Comparison]] = defaultdict(list)
        for record in records:
            if isinstance(record, Comparison) and record.segment is None:
                comparisons[record.experiment].append(record)
            elif isinstance(record, Health) and record.complete:
                name, slot = record.experiment, slot_of(sum(record.units.values()))
                known = self._slots.get(name, {})
                # Fewer units than before means a reset, and the old points would mislead.
                changes |= {(name, later): None for later in known if later > slot + 1}
                if slot not in known and (points := self._points(comparisons[name], record)):
                    changes[name, slot] = points
        for place, changed in changes.items():
            self.put(place, changed)
        return changes

    def put(self, place: Slot, points: list[Point] | None) -> None:
        name, slot = place
        others = {other: kept for other, kept in self._slots.get(name, {}).items() if other != slot}
        self._slots[name] = others if points is None else others | {slot: points}

    def series(self, name: str) -> dict[tuple[str, str], list[Point]]:
        """By metric and arm, the points that were found under today's definitions."""
        if (experiment := self._experiments.get(name)) is None:
            return {}
        control = (experiment.listed_arms or {}).get(experiment.control, experiment.settings.control)
        found: defaultdict[tuple[str, str, str], list[Point]] = defaultdict(list)
        for _, points in sorted(self._slots.get(name, {}).items()):
            for point in points:
                if point.control == control:
                    found[point.accumulator, point.estimator, point.arm].append(point)
        wanted = {
            metric: (self._source(name, metric), estimator_of(experiment.settings, self._metrics[metric]))
            for metric in experiment.metrics
        }
        return {
            (metric, arm): points
            for metric, source in wanted.items()
            for (accumulator, estimator, arm), points in found.items()
            if (accumulator, estimator) == source
        }

    def phase_starts(self, name: str) -> list[datetime]:
        experiment = self._experiments.get(name)
        return [phase.start for phase in experiment.settings.phases] if experiment else []

    def _points(self, comparisons: list[Comparison], health: Health) -> list[Point]:
        found = (
            point_of(comparison, self._source(comparison.experiment, comparison.metric), health)
            for comparison in comparisons
        )
        return [point for point in found if point]

    def _source(self, experiment: str, metric: str) -> str:
        """The accumulator's id, and the level at which it is read, since p50 and p95 share one."""
        accumulator, settings = self._experiments[experiment].metrics[metric].id, self._metrics[metric]
        level = kind_of(settings).level(settings)
        return f"{accumulator} {level}" if level else accumulator


def point_of(record: Comparison, accumulator: str, health: Health) -> Point | None:
    if not (record.lift and record.lift.anytime_ci):
        return None
    raw = record.unadjusted.lift if record.unadjusted else None
    return Point(
        accumulator,
        record.arm,
        record.control,
        record.estimator,
        health.data_until or record.time,
        sum(health.units.values()),
        record.lift.estimate,
        record.lift.anytime_ci,
        raw.anytime_ci if raw else None,
    )
