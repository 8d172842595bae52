"""The five things that can raise an alert, each as the evidence stands now."""

from collections.abc import Iterator
from typing import NamedTuple

from cuped_stream.monitor.answers import Answer
from cuped_stream.monitor.comparisons import Answered
from cuped_stream.monitor.covariates import CovariateChecks
from cuped_stream.monitor.questions import Question
from cuped_stream.monitor.tally import Count, Tally
from cuped_stream.plan import ExperimentPlan
from cuped_stream.records import AlertKind, Health
from cuped_stream.stats.sketch import RELATIVE_ERROR, distinct_count

DATA_ALARM_LEVEL = 0.001
_CLEARING_FACTOR = 10
_MULTIPLE_EXPOSURE_SHARE = 0.01
_REPEATED_SHARE = 5 * RELATIVE_ERROR
# Among few units, one chance collision in the sketch would be a large share.
_FEWEST_UNITS = 10


class Signal(NamedTuple):
    kind: AlertKind
    metric: str | None
    arm: str | None
    pieces: list[str]
    """The state that it rests on, besides the census."""
    message: str | None
    """What was seen and what to check, when the evidence is past the threshold."""
    is_clear: bool
    """Far enough inside the threshold for a firing alert to resolve."""


def _is_clear(p_value: float, level: float) -> bool:
    return p_value >= min(1, _CLEARING_FACTOR * level)


def harm(answered: Answered) -> Iterator[Signal]:
    guarded = [
        (q, answers)
        for q, answers in answered
        if q.segment_value is None and q.settings.guardrail is not None
    ]
    for question, answers in guarded:
        level = question.experiment.settings.alpha / (len(guarded) * len(answers))
        for arm, answer in zip(list(question.lineup.names.values())[1:], answers, strict=True):
            p_value = answer.harm_p_value if answer.reason is None else 1.0
            message = _harm_message(question, arm, answer) if p_value < level else None
            yield Signal(
                "harm", question.metric, arm, [question.piece.id], message, _is_clear(p_value, level)
            )


def _harm_message(question: Question, arm: str, answer: Answer) -> str:
    seen = f"lift {answer.lift.estimate:+.1%}" if answer.lift else f"effect {answer.effect.estimate:+.4g}"
    margin = f" by more than {question.settings.guardrail * 100:g}%" if question.settings.guardrail else ""
    return (
        f"Arm {arm!r} is surely worse than the control on {question.metric!r}{margin}: {seen} after "
        f"{answer.units:,} units. Check the arm for a fault, and consider turning it off."
    )


def sample_ratio(health: Health) -> Iterator[Signal]:
    if health.sample_ratio is None or health.planned_shares is None:
        return
    p_value, message = health.sample_ratio.anytime_p_value, None
    if p_value < DATA_ALARM_LEVEL:
        planned = {arm: share for arm, share in health.planned_shares.items() if share}
        total = sum(health.units[arm] for arm in planned)
        shortest = min(
            planned, key=lambda arm: (health.units[arm] - total * planned[arm]) / planned[arm] ** 0.5
        )
        message = (
            f"The arms' sizes do not fit the plan: {shortest!r} has {health.units[shortest] / total:.1%} of "
            f"{total:,} units, against {planned[shortest]:.1%}. Check the assignment, "
            "the weights in the config, "
            "and whether one arm loses units to crashes, redirects or filters."
        )
    yield Signal("sample_ratio", None, None, [], message, _is_clear(p_value, DATA_ALARM_LEVEL))


def covariate_imbalance(
    experiment: ExperimentPlan, health: Health, checks: CovariateChecks
) -> Iterator[Signal]:
    tests = max(len(checks.tested[experiment.name]) * (len(health.units) - 1), 1)
    level = DATA_ALARM_LEVEL / tests
    worst, message = checks.worst.get(experiment.name), None
    if worst and worst.p_value < level:
        seen = f"averages {worst.mean:.6g} in arm {worst.arm!r} and {worst.control_mean:.6g} in the control"
        if worst.is_indicator:
            seen = (
                f"is missing for {worst.mean:.1%} of arm {worst.arm!r} and {worst.control_mean:.1%} of "
                "the control"
            )
        message = (
            f"Covariate {worst.covariate!r} {seen}, which chance cannot explain. "
            "Check that it is measured before "
            "exposure, that assignment is random, and that no arm loses units."
        )
    pieces = [worst.piece] if worst and message else [piece.id for piece in experiment.metrics.values()]
    yield Signal(
        "covariate_imbalance", None, None, pieces, message, not worst or _is_clear(worst.p_value, level)
    )


def multiple_exposures(health: Health) -> Iterator[Signal]:
    several, message = health.multiple_exposures, None
    share = several / max(several + sum(health.units.values()), 1)
    if share > _MULTIPLE_EXPOSURE_SHARE and several >= _FEWEST_UNITS:
        message = (
            f"{several:,} units ({share:.1%}) were exposed to more than one arm and are left out. "
            "Check that a unit "
            "keeps its arm, that the weights did not change, "
            "and that input.unit is the id that is randomized."
        )
    yield Signal("multiple_exposures", None, None, [], message, share <= _MULTIPLE_EXPOSURE_SHARE / 2)


def repeated_units(experiment: ExperimentPlan, tally: Tally) -> Iterator[Signal]:
    rows, message = tally.total(experiment.census, Count.IDENTIFIED), None
    distinct = float(tally.total(experiment.census, Count.DISTINCT))
    if (sketch := tally.sketches.get(experiment.census)) is not None:
        distinct += distinct_count(sketch)
    excess = rows - distinct
    if excess > _REPEATED_SHARE * distinct and round(excess) >= _FEWEST_UNITS:
        message = (
            f"{rows:,} rows hold only about {distinct:,.0f} distinct units, "
            "so the intervals are too narrow. Send one "
            'final row for each unit, check for rows or shards that came twice, or use kind = "events".'
        )
    yield Signal("repeated_units", None, None, [], message, excess <= _REPEATED_SHARE / 2 * distinct)
