"""The alerts. Each is a module with a `signals` function, registered by its name in `records.AlertKind`."""

from collections.abc import Callable, Iterator, Mapping
from importlib import import_module
from typing import get_args

from msgspec.structs import replace

from cuped_stream.plan import ExperimentPlan
from cuped_stream.records import Alert, AlertKind, Record, alert_key
from cuped_stream.results.alerts.signal import Evidence, Signal
from cuped_stream.state.coverage import Coverage

_SIGNALS: dict[AlertKind, Callable[[Evidence], Iterator[Signal]]] = {
    kind: import_module(f"{__name__}.{kind}").signals for kind in get_args(AlertKind)
}


_SUSPECT = " An alert about the data fires too, so the data is suspect and this may be its doing."


def alerts_of(
    evidence: Evidence, previous: Mapping[bytes, Record], coverage: Coverage, now: str
) -> list[Alert]:
    """An alert keeps its previous state while any of the state that it rests on is behind the input."""
    experiment = evidence.experiment
    alerts = []
    for kind, signals in _SIGNALS.items():
        for signal in signals(evidence):
            old = previous.get(alert_key(experiment.name, kind, signal.metric, signal.arm))
            alert = old if isinstance(old, Alert) else None
            if coverage.behind.isdisjoint([experiment.counts_id, *signal.accumulators]):
                alert = _next_state(alert, experiment.name, kind, signal, now)
            if alert:
                alerts.append(replace(alert, muted=kind in experiment.settings.mute))
    suspect = suspect_metrics(experiment, alerts)
    return [_with_doubt(alert, suspect) if alert.kind == "harm" else alert for alert in alerts]


def suspect_metrics(experiment: ExperimentPlan, alerts: list[Alert]) -> set[str]:
    """The metrics whose verdicts are spoiled by an alert about the data. One with no metric spoils all."""
    suspect: set[str] = set()
    for alert in alerts:
        if alert.state == "firing" and alert.kind != "harm" and not alert.muted:
            suspect.update([alert.metric] if alert.metric else experiment.metrics)
    return suspect


def _next_state(
    alert: Alert | None, experiment: str, kind: AlertKind, signal: Signal, now: str
) -> Alert | None:
    """A firing alert stays as it was raised, so that the topic sees it once."""
    if alert is None or alert.state != "firing":
        if not signal.message:
            return alert
        return Alert(
            experiment=experiment,
            kind=kind,
            state="firing",
            metric=signal.metric,
            arm=signal.arm,
            since=now,
            message=signal.message,
            fix=signal.fix,
        )
    if signal.is_clear:
        message = f"No longer seen. From {alert.since}: {alert.message}"
        return replace(alert, state="resolved", since=now, message=message, fix=None)
    if signal.is_advice and signal.message:
        return replace(alert, message=signal.message, fix=signal.fix)
    return alert


def _with_doubt(harm: Alert, suspect: set[str]) -> Alert:
    """The doubt is added to the message, or taken out of it, as alerts about the data come and go."""
    is_suspect = harm.state == "firing" and harm.metric in suspect
    message = harm.message.removesuffix(_SUSPECT)
    return replace(harm, suspect=is_suspect, message=message + _SUSPECT if is_suspect else message)
