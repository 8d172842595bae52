"""Every Prometheus series, declared once. docs/metrics.md is held to this list."""

import time
from collections.abc import Callable, Iterable, Iterator
from operator import attrgetter
from typing import Literal, NamedTuple

from cuped_stream import __version__
from cuped_stream.records import Alert, Comparison, Health
from cuped_stream.results.live_status import LiveStatus

Samples = Iterable[tuple[tuple[object, ...], float | None]]
"""Labels and a value. None is left out."""


class Series(NamedTuple):
    """One Prometheus series, with the function that gives its samples."""

    name: str
    labels: tuple[str, ...]
    help: str
    samples: Callable[["Sources"], Samples]
    kind: Literal["gauge", "counter"] = "gauge"


class Sources:
    """What one scrape reads its values from.

    Only the publisher exports results, so that no series is doubled.
    """

    def __init__(self, live_status: LiveStatus) -> None:
        self.live_status, self.vitals = live_status, live_status.vitals
        self.is_publisher = live_status.is_publisher and not live_status.may_be_deposed
        self._records = live_status.exported_records if self.is_publisher else {}

    def comparisons(self) -> Iterator[Comparison]:
        """The overall comparisons. Segments have no series."""
        for record in self._records.values():
            if isinstance(record, Comparison) and record.segment is None:
                yield record

    def healths(self) -> Iterator[Health]:
        return (record for record in self._records.values() if isinstance(record, Health))

    def alerts(self) -> Iterator[Alert]:
        return (record for record in self._records.values() if isinstance(record, Alert))


def _of_comparisons(name: str, help: str, value: Callable[[Comparison], float | None]) -> Series:
    def samples(sources: Sources) -> Samples:
        for comparison in sources.comparisons():
            yield (comparison.experiment, comparison.metric, comparison.arm), value(comparison)

    return Series(name, ("experiment", "metric", "arm"), help, samples)


def _of_estimates(part: str) -> Iterator[Series]:
    """The series of a comparison's `effect` or `lift`."""

    def read(field: str, index: int | None = None) -> Callable[[Comparison], float | None]:
        def value(record: Comparison) -> float | None:
            found = getattr(getattr(record, part), field, None)
            return found if found is None or index is None else found[index]

        return value

    meaning = {
        "effect": "The arm's adjusted mean minus the control's",
        "lift": "The effect over the control's mean",
    }
    yield _of_comparisons(f"cuped_{part}", f"{meaning[part]}.", read("estimate"))
    yield _of_comparisons(f"cuped_{part}_std_error", f"The {part}'s standard error.", read("std_error"))
    for field, kind in (("anytime_ci", "anytime-valid"), ("ci", "fixed-horizon")):
        for index, end in enumerate(("lower", "upper")):
            help = f"The {end} end of the {part}'s {kind} interval."
            yield _of_comparisons(f"cuped_{part}_{field}_{end}", help, read(field, index))


def _of_experiments(name: str, help: str, value: Callable[[Health], float | None]) -> Series:
    def samples(sources: Sources) -> Samples:
        return (((health.experiment,), value(health)) for health in sources.healths())

    return Series(name, ("experiment",), help, samples)


def _of_counts(name: str, label: str, help: str, counts: Callable[[Health], dict[str, int]]) -> Series:
    def samples(sources: Sources) -> Samples:
        for health in sources.healths():
            for key, count in counts(health).items():
                yield (health.experiment, key), count

    return Series(name, ("experiment", label), help, samples)


def _of_worker(name: str, help: str, value: Callable[[Sources], float | None]) -> Series:
    kind: Literal["gauge", "counter"] = "counter" if name.endswith("_total") else "gauge"
    return Series(name, (), help, lambda sources: [((), value(sources))], kind)


def _age(moment: float | None) -> float | None:
    return None if moment is None else max(time.time() - moment, 0)


def _of_alerts(name: str, help: str, value: Callable[[Alert], bool]) -> Series:
    def samples(sources: Sources) -> Samples:
        for alert in sources.alerts():
            yield (alert.experiment, alert.kind, alert.metric or "", alert.arm or ""), value(alert)

    return Series(name, ("experiment", "kind", "metric", "arm"), help, samples)


def _decisions(sources: Sources) -> Samples:
    """Machines act on these, so a worker that may be stale gives none."""
    if sources.live_status.why_not_ready is None:
        for health in sources.healths():
            for arm, decision in health.decisions.items():
                yield (health.experiment, arm, decision.decision), 1


def _fetch_paths(sources: Sources) -> Samples:
    if in_use := sources.vitals.fetch_path:
        for path in ("batches", "records"):
            yield (path,), path == in_use


