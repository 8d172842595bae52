"""The sentences that explain a decision."""

from cuped_stream.common import clock
from cuped_stream.kinds import kind_of
from cuped_stream.records import Alert, Estimate, Health
from cuped_stream.results.decisions.outlook import Pace
from cuped_stream.results.decisions.reading import Reading
from cuped_stream.results.reasons import INSUFFICIENT
from cuped_stream.results.rounding import duration, percent, percent_range

BEHIND = "The service has not caught up with its input. Nothing is shipped on a part of the data."
UNCHECKED = "The service is sampling its input, to see that the config fits it. Nothing is shipped before."
ENDED = "The experiment has ended."
NOTHING_TO_SHOW = (
    "There is no goal and no guardrail above 0, so nothing can show that the arm is fit to ship."
)
_YEAR = 365 * 86_400
_HOPELESS_GROWTH = 1000


def doubts(alerts: list[Alert], health: Health) -> list[str]:
    """Why the data cannot be trusted. `alerts` has those about the data that fire."""
    metrics_by_kind: dict[str, list[str]] = {}
    for alert in alerts:
        metrics_by_kind.setdefault(alert.kind, []).extend([repr(alert.metric)] if alert.metric else [])
    sentences = []
    for kind, metrics in metrics_by_kind.items():
        on_metrics = f" on {', '.join(metrics)}" if metrics else ""
        sentences.append(f"The alert {kind} fires{on_metrics}, so the data is suspect.")
    if not health.complete:
        sentences.append("Rows are lacking. The warnings say which.")
    return sentences


def harm(reading: Reading) -> str:
    margin = f" by more than {_plain(reading.margin)}" if reading.margin else ""
    lift = reading.comparison.lift
    now = f": the lift is now {_lift(lift)}" if lift else ""
    return f"Guardrail {reading.comparison.metric!r} has been shown to be harmed{margin}{now}."


def harm_too(harms: list[str]) -> list[str]:
    return (
        ["The alert harm fires too. A crashing arm raises both kinds, so turn it off first.", *harms]
        if harms
        else []
    )


def verdict(goal: Reading) -> str:
    return f"Goal {goal.comparison.metric!r} is {goal.verdict}{_figures(goal)}."


def cleared(guardrail: Reading) -> str:
    subject = f"Guardrail {guardrail.comparison.metric!r}"
    moved = "fallen" if guardrail.metric.direction > 0 else "risen"
    return f"{subject} has not {moved} by more than {_plain(guardrail.margin)}{_figures(guardrail)}."


def ruled_out(goal: Reading, target: float) -> str:
    subject = f"Goal {goal.comparison.metric!r}"
    return f"{subject} moves by less than the target of {_plain(target)}, either way{_figures(goal)}."


def absent(metric: str) -> str:
    return f"It has no results for {metric!r} as that is now defined, which the decision needs."


def awaiting_end(end: int | None) -> str:
    if end is None:
        return 'Under inference = "fixed" the one look is taken at the end, and none is set. Set end.'
    return f"The one look is taken when the experiment ends, at {clock.rfc3339(end)}."


def open_goal(goal: Reading, pace: Pace | None) -> str:
    subject = f"Goal {goal.comparison.metric!r}"
    if goal.interval is None or goal.lift is None:
        return f"{subject} {_why_no_interval(goal)}."
    sentence = f"{subject} is undecided{_figures(goal)}."
    if goal.gains[0] > 0 or goal.gains[1] < 0:
        return f"{sentence} That is not enough after the correction for several comparisons."
    if pace is None:
        return sentence
    reach = abs(goal.lift.estimate)
    if target := pace.settings.target_lift:
        reach = max(reach, target - reach)
    return sentence + _how_long(goal, reach, pace)


def open_guardrail(guardrail: Reading, pace: Pace | None) -> str:
    subject, margin = f"Guardrail {guardrail.comparison.metric!r}", guardrail.margin
    if guardrail.interval is None or guardrail.lift is None:
        return f"{subject} {_why_no_interval(guardrail)}."
    sentence = (
        f"{subject} has not been shown to be within its margin of {_plain(margin)}{_figures(guardrail)}."
    )
    room = guardrail.metric.direction * guardrail.lift.estimate + margin
    if pace is None:
        return sentence
    if room <= 0:
        return f"{sentence} If the lift stays as it is, it never will be."
    return sentence + _how_long(guardrail, room, pace)


def _how_long(reading: Reading, reach: float, pace: Pace) -> str:
    """A sentence on the wait until the interval reaches only `reach` either side of the lift, or ""."""
    low, high = reading.gains
    if high <= low or not kind_of(reading.metric).narrows_steadily:
        return ""
    if reach**2 * _HOPELESS_GROWTH < ((high - low) / 2) ** 2:
        return " If the lift stays as it is, no end is in sight."
    units = pace.units_to_narrow(reading, reach)
    if (seconds := pace.seconds_for(reading, units)) is None:
        to_two_digits = float(f"{units:.2g}")
        wait = f"about {max(to_two_digits, 10):,.0f} more units, split evenly"
    else:
        wait = "over a year" if seconds > _YEAR else f"about {duration(seconds)} more"
    return f" If the lift stays as it is, that takes {wait}."


def _why_no_interval(reading: Reading) -> str:
    comparison, window = reading.comparison, reading.metric.window
    if comparison.reason:
        return f"has no estimate: {INSUFFICIENT.get(comparison.reason, comparison.reason)}"
    if window and reading.final.effect is None:
        closed = reading.final.units + reading.final.control_units
        so_far = f"the {closed:,} that count give no estimate" if closed else "none counts"
        return (
            f"counts a unit once its window of {duration(window.total_seconds())} is over, which must be "
            f"before the experiment's end. So far {so_far}"
        )
    return "has no bounds on its lift, because the control's mean cannot be told from zero"


def _figures(reading: Reading) -> str:
    if not (reading.lift and reading.interval):
        return ""
    whose = " over the units whose window has ended" if reading.metric.window else ""
    return f": the lift{whose} is {_lift(reading.lift)} ({percent_range(reading.interval)})"


def _lift(lift: Estimate) -> str:
    return percent(lift.estimate, lift.std_error)


def _plain(fraction: float) -> str:
    return f"{100 * fraction:g}%"
