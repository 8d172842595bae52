"""The arms' shares changed over time, and the config does not say so."""

from collections.abc import Iterator

from cuped_stream.common.clock import rfc3339
from cuped_stream.results.alerts.signal import CLEARING_FACTOR, DATA_ALARM_LEVEL, Evidence, Signal
from cuped_stream.results.allocation import Allocation, phase_text
from cuped_stream.results.arms import stratum_title


def signals(evidence: Evidence) -> Iterator[Signal]:
    experiment = evidence.experiment
    if (timeline := evidence.tally.timelines.get(experiment.counts_id)) is None:
        return
    allocation = Allocation(experiment, evidence.arm_counts, timeline)
    message = None
    is_clear = not allocation.shifts(CLEARING_FACTOR * DATA_ALARM_LEVEL)
    if not is_clear and (shifts := allocation.shifts(DATA_ALARM_LEVEL)):
        phases, first = allocation.phases(shifts), shifts[0]
        # The phase that the first change began, and the one before it.
        index = max([start for start, _ in phases].index(first.time), 1)
        _, weights_before = phases[index - 1]
        _, weights_after = phases[min(index, len(phases) - 1)]
        before, after = _shares_text(weights_before), _shares_text(weights_after)
        in_place_of = ""
        if experiment.settings.phases:
            in_place_of = " in place of its phases"
        elif experiment.settings.arms:
            in_place_of = " in place of its arms"
        message = (
            f"The arms' shares{stratum_title(experiment, first.stratum)} changed at about "
            f"{rfc3339(first.time)}, from {before} to {after}. Pooling the periods biases every result. If "
            "this was a ramp, check these times and weights against the flag's own, and put them in the "
            f"experiment{in_place_of}: phases = "
            f"[{', '.join(phase_text(*phase) for phase in phases)}]"
        )
    yield Signal(message, is_clear, is_advice=True)


def _shares_text(weights: dict[str, float]) -> str:
    return ", ".join(
        f"{arm!r} {100 * weight / sum(weights.values()):.3g}%" for arm, weight in weights.items()
    )
