"""A/A runs: the same units in random arms and in a random order of arrival, looked at many times."""

from typing import NamedTuple

import numpy as np

from cuped_stream.common.arrays import Bools, Floats, Ints
from cuped_stream.plan import ExperimentPlan
from cuped_stream.stats.inference import Design, Inference
from cuped_stream.stats.quantiles import QuantileContrast

# The shares of the units at which a run is looked at: often at first, where trouble is likeliest.
LOOKS = np.concatenate((np.geomspace(0.002, 0.025, 10, endpoint=False), np.linspace(0.025, 1, 40)))


class Assignment(NamedTuple):
    """How units are dealt out to the arms."""

    shares: Floats
    """A row for each stratum, with the control's share first."""
    phases: Ints
    """Each stratum's phase. Units arrive phase by phase."""
    strata: Ints
    """Each unit's stratum."""

    def draw(self, random: np.random.Generator) -> Ints:
        """Each unit's place: its index in a flattened array whose axes are look, stratum and arm.

        Its look is the first by which it has arrived.
        """
        stratum_count, arm_count = self.shares.shape
        unit_count = len(self.strata)
        if stratum_count == 1:
            chances = np.outer(np.diff(LOOKS, prepend=0), self.shares).ravel()
            return random.choice(len(LOOKS) * arm_count, unit_count, p=chances)
        order_of_arrival = np.argsort(self.phases[self.strata] + random.random(unit_count))
        looks = np.empty(unit_count, np.intp)
        looks[order_of_arrival] = LOOKS.searchsorted(np.arange(unit_count) / unit_count)
        bounds = self.shares.cumsum(axis=1)[:, :-1]
        arms = (random.random((unit_count, 1)) >= bounds[self.strata]).sum(axis=1)
        places: Ints = (looks * stratum_count + self.strata) * arm_count + arms
        return places


class Trials(NamedTuple):
    """The A/A runs that are asked for."""

    experiment: ExperimentPlan
    assignment: Assignment
    runs: int
    seed: int


class Outcomes(NamedTuple):
    """What some runs showed. Each field has a row for each run and a column for each treated arm."""

    answered: Bools
    alarm_at_end: Bools
    covered: Bools
    alarm_watching_fixed: Bools
    alarm_watching: Bools
    variance_removed: Floats


def design_of(experiment: ExperimentPlan) -> Design:
    settings = experiment.settings
    return Design(settings.alpha, settings.planned_units, settings.min_units)


def outcomes_of(inference: Inference | QuantileContrast, alpha: float, variance_removed: Floats) -> Outcomes:
    """`inference` has a row for each look of each run. A look that gave no estimate raises no alarm."""
    by_run_look_and_arm = (-1, len(LOOKS), inference.reason.shape[-1])
    answered = (inference.reason == 0).reshape(by_run_look_and_arm)
    fixed_alarms = answered & (inference.p_value < alpha).reshape(by_run_look_and_arm)
    anytime_alarms = answered & (inference.anytime_p_value < alpha).reshape(by_run_look_and_arm)
    holds_zero = (inference.effect.low <= 0) & (inference.effect.high >= 0)
    covered = answered & holds_zero.reshape(by_run_look_and_arm)
    return Outcomes(
        answered=answered[:, -1],
        alarm_at_end=fixed_alarms[:, -1],
        covered=covered[:, -1],
        alarm_watching_fixed=fixed_alarms.max(axis=1),
        alarm_watching=anytime_alarms.max(axis=1),
        variance_removed=variance_removed,
    )
