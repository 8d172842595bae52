"""The arms' sizes do not fit their planned weights."""

from collections.abc import Iterator

from cuped_stream.results.alerts.signal import DATA_ALARM_LEVEL, Evidence, Signal, is_clear
from cuped_stream.results.arms import stratum_title
from cuped_stream.results.sample_ratio import fits_of


def signals(evidence: Evidence) -> Iterator[Signal]:
    if evidence.health.sample_ratio is None:
        return
    p_value = evidence.health.sample_ratio.anytime_p_value
    message = None
    if p_value < DATA_ALARM_LEVEL:
        fit = max(
            fits_of(evidence.experiment, evidence.arm_counts, evidence.tally),
            key=lambda fit: fit.log_evidence,
        )
        total = int(fit.units.sum())
        shortest = ((fit.units - total * fit.shares) / fit.shares**0.5).argmin()
        message = (
            f"The arms' sizes{stratum_title(evidence.experiment, fit.stratum)} do not fit the plan: "
            f"{fit.arms[shortest]!r} has {fit.units[shortest] / total:.1%} of {total:,} units, "
            f"against {fit.shares[shortest]:.1%}. Check the assignment, the weights in the config, "
            "and whether one arm loses units to crashes, redirects or filters."
        )
        if abs(fit.units / total / fit.shares - 1).max() < 0.01:
            message += " If a skew this small has a harmless cause, set sample_ratio_tolerance."
    yield Signal(message, is_clear(p_value, DATA_ALARM_LEVEL))
