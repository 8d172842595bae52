"""Comparisons as a table, and the notes that explain its words."""

from collections.abc import Callable, Iterator
from itertools import groupby
from operator import attrgetter

from rich.table import Table
from rich.text import Text

from cuped_stream.cli.output.grid import ABSENT, new_table
from cuped_stream.common.text import printable
from cuped_stream.records import Bounds, Closed, Comparison, Estimate
from cuped_stream.results.reasons import INSUFFICIENT
from cuped_stream.results.rounding import percent, percent_range, with_error

_STYLES = {"better": "bold green", "worse": "bold red", "unreliable": "bold yellow", "undecided": ""}
_WIDTH_FOR_EFFECTS = 125


def table_of(comparisons: list[Comparison], in_segments: bool, width: int) -> Table:
    """On a narrow terminal the metric is a row above its arms, so that both intervals still fit."""
    is_wide = width >= _WIDTH_FOR_EFFECTS
    names = ["Segment", "Arm"] if in_segments else ["Arm"]
    if is_wide:
        names.insert(0, "Metric")
    table = new_table(names, ["Lift", f"{100 * (1 - comparisons[0].alpha):.6g}% interval"])
    table.add_column("Verdict", overflow="fold")
    columns = _optional_columns(comparisons, in_segments, is_wide)
    for heading in columns:
        table.add_column(heading, justify="right", overflow="fold")
    for metric, records in groupby(comparisons, attrgetter("metric")):
        if not is_wide:
            table.add_row(printable(metric), style="bold")
        for record in records:
            segment = [f"{field}={value}" for field, value in (record.segment or {}).items()]
            first, *others = [*segment, record.arm]
            words = INSUFFICIENT.get(record.reason, record.reason) if record.reason else _verdict(record)
            table.add_row(
                *map(printable, [metric, first, *others] if is_wide else [f" {first}", *others]),
                *_cells(record, words if record.complete else f"{words} (incomplete)"),
                *(cell(record) for cell in columns.values()),
            )
            if (closed := record.closed) and record.open_share:
                cells = _cells(closed, _verdict(closed) if closed.effect else "no estimate yet")
                table.add_row(*[""] * (len(names) - 1), f"  closed ({record.open_share:.0%} open)", *cells)
    return table


def _optional_columns(
    comparisons: list[Comparison], in_segments: bool, is_wide: bool
) -> dict[str, Callable[[Comparison], str]]:
    """The headings that there is use and room for, each with the function that gives its cells."""
    has_cuped = any(map(_is_adjusted, comparisons))
    has_effects = is_wide or any(record.effect and not record.lift for record in comparisons)
    columns: dict[str, Callable[[Comparison], str]] = {}
    if has_cuped:
        columns["Variance\nremoved"] = _variance_removed
    if has_cuped and (is_wide or not (in_segments or has_effects)):
        columns["Interval\nwithout CUPED"] = _unadjusted
    if has_effects:
        columns["Effect (std. error)"] = _effect
    if any(record.posterior for record in comparisons):
        columns["Shrunk lift\n(chance better)"] = _posterior
    return columns


def notes_on(comparisons: list[Comparison]) -> Iterator[str]:
    rows: list[Comparison | Closed] = [
        *comparisons,
        *(comparison.closed for comparison in comparisons if comparison.closed and comparison.open_share),
    ]
    is_one_look = [row.one_look is not None for row in rows if row.effect]
    if not (is_one_look and all(is_one_look)):
        yield "Valid however often you look. Verdicts also allow for the number of comparisons."
    if any(is_one_look):
        yield "Valid for this one look only. Verdicts also allow for the number of comparisons."
    alpha = min((comparison.alpha for comparison in comparisons), default=0)
    near = [row for row in rows if _is_near_miss(row)]
    awaited = [
        row for row in near if row.effect and row.effect.adjusted_anytime_p_value < alpha and not row.one_look
    ]
    if awaited:
        yield '* Under inference = "fixed", verdicts wait for the end of the experiment.'
    if len(near) > len(awaited):
        yield "* The interval leaves out zero, but among this many comparisons one may do so by chance."
    if any(comparison.quantile and _is_ahead_of_its_interval(comparison) for comparison in comparisons):
        yield "A quantile's interval is rounded outward, so its verdict may come while it still holds zero."
    if any(row.effect and not _bounds(row) for row in rows):
        yield "A lift is absent or unbounded while the control's mean may still be near zero."
    last_of_each_cap = {(record.metric, record.cap): record for record in comparisons if not record.segment}
    for record in last_of_each_cap.values():
        if record.cap is not None:
            yield printable(
                f"{record.metric!r} is capped at {record.cap:,g}, and {record.capped_share:.1%} of units are "
                "above that."
            )
    if len(rows) > len(comparisons):
        yield '"Closed" has only the units whose window has ended, so buying sooner is not buying more.'


def lift_text(lift: Estimate | None) -> str:
    return percent(lift.estimate, lift.std_error) if lift else ABSENT


def _cells(record: Comparison | Closed, verdict: str) -> list[str | Text]:
    interval = _interval(_bounds(record)) if record.lift else ABSENT
    return [lift_text(record.lift), interval, Text(verdict, _STYLES[record.verdict])]


def _bounds(record: Comparison | Closed) -> Bounds | None:
    if record.one_look:
        return record.one_look.lift_ci
    return record.lift.anytime_ci if record.lift else None


def _interval(bounds: Bounds | None) -> str:
    return percent_range(bounds) if bounds else "unbounded"


def _is_near_miss(record: Comparison | Closed) -> bool:
    """Whether it is undecided though its interval leaves out zero."""
    bounds = _bounds(record)
    return record.verdict == "undecided" and bounds is not None and bounds[0] * bounds[1] > 0


def _is_ahead_of_its_interval(record: Comparison) -> bool:
    bounds = _bounds(record)
    return record.verdict in ("better", "worse") and bounds is not None and bounds[0] * bounds[1] <= 0


def _verdict(record: Comparison | Closed) -> str:
    return f"{record.verdict}*" if _is_near_miss(record) else record.verdict


def _is_adjusted(record: Comparison) -> bool:
    return abs(record.variance_reduction or 0) > 1e-9


def _variance_removed(record: Comparison) -> str:
    return f"{record.variance_reduction:z.0%}" if _is_adjusted(record) else ABSENT


def _unadjusted(record: Comparison) -> str:
    if not (_is_adjusted(record) and record.unadjusted and (lift := record.unadjusted.lift)):
        return ABSENT
    return _interval(lift.ci if record.one_look else lift.anytime_ci)


def _effect(record: Comparison) -> str:
    return with_error(record.effect.estimate, record.effect.std_error) if record.effect else ABSENT


def _posterior(record: Comparison) -> str:
    if not (record.posterior and record.lift):
        return ABSENT
    chance = record.posterior.chance_better
    words = ">99%" if chance > 0.99 else "<1%" if chance < 0.01 else f"{chance:.0%}"
    return f"{percent(record.posterior.lift, record.lift.std_error)} ({words})"
