"""What the A/A runs say about a metric."""

import math
from collections.abc import Sequence

import msgspec
import numpy as np
from scipy import special

from cuped_stream.common.arrays import Bools, Floats
from cuped_stream.kinds.trials import Outcomes

_FEWEST_RUNS = 100
# A rate is called too high when a sound metric would show it less often than this.
_DOUBT = 0.01


class Rate(msgspec.Struct, frozen=True):
    """A share of the A/A runs, with its Monte Carlo error."""

    value: float
    monte_carlo_error: float


class ArmFinding(msgspec.Struct, frozen=True):
    """What the A/A runs showed for one arm."""

    arm: str
    share: float
    answered_runs: int
    false_alarms_at_end: Rate | None
    coverage: Rate | None
    false_alarms_watching: Rate
    false_alarms_watching_fixed_horizon: Rate
    variance_removed: Rate | None


class Calibration(msgspec.Struct, frozen=True, kw_only=True, tag="calibration", tag_field="type"):
    """The record that `calibrate` gives for one metric."""

    schema: int = 1
    time: str
    experiment: str
    metric: str
    units: int
    runs: int
    alpha: float
    arms: list[ArmFinding]
    trusted: bool
    message: str


def arm_findings(parts: Sequence[Outcomes], shares: dict[str, float]) -> list[ArmFinding]:
    """`shares` has the treated arms."""
    outcomes = Outcomes(*map(np.concatenate, zip(*parts, strict=True)))
    findings = []
    for index, (arm, share) in enumerate(shares.items()):
        of_arm = Outcomes._make(column[:, index] for column in outcomes)
        answered = int(of_arm.answered.sum())
        removed = of_arm.variance_removed[of_arm.answered & np.isfinite(of_arm.variance_removed)]
        findings.append(
            ArmFinding(
                arm,
                share,
                answered,
                _rate(of_arm.alarm_at_end[of_arm.answered]) if answered else None,
                _rate(of_arm.covered[of_arm.answered]) if answered else None,
                _rate(of_arm.alarm_watching),
                _rate(of_arm.alarm_watching_fixed),
                _mean(removed) if len(removed) else None,
            )
        )
    return findings


def judgement(arms: list[ArmFinding], runs: int, alpha: float) -> tuple[bool, str]:
    def is_too_high(rate: Rate | None, among: int) -> bool:
        """A binomial test of the rate against alpha, with Bonferroni's correction for the arms."""
        alarms = round(rate.value * among) if rate else 0
        return bool(alarms and special.bdtrc(alarms - 1, among, alpha) < _DOUBT / len(arms))

    for arm in arms:
        if arm.answered_runs < runs / 2:
            return (
                False,
                f"It cannot be judged: arm {arm.arm!r} has too few units, or no variance, in most runs.",
            )
        if is_too_high(arm.false_alarms_watching, runs):
            return False, (
                f"Do not trust it: watched, arm {arm.arm!r} raises a false alarm in "
                f"{arm.false_alarms_watching.value:.1%} of runs. Set a cap, or raise min_units."
            )
    for arm in arms:
        if arm.false_alarms_at_end and is_too_high(arm.false_alarms_at_end, arm.answered_runs):
            return False, (
                "Trust its verdicts and anytime intervals, but not p_value and ci: "
                f"for arm {arm.arm!r} they err "
                f"in {arm.false_alarms_at_end.value:.1%} of runs. Set a cap, or give the arm more units."
            )
    if runs < _FEWEST_RUNS:
        return False, f"It cannot be judged from {runs} runs. Ask for at least {_FEWEST_RUNS}."
    return True, f"It can be trusted: false alarms stay within {alpha * 100:g}%, up to Monte Carlo error."


def _rate(marked: Bools) -> Rate:
    # With two successes and two failures added (Agresti and Coull), a rate of 0 still has an error.
    smoothed = (marked.sum() + 2) / (len(marked) + 4)
    return Rate(float(marked.mean()), math.sqrt(smoothed * (1 - smoothed) / (len(marked) + 4)))


def _mean(values: Floats) -> Rate:
    return Rate(float(values.mean()), float(values.std() / math.sqrt(max(len(values) - 1, 1))))
