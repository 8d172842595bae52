"""What the page is told: every experiment in brief, and those that it shows in full."""

from collections import defaultdict
from collections.abc import Collection
from typing import Any

from cuped_stream.common import clock
from cuped_stream.folding.reasons import REJECTIONS
from cuped_stream.records import Alert, Comparison, Health, Record, encode_record
from cuped_stream.results.history import point_of
from cuped_stream.results.live_status import LiveStatus
from cuped_stream.results.reasons import INSUFFICIENT

_URGENT = ("roll_back", "investigate", "ship", "no_difference", "inconclusive")


def encode_view(live_status: LiveStatus, wanted: Collection[str] | None) -> bytes:
    """The view as JSON, with details of the wanted experiments: of all if that is None, or there is one."""
    by_experiment: defaultdict[str, list[Record]] = defaultdict(list)
    for record in live_status.records.values():
        by_experiment[record.experiment].append(record)
    briefs = sorted(filter(None, map(_brief, by_experiment.values())), key=_urgency)
    names = [brief["name"] for brief in briefs]
    shown = names if wanted is None or len(names) == 1 else [name for name in names if name in wanted]
    view = {
        "now": clock.rfc3339(clock.now()),
        "trouble": live_status.why_not_ready,
        "config_trouble": live_status.config_trouble,
        "experiments": briefs,
        "details": [_detail(live_status, by_experiment[name]) for name in shown],
        "reasons": REJECTIONS | INSUFFICIENT,
    }
    return encode_record(view)


def _brief(records: list[Record]) -> dict[str, Any] | None:
    health = next((record for record in records if isinstance(record, Health)), None)
    if health is None:
        return None
    alerts = [record for record in records if isinstance(record, Alert)]
    return {
        "name": health.experiment,
        "units": sum(health.units.values()),
        "final": health.final,
        "complete": health.complete,
        "caught_up": health.caught_up,
        "alerts": [alert.kind for alert in alerts if alert.state == "firing" and not alert.muted],
        "decisions": [(arm, decision.decision) for arm, decision in health.decisions.items()],
    }


def _urgency(brief: dict[str, Any]) -> tuple[object, ...]:
    """The list's order: live before final, then by harm, by the decisions in `_URGENT`, and by gaps."""
    decisions = {decision for _, decision in brief["decisions"]}
    # False sorts first, so each of these is false for the more urgent experiment.
    is_harmless = "harm" not in brief["alerts"]
    lacks_decision = [kind not in decisions for kind in _URGENT]
    return (brief["final"], is_harmless, lacks_decision, brief["complete"], brief["name"])


def _detail(live_status: LiveStatus, records: list[Record]) -> dict[str, Any]:
    health = next(record for record in records if isinstance(record, Health))
    comparisons = [record for record in records if isinstance(record, Comparison)]
    past = live_status.history.series(health.experiment)
    series = []
    for comparison in comparisons:
        if comparison.segment is not None:
            continue
        points = past.get((comparison.metric, comparison.arm), [])
        if present := point_of(comparison, "", health):
            points = [*(point for point in points if point.units < present.units), present]
        rows = [
            (point.units, point.time, point.lift, point.interval, point.unadjusted_interval)
            for point in points
        ]
        series.append({"metric": comparison.metric, "arm": comparison.arm, "points": rows})
    # As pairs, since JavaScript would reorder keys that look like numbers.
    arms = [(arm, units, (health.planned_shares or {}).get(arm)) for arm, units in health.units.items()]
    alerts = [record for record in records if isinstance(record, Alert)]
    return {
        "health": health,
        "arms": arms,
        "comparisons": comparisons,
        "alerts": alerts,
        "series": series,
        "phases": live_status.history.phase_starts(health.experiment),
    }
