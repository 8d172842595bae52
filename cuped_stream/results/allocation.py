"""Finding the times at which the arms' shares changed, and the phases that would describe them."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from cuped_stream.common import clock
from cuped_stream.common.arrays import Floats, Ints
from cuped_stream.common.toml_text import spelled
from cuped_stream.plan import ExperimentPlan
from cuped_stream.records import Entries
from cuped_stream.state.arm_counts import ArmCounts
from cuped_stream.state.keys import Stratum
from cuped_stream.state.timeline import Timeline
from cuped_stream.stats.shares import likeliest_change

# A smaller change in an arm's odds, such as from 50% to 51%, biases too little to matter.
_LEAST_ODDS_RATIO = 1.05
_BUCKETS_SHOWN = 64
_MOST_CHANGES = 12
_ROUND_SECONDS = (86_400, 3600, 900, 60, 1)


class Shift(NamedTuple):
    """A change of the arms' shares within one stratum."""

    p_value: float
    time: int
    stratum: Stratum


class Allocation:
    """An experiment's entries by time, stratum and arm."""

    def __init__(self, experiment: ExperimentPlan, arm_counts: ArmCounts, timeline: Timeline) -> None:
        self._experiment, self._arms, self._timeline = experiment, arm_counts, timeline
        self._counts = _by_stratum_and_arm(timeline, arm_counts)

    def shifts(self, level: float) -> list[Shift]:
        """The changes that matter and that chance cannot explain at this level, by binary segmentation."""
        shifts: list[Shift] = []
        for index, stratum in enumerate(self._arms.strata):
            used = np.flatnonzero(self._counts[:, index].any(axis=1))
            starts, counts = self._timeline.starts[used], self._counts[used, index]
            cuts = self._cuts(counts, level)
            # The bucket in which shares changed is like neither side, but it is no phase of its own.
            edges = [0, *(cut for cut in sorted(cuts) if not _is_mixture(counts, cut, cuts)), len(used)]
            for first, cut, end in zip(edges, edges[1:], edges[2:], strict=False):
                time = _time_of_change(
                    starts[first:end], counts[first:end], cut - first, self._timeline.width
                )
                shifts.append(Shift(min(cuts.values()), time, stratum))
        return sorted(shifts, key=lambda shift: shift.time)

    def _cuts(self, counts: Floats, level: float) -> dict[int, float]:
        """The p-value of each change in one stratum's counts, by the number of buckets before it."""
        arm_sizes = self._counts.sum(axis=(0, 1))
        cuts: dict[int, float] = {}
        parts = [(0, len(counts))]
        while parts and len(cuts) < _MOST_CHANGES:
            first, end = parts.pop(0)
            change = likeliest_change(counts[first:end])
            p_value = change.p_value * len(self._arms.strata)  # Bonferroni
            cut = first + change.cut
            if p_value < level and _matters(counts[first:cut].sum(0), counts[cut:end].sum(0), arm_sizes):
                cuts[cut] = p_value
                parts += [(first, cut), (cut, end)]
        return cuts

    def phases(self, shifts: list[Shift]) -> list[tuple[int, dict[str, float]]]:
        """The start and the weights of each phase: those in the config, and one more for each change."""
        experiment, timeline = self._experiment, self._timeline
        first_midnight = int(timeline.starts[0]) // clock.DAY * clock.DAY
        first = first_midnight if experiment.start is None else experiment.start
        times = [shift.time for shift in shifts]
        # Several strata may show one change.
        changes = times[:1] + [
            later for earlier, later in pairwise(times) if later - earlier > timeline.width
        ]
        starts = sorted({first, *experiment.phase_changes.tolist(), *changes})
        phases = []
        for start, end in zip(starts, [*starts[1:], np.inf], strict=True):
            counts = self._units_between(start, end)
            if experiment.planned_shares is not None and not counts.any():
                weights = 100 * experiment.planned_shares[experiment.phase_of(np.array(start))]
            else:
                weights = _round_weights(counts)
            phases.append((start, dict(zip(self._arms.units, weights.tolist(), strict=True))))
        return phases

    def _units_between(self, start: int, end: float) -> Floats:
        """By arm. Buckets at the edges may hold other periods' units, so they serve only if no others do."""
        starts, width = self._timeline.starts, self._timeline.width
        well_inside, inside, overlapping = width, 0, 1 - width
        for margin in (well_inside, inside, overlapping):
            is_used = (starts >= start + margin) & (starts + width <= end - margin)
            if is_used.any():
                break
        units: Floats = self._counts[is_used].sum(axis=(0, 1))
        return units