_VERDICTS = {"better": 1, "worse": -1}
RESULTS = (
    *_of_estimates("effect"),
    *_of_estimates("lift"),
    _of_comparisons(
        "cuped_adjusted_anytime_p_value",
        "The anytime p-value after Holm's correction.",
        lambda comparison: comparison.effect.adjusted_anytime_p_value if comparison.effect else None,
    ),
    _of_comparisons(
        "cuped_verdict",
        "1 for better, -1 for worse, and 0 for undecided or unreliable.",
        lambda comparison: _VERDICTS.get(comparison.verdict, 0),
    ),
    _of_comparisons(
        "cuped_open_share", "The share of units whose window has not ended.", attrgetter("open_share")
    ),
    _of_comparisons(
        "cuped_closed_lift",
        "The lift over the units whose window has ended.",
        lambda comparison: (
            comparison.closed.lift.estimate if comparison.closed and comparison.closed.lift else None
        ),
    ),
    _of_comparisons(
        "cuped_closed_verdict",
        "The verdict over those units.",
        lambda comparison: _VERDICTS.get(comparison.closed.verdict, 0) if comparison.closed else None,
    ),
    _of_comparisons(
        "cuped_variance_reduction",
        "The share of the variance that CUPED removed.",
        attrgetter("variance_reduction"),
    ),
    Series(
        "cuped_decision",
        ("experiment", "arm", "decision"),
        "1 for the arm's present decision. It is absent while the publisher is not ready.",
        _decisions,
    ),
    _of_counts("cuped_units", "arm", "Units in the arm.", attrgetter("units")),
    _of_counts(
        "cuped_rejected_rows", "reason", "Rows of the experiment that were rejected.", attrgetter("rejected")
    ),
    _of_counts(
        "cuped_excluded_units", "metric", "Units with no usable value for the metric.", attrgetter("excluded")
    ),
    _of_experiments(
        "cuped_multiple_exposures", "Units seen in several arms.", attrgetter("multiple_exposures")
    ),
    _of_experiments("cuped_complete", "0 while rows are known to be lacking.", attrgetter("complete")),
    _of_experiments("cuped_final", "1 once the experiment is final.", attrgetter("final")),
    _of_experiments("cuped_late_rows", "Rows that came after it was final.", attrgetter("late")),
    _of_experiments("cuped_caught_up", "0 while the results are behind the input.", attrgetter("caught_up")),
    _of_experiments(
        "cuped_sample_ratio_anytime_p_value",
        "The anytime p-value of the arms' sizes against their weights.",
        lambda health: health.sample_ratio.anytime_p_value if health.sample_ratio else None,
    ),
    _of_experiments(
        "cuped_warnings", "The warnings in the health record.", lambda health: len(health.warnings)
    ),
    _of_alerts(
        "cuped_alert",
        "1 while the alert fires, and 0 once it is resolved.",
        lambda alert: alert.state == "firing",
    ),
    _of_alerts("cuped_alert_muted", "1 while the config mutes the alert.", attrgetter("muted")),
    _of_alerts(
        "cuped_alert_suspect", "1 for harm while an alert about the data fires too.", attrgetter("suspect")
    ),
)

WORKER = (
    Series("cuped_build_info", ("version",), "Always 1.", lambda _: [((__version__,), 1)]),
    _of_worker(
        "cuped_ready",
        "1 while /readyz answers 200.",
        lambda sources: sources.live_status.why_not_ready is None,
    ),
    _of_worker(
        "cuped_publisher", "1 on the worker that publishes the results.", lambda sources: sources.is_publisher
    ),
    _of_worker(
        "cuped_config_reloaded",
        "0 while the config's file cannot be taken, and the last good one runs.",
        lambda sources: sources.live_status.config_trouble is None,
    ),
    _of_worker(
        "cuped_names_over_limit",
        "Names that discovery left out for the limit on experiments. Only on the publisher.",
        lambda sources: sources.vitals.names_over_limit if sources.is_publisher else None,
    ),
    _of_worker(
        "cuped_clock_timestamp_seconds",
        "The event time by which windows close and experiments end. Only on the publisher.",
        lambda sources: sources.vitals.event_time if sources.is_publisher else None,
    ),
    _of_worker(
        "cuped_interval_seconds",
        "The configured interval.",
        lambda sources: sources.live_status.interval_seconds,
    ),
    _of_worker(
        "cuped_messages_total",
        "Input messages read, replays included.",
        lambda sources: sources.vitals.messages,
    ),
    _of_worker("cuped_rows_total", "Of those, the ones that counted.", lambda sources: sources.vitals.rows),
    Series(
        "cuped_rejections_total",
        ("reason",),
        "Messages sent to the rejected topic.",
        lambda sources: (((reason,), count) for reason, count in sources.vitals.rejected.items()),
        "counter",
    ),
    Series(
        "cuped_lag",
        ("topic", "partition"),
        "Offsets between this worker's position and the partition's end.",
        lambda sources: () if sources.live_status.may_be_deposed else sources.vitals.lag.items(),
    ),
    _of_worker(
        "cuped_checkpoint_age_seconds",
        "Time since all that was folded was last known to be stored.",
        lambda sources: _age(sources.vitals.checkpointed_at),
    ),
    _of_worker(
        "cuped_publication_age_seconds",
        "Time since the results topic was last known to be current. Only on the publisher.",
        lambda sources: _age(sources.vitals.published_at),
    ),
    _of_worker(
        "cuped_publication_duration_seconds",
        "How long the last changed results took to compute and write.",
        lambda sources: sources.vitals.publishing_seconds,
    ),
    Series(
        "cuped_fetch_path",
        ("path",),
        "1 for the way that messages are fetched: batches, the fast one, or records.",
        _fetch_paths,
    ),
)
