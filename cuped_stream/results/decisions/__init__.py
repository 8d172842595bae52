"""From an experiment's records to a decision on each arm. The first rule that holds decides."""

from collections import defaultdict
from collections.abc import Mapping

from msgspec.structs import replace

from cuped_stream.common import clock
from cuped_stream.config.metric import Metric
from cuped_stream.plan import ExperimentPlan
from cuped_stream.records import Alert, Comparison, Decision, DecisionKind, Health
from cuped_stream.results.decisions import reasons
from cuped_stream.results.decisions.outlook import Pace
from cuped_stream.results.decisions.reading import Reading
from cuped_stream.state.coverage import Coverage


def has_ended(experiment: ExperimentPlan, coverage: Coverage) -> bool:
    """Whether its data is all in. Whoever takes one look at a file says that it is."""
    if coverage.ended is not None:
        return experiment.name in coverage.ended and coverage.behind.isdisjoint(experiment.accumulator_ids)
    return experiment.settings.takes_one_look or (
        experiment.end is not None and experiment.end <= clock.now()
    )


def decisions_of(
    experiment: ExperimentPlan,
    metrics: Mapping[str, Metric],
    comparisons: list[Comparison],
    health: Health,
    alerts: list[Alert],
    ended: bool,
) -> dict[str, Decision]:
    """A decision for each treated arm. `metrics` has those that the config gives this experiment."""
    readings: defaultdict[str, dict[str, Reading]] = defaultdict(dict)
    for comparison in comparisons:
        if comparison.segment is None:
            readings[comparison.arm][comparison.metric] = Reading.of(
                comparison, metrics[comparison.metric], experiment.settings
            )
    firing = [alert for alert in alerts if alert.state == "firing" and not alert.muted]
    doubts = reasons.doubts([alert for alert in firing if alert.kind != "harm"], health)
    goal_names = experiment.settings.goals_among(metrics)
    # A final experiment has no results for a metric that was added or redefined afterwards.
    absent = [
        name
        for name in metrics
        if name not in experiment.metrics and (name in goal_names or metrics[name].guardrail)
    ]
    decisions = {}
    for arm, by_metric in readings.items():
        harms = [
            reasons.harm(by_metric[str(alert.metric)])
            for alert in firing
            if (alert.kind, alert.arm) == ("harm", arm)
        ]
        goals = [by_metric[name] for name in goal_names if name in by_metric]
        guardrails = [reading for reading in by_metric.values() if reading.margin]
        kind: DecisionKind
        if doubts:
            kind, why = "investigate", doubts + reasons.harm_too(harms)
        elif against := harms + [reasons.verdict(goal) for goal in goals if goal.verdict == "worse"]:
            kind, why = "roll_back", against
        elif absent:
            kind, why = "inconclusive", [reasons.ENDED, *map(reasons.absent, absent)]
        else:
            kind, why = _when_nothing_is_wrong(experiment, goals, guardrails, health, ended)
        decisions[arm] = Decision(kind, tuple(why), bool(harms))
    return decisions


def held_back(health: Health) -> Health:
    """With no arm shipped, since the input has yet to be checked."""
    waiting = Decision("keep_running", (reasons.UNCHECKED,))
    held = {arm: waiting for arm, decision in health.decisions.items() if decision.decision == "ship"}
    return replace(health, decisions=health.decisions | held, caught_up=False) if held else health


def _when_nothing_is_wrong(
    experiment: ExperimentPlan,
    goals: list[Reading],
    guardrails: list[Reading],
    health: Health,
    ended: bool,
) -> tuple[DecisionKind, list[str]]:
    settings = experiment.settings
    if not health.caught_up:
        return "keep_running", [reasons.BEHIND]
    if settings.takes_one_look and not ended:
        return "keep_running", [reasons.awaiting_end(experiment.end)]
    better = [goal for goal in goals if goal.verdict == "better"]
    uncleared = [guardrail for guardrail in guardrails if not guardrail.is_cleared]
    met = [
        *map(reasons.verdict, better),
        *(reasons.cleared(guardrail) for guardrail in guardrails if guardrail.is_cleared),
    ]
    # With no goal, an arm ships on its guardrails alone.
    has_a_case = bool(better) if goals else bool(guardrails)
    if has_a_case and not uncleared:
        return "ship", met
    target = settings.target_lift
    if target and goals and not better and all(goal.rules_out(target) for goal in goals):
        return "no_difference", [reasons.ruled_out(goal, target) for goal in goals]
    pace = None if ended else Pace(settings, health)
    awaited = [] if better else [reasons.open_goal(goal, pace) for goal in goals]
    awaited += [reasons.open_guardrail(guardrail, pace) for guardrail in uncleared]
    awaited = awaited or [reasons.NOTHING_TO_SHOW]
    if ended:
        return "inconclusive", [reasons.ENDED, *awaited, *met]
    return "keep_running", [*awaited, *met]