def phase_text(start: int, weights: dict[str, float]) -> str:
    """One entry of `phases`, in TOML."""
    arms = {arm: int(weight) if weight.is_integer() else round(weight, 6) for arm, weight in weights.items()}
    return f"{{ start = {clock.rfc3339(start)}, arms = {spelled(arms)} }}"


def entries_of(timeline: Timeline, arm_counts: ArmCounts) -> Entries:
    timeline = timeline.in_at_most(_BUCKETS_SHOWN)
    units = _by_stratum_and_arm(timeline, arm_counts).sum(axis=1).astype(np.int64).T.tolist()
    starts = (timeline.starts // clock.SECOND).tolist()
    return Entries(timeline.width // clock.SECOND, starts, dict(zip(arm_counts.units, units, strict=True)))


def _by_stratum_and_arm(timeline: Timeline, arm_counts: ArmCounts) -> Floats:
    column_of = {group: column for column, group in enumerate(timeline.groups)}
    columns = np.array([column_of.get(group, -1) for group in arm_counts.groups])
    counts = np.where(columns >= 0, timeline.counts[:, columns], 0)
    shaped: Floats = counts.reshape(len(counts), len(arm_counts.strata), -1).astype(float)
    return shaped


def _matters(before: Floats, after: Floats, sizes: Floats) -> bool:
    """Whether an arm's odds moved, and by enough units to shift an estimate by about its standard error."""
    total_before, total_after = before.sum(), after.sum()
    # The odds ratio is the one of these over the other. Comparing products spares a division by zero.
    up, down = after * (total_before - before), before * (total_after - after)
    has_moved = np.maximum(up, down) > _LEAST_ODDS_RATIO * np.minimum(up, down)
    displaced = np.abs(before - (before + after) * total_before / (total_before + total_after))
    return bool((has_moved & (displaced**2 > sizes)).any())


def _is_mixture(counts: Floats, cut: int, cuts: dict[int, float]) -> bool:
    """Whether this cut only sets off one bucket whose shares lie between those of its neighbours."""
    if cut - 1 not in cuts:
        return False
    earlier, middle, later = (bucket / bucket.sum() for bucket in counts[cut - 2 : cut + 1])
    arm = np.abs(later - earlier).argmax()
    return bool(min(earlier[arm], later[arm]) <= middle[arm] <= max(earlier[arm], later[arm]))


def _time_of_change(starts: Ints, counts: Floats, cut: int, width: int) -> int:
    """A time within the two buckets beside the cut.

    It goes by the arm whose share moved most. How far each bucket's share has gone from the old level to the
    new one says how much of that bucket came after the change.
    """
    sides = counts[: max(cut - 1, 1)], counts[min(cut + 1, len(counts) - 1) :]
    before, after = (side.sum(axis=0) / side.sum() for side in sides)
    arm = np.abs(after - before).argmax()
    if not (step := after[arm] - before[arm]):
        return int(starts[cut])
    sizes = counts[cut - 1 : cut + 1].sum(axis=1)
    later_parts = np.clip((counts[cut - 1 : cut + 1, arm] / sizes - before[arm]) / step, 0, 1)
    spread = max(shares[arm] * (1 - shares[arm]) for shares in (before, after))
    # Two standard errors of that time.
    slack = 2 * np.sqrt(spread / sizes).sum() / abs(step) * width
    is_after_a_pause = starts[cut] - starts[cut - 1] > width
    time = starts[cut] + (0 if is_after_a_pause else (1 - later_parts.sum()) * width)
    # People ramp at round times more often than not.
    for seconds in _ROUND_SECONDS:
        rounded = round(time / (seconds * clock.SECOND)) * seconds * clock.SECOND
        if abs(rounded - time) <= min(slack, width):
            return int(rounded)
    return int(time // clock.SECOND * clock.SECOND)


def _round_weights(counts: Floats) -> Floats:
    """The roundest percentages that the counts allow."""
    total = max(counts.sum(), 1)
    shares, used = counts / total, counts > 0
    equal = used / max(used.sum(), 1)
    if used.sum() == 3 and _is_plausible(counts, equal):
        return used.astype(float)  # thirds have no round percentage
    for step in (50, 10, 5, 1, 0.5, 0.1, 0.01):
        weights = np.round(100 * shares / step) * step
        if weights.any() and _is_plausible(counts, weights / weights.sum()):
            return np.asarray(np.round(weights, 2))
    return counts if counts.any() else np.ones(len(counts))


def _is_plausible(counts: Floats, shares: Floats) -> bool:
    """Whether every count is within three standard deviations of what the shares predict."""
    expected = counts.sum() * shares
    return bool(((counts - expected) ** 2 <= 9 * expected * (1 - shares) + 1e-9).all())
