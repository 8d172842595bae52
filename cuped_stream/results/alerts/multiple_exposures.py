"""Many units were exposed to more than one arm."""

from collections.abc import Iterator

from cuped_stream.results.alerts.signal import FEWEST_UNITS, Evidence, Signal
from cuped_stream.state.tally import Count

_MULTIPLE_EXPOSURE_SHARE = 0.01


def signals(evidence: Evidence) -> Iterator[Signal]:
    health = evidence.health
    several = health.multiple_exposures
    message = None
    share = several / max(several + sum(health.units.values()), 1)
    if share > _MULTIPLE_EXPOSURE_SHARE and several >= FEWEST_UNITS:
        message = (
            f"{several:,} units ({share:.1%}) were exposed to more than one arm and are left out. "
            "Check that a unit keeps its arm, that the weights did not change, "
            "and that input.unit is the id that is randomized."
        )
        if 2 * evidence.tally.total(evidence.experiment.counts_id, Count.CROSSED) > several:
            message += " Most changed arms when a phase began: if the ramp moves users, set sticky = false."
    yield Signal(message, share <= _MULTIPLE_EXPOSURE_SHARE / 2)
