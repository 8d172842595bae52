"""From a tally to its records."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain

from msgspec.structs import replace

from cuped_stream import clock
from cuped_stream.monitor import signals
from cuped_stream.monitor.answers import Answer, answer
from cuped_stream.monitor.arms import lineup_of
from cuped_stream.monitor.comparisons import Answered, comparisons_of
from cuped_stream.monitor.covariates import CovariateChecks
from cuped_stream.monitor.coverage import Coverage
from cuped_stream.monitor.health import health_of, is_overflowing
from cuped_stream.monitor.questions import ask, gather
from cuped_stream.monitor.tally import Tally
from cuped_stream.plan import ExperimentPlan, Plan
from cuped_stream.records import Alert, Record, alert_key, key_of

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
    lineups = {experiment.name: lineup_of(experiment, tally) for experiment in plan.experiments}
    questions = ask(plan, tally, lineups)
    checks, answers = CovariateChecks(), dict[int, list[Answer]]()
    for group in gather(questions, tally):
        checks.examine(group)
        answers |= {id(question): found for question, found in answer(group, tally)}
    by_experiment: defaultdict[str, Answered] = defaultdict(list)
    for question in questions:
        by_experiment[question.experiment.name].append((question, answers[id(question)]))

    for experiment in plan.experiments:
        name, answered = experiment.name, by_experiment[experiment.name]
        health = health_of(plan, experiment, lineups[name], tally, coverage, sorted(checks.unusable[name]))
        evidence = chain(
            signals.harm(answered),
            signals.sample_ratio(health),
            signals.covariate_imbalance(experiment, health, checks),
            signals.multiple_exposures(health),
            signals.repeated_units(experiment, tally),
        )
        alerts = list(_alerts(experiment, evidence, previous, coverage, now))
        unreliable = any(alert.state == "firing" and alert.kind != "harm" for alert in alerts)
        incomplete = {
            piece.id
            for piece in experiment.pieces.values()
            if piece.id in coverage.gaps or (piece.segment_field and is_overflowing(tally, piece))
        }
        yield from comparisons_of(answered, incomplete, unreliable=unreliable)
        yield health
        yield from alerts


def _alerts(
    experiment: ExperimentPlan,
    evidence: Iterable[signals.Signal],
    previous: Mapping[bytes, Record],
    coverage: Coverage,
    now: str,
) -> Iterator[Alert]:
    """A firing alert stays as it was raised, so that the topic sees it once."""
    for signal in evidence:
        old = previous.get(alert_key(experiment.name, signal.kind, signal.metric, signal.arm))
        alert = old if isinstance(old, Alert) else None
        is_firing = alert is not None and alert.state == "firing"
        if coverage.behind.isdisjoint([experiment.census, *signal.pieces]):
            if signal.message and not is_firing:
                alert = Alert(
                    experiment=experiment.name,
                    kind=signal.kind,
                    state="firing",
                    metric=signal.metric,
                    arm=signal.arm,
                    since=now,
                    message=signal.message,
                )
            elif alert and is_firing and signal.is_clear:
                message = f"No longer seen. From {alert.since}: {alert.message}"
                alert = replace(alert, state="resolved", since=now, message=message)
        if alert:
            yield alert
