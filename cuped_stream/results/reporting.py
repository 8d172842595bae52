"""From a tally to its records."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain

from msgspec.structs import replace

from cuped_stream.common import clock
from cuped_stream.kinds import kind_of
from cuped_stream.kinds.protocol import Estimates, MetricKind
from cuped_stream.kinds.questions import Question
from cuped_stream.plan import ExperimentPlan, Plan
from cuped_stream.records import Record, key_of
from cuped_stream.results.alerts import alerts_of, suspect_metrics
from cuped_stream.results.alerts.signal import Evidence
from cuped_stream.results.arms import count_arms
from cuped_stream.results.comparisons import comparisons_of
from cuped_stream.results.decisions import decisions_of, has_ended, held_back
from cuped_stream.results.health import health_of
from cuped_stream.results.questions import questions_of
from cuped_stream.results.warnings import has_too_many_strata, is_overflowing
from cuped_stream.state.arm_counts import ArmCounts
from cuped_stream.state.coverage import Coverage
from cuped_stream.state.tally import Tally
from cuped_stream.suspicions.bare_deletes import bare_deletes

Records = dict[bytes, Record]
"""By key, in the order in which they are shown."""


def report(
    plan: Plan, tally: Tally, previous: Mapping[bytes, Record] | None = None, coverage: Coverage | None = None
) -> Records:
    """The present records. Of the `previous` ones, only their times and the alerts' states carry over."""
    previous = previous or {}
    now = clock.rfc3339(clock.now())
    records: Records = {}
    for record in _records(plan, tally, previous, coverage or Coverage(), now):
        key = key_of(record)
        old = previous.get(key)
        if old is not None and replace(record, time=old.time) == old:
            records[key] = old
        else:
            records[key] = replace(record, time=now)
    return records


def _records(
    plan: Plan, tally: Tally, previous: Mapping[bytes, Record], coverage: Coverage, now: str
) -> Iterator[Record]:
    arms = {experiment.name: count_arms(experiment, tally) for experiment in plan.experiments}
    questions = {
        experiment.name: questions_of(experiment, plan.config.metrics, tally, arms[experiment.name])
        for experiment in plan.experiments
    }
    estimates = _estimate(chain.from_iterable(questions.values()), tally)
    for experiment in plan.experiments:
        name = experiment.name
        answered = [(question, estimates.by_question[question]) for question in questions[name]]
        unusable_covariates = sorted(estimates.covariates.unusable[name])
        health = health_of(plan, experiment, arms[name], tally, coverage, unusable_covariates)
        suspicions = [*coverage.suspicions.get(name, ()), *bare_deletes(plan, experiment, tally)]
        evidence = Evidence(experiment, tally, arms[name], health, answered, estimates.covariates, suspicions)
        alerts = alerts_of(evidence, previous, coverage, now)
        incomplete = _incomplete_accumulators(experiment, arms[name], tally, coverage)
        ended = has_ended(experiment, coverage)
        comparisons = list(
            comparisons_of(answered, incomplete, suspect_metrics(experiment, alerts), has_ended=ended)
        )
        yield from comparisons
        hints = (suspicion.message for suspicion in suspicions if suspicion.is_warning)
        health = replace(
            health,
            warnings=(*health.warnings, *estimates.warnings[name], *hints),
            decisions=decisions_of(
                experiment, plan.config._metrics_of(name), comparisons, health, alerts, ended
            ),
        )
        yield held_back(health) if name in coverage.unchecked else health
        yield from alerts


def _estimate(questions: Iterable[Question], tally: Tally) -> Estimates:
    """Each kind gets the questions of all experiments at once, so that it can work on them in batches."""
    questions_by_kind: defaultdict[MetricKind, list[Question]] = defaultdict(list)
    for question in questions:
        questions_by_kind[kind_of(question.metric)].append(question)
    estimates = Estimates()
    for kind, its_questions in questions_by_kind.items():
        kind.estimate(its_questions, tally, estimates)
    return estimates


def _incomplete_accumulators(
    experiment: ExperimentPlan, arm_counts: ArmCounts, tally: Tally, coverage: Coverage
) -> set[str]:
    return {
        accumulator.id
        for accumulator in experiment.accumulators.values()
        if accumulator.id in coverage.gaps
        or has_too_many_strata(arm_counts)
        or (accumulator.segment_field and is_overflowing(tally, accumulator))
    }
