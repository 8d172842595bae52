"""From a tally to its records."""

from collections.abc import Iterator, Mapping
from itertools import chain

from msgspec.structs import replace

from cuped_stream.common import clock
from cuped_stream.plan import Plan
from cuped_stream.records import Record, key_of
from cuped_stream.results.alerts import alerts_of, suspect_metrics
from cuped_stream.results.alerts.signal import Evidence
from cuped_stream.results.arms import count_arms
from cuped_stream.results.caps import Caps, with_cap
from cuped_stream.results.comparisons import comparisons_of
from cuped_stream.results.covariates import CovariateChecks
from cuped_stream.results.decisions import decisions_of, has_ended
from cuped_stream.results.estimates import ArmEstimate, answer
from cuped_stream.results.health import health_of
from cuped_stream.results.quantiles import answer_quantiles
from cuped_stream.results.questions import ask, gather
from cuped_stream.results.warnings import has_too_many_strata, is_overflowing
from cuped_stream.state.coverage import Coverage
from cuped_stream.state.tally import Tally

Records = dict[bytes, Record]
"""By key, in the order in which they are shown."""


def report(
    plan: Plan, tally: Tally, previous: Mapping[bytes, Record] | None = None, coverage: Coverage | None = None
) -> Records:
    """The present records. Of the `previous` ones, only their times and the alerts' states carry over."""
    previous, coverage, now = previous or {}, coverage or Coverage(), clock.rfc3339(clock.now())
    records: Records = {}
    for record in _records(plan, tally, previous, coverage, now):
        key = key_of(record)
        old = previous.get(key)
        records[key] = old if old and replace(record, time=old.time) == old else replace(record, time=now)
    return records


def _records(
    plan: Plan, tally: Tally, previous: Mapping[bytes, Record], coverage: Coverage, now: str
) -> Iterator[Record]:
    arms = {experiment.name: count_arms(experiment, tally) for experiment in plan.experiments}
    questions = {own.name: ask(own, plan.config.metrics, tally, arms[own.name]) for own in plan.experiments}
    checks, answers = CovariateChecks(), dict[int, list[ArmEstimate]]()
    asked = list(chain.from_iterable(questions.values()))
    caps = Caps(asked, tally)
    for group in gather(asked, caps.table_of):
        checks.examine(group)
        answers |= {id(question): found for question, found in answer(group, tally)}
    answers |= {id(question): found for question, found in answer_quantiles(asked, tally)}
    for question in asked:
        if (cap := caps.cap_of(question)) is not None:
            answers[id(question)] = with_cap(answers[id(question)], cap, caps.units_over(question))

    for experiment in plan.experiments:
        name = experiment.name
        answered = [(question, answers[id(question)]) for question in questions[name]]
        health = health_of(plan, experiment, arms[name], tally, coverage, sorted(checks.unusable[name]))
        alerts = alerts_of(
            Evidence(experiment, tally, arms[name], health, answered, checks), previous, coverage, now
        )
        incomplete = {
            own.id
            for own in experiment.accumulators.values()
            if own.id in coverage.gaps
            or has_too_many_strata(arms[name])
            or (own.segment_field and is_overflowing(tally, own))
        }
        ended = has_ended(experiment, coverage)
        comparisons = list(
            comparisons_of(answered, incomplete, suspect_metrics(experiment, alerts), has_ended=ended)
        )
        yield from comparisons
        yield replace(
            health,
            warnings=(*health.warnings, *caps.warnings(questions[name])),
            decisions=decisions_of(experiment, plan.config.metrics, comparisons, health, alerts, ended),
        )
        yield from alerts
