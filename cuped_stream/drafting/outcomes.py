"""Metrics from the events that are no exposures."""

import re
from collections.abc import Container, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from cuped_stream.common.arrays import Floats
from cuped_stream.common.text import words_of
from cuped_stream.common.toml_text import Lines, Value, spelled
from cuped_stream.drafting.aliases import LINKS
from cuped_stream.drafting.amounts import (
    AMOUNTS,
    REFUNDS,
    Amount,
    amount_of,
    refunds_among,
    shows_refunded,
    void_filter,
)
from cuped_stream.drafting.feeds import one_list
from cuped_stream.drafting.observations import note_base64, propose_cap, sounds_like_outcome
from cuped_stream.drafting.sample import Sample
from cuped_stream.drafting.shapes import Shape, split
from cuped_stream.results.lint import sounds_lower_is_better

_EVENTS_WRITTEN = 5
_PRE_PERIOD = "28d"
_STEPS_ON_THE_WAY = re.compile(r"view|start|begin|add|cart|click|open|updat|remov")
_SALES = re.compile(r"order|purchase|revenue|transaction|booking|sale|bought")
_GOALS = re.compile(r"checkout|sign|subscri|pay|paid|conver|enrol|regist")
# A tracker's own bookkeeping, and the assignments that come before exposures.
_NO_OUTCOMES = re.compile(r"statsig::.*|\[Experiment\] .*|\$(set|groupidentify|merge)|isEnabled|feature_flag")


class Events(NamedTuple):
    """One shape's events of one kind."""

    shape: Shape
    rows: Sample


class Outcome(NamedTuple):
    """A kind of event, which several sources may have."""

    name: str
    event: str
    where: dict[str, Value]
    found: list[Events]

    @property
    def title(self) -> str:
        return words_of(self.name)[:100] or "event"

    @property
    def rank(self) -> int:
        """0 for a sale, 1 for another goal, 2 for a step towards one, and 3 for anything else."""
        ranks = [rank for rank, words in enumerate((_SALES, _GOALS)) if words.search(self.title)]
        if not ranks or sounds_lower_is_better(self.title):
            return 3
        return 2 if _STEPS_ON_THE_WAY.search(self.title) else ranks[0]


def outcomes_of(shapes: Iterable[Shape], exposures: Container[str]) -> list[Outcome]:
    """The likeliest goal first."""
    outcomes: dict[tuple[str, str], Outcome] = {}
    for shape in shapes:
        for name, event, where, rows in _kinds_of(shape):
            if event not in exposures and event not in LINKS and not _NO_OUTCOMES.fullmatch(event):
                outcomes.setdefault((name, event), Outcome(name, event, where, [])).found.append(
                    Events(shape, rows)
                )
    return sorted(outcomes.values(), key=lambda outcome: outcome.rank)


def _kinds_of(shape: Shape) -> Iterator[tuple[str, str, dict[str, Value], Sample]]:
    for event, rows in shape.by_event():
        if not (shape.tracker and shape.tracker.custom):
            yield event, event, {}, rows
        elif event == shape.tracker.custom[0] and (key := rows.fields.get(shape.tracker.custom[1])):
            for name, its_rows in split(rows, key):
                yield name, event, {key.path: name}, its_rows


class MetricWriter:
    """Writes the [metrics], each with the attribute that serves it."""

    def __init__(self, lines: Lines, event_field: str, *, has_history: bool) -> None:
        self._lines, self._event_field, self._has_history = lines, event_field, has_history
        self._titles: list[str] = []

    def write_without_outcomes(self, exposures: Shape) -> None:
        """A table with a row for each unit may have the outcomes beside the arm."""
        is_table = exposures.versions is not None and exposures.event is None
        for field in filter(sounds_like_outcome, exposures.sample.fields.values()) if is_table else ():
            if {"before", "source", "transaction"}.isdisjoint(field.path.split(".")):
                self._open(field.name, {"event": exposures.name, "aggregate": "sum", "field": field.path})
                self._close([])
        if not self._titles:
            self._open("conversion", {"event": "Order Completed", "aggregate": "any"})
            self._lines.doubt(
                "The sample has only exposures. Give init the topic or the file of the outcomes too."
            )

    def write(self, outcomes: list[Outcome]) -> None:
        self._write_net(outcomes)
        others: list[str] = []
        used: set[Shape] = set()
        for index, outcome in enumerate(outcomes):
            shapes = {events.shape for events in outcome.found}
            # `check` fails on a source that nothing reads.
            if index < _EVENTS_WRITTEN or not shapes <= used:
                self._write_outcome(outcome)
                used |= shapes
            else:
                others.append(outcome.name)
        if others:
            self._lines.comment(f"Other events: {spelled(others[:30])}")
        if outcomes[0].rank > 1 and len(outcomes) > 1:
            self._lines.doubt(
                f"No event sounds like a goal, and {self._titles[0]!r} is only the first. Set goals."
            )

    def _write_outcome(self, outcome: Outcome) -> None:
        where, doubts = _filter_of(outcome)
        selection: dict[str, Value] = {"where": where} if where else {}
        amounts = _amounts_of(outcome)
        if path := _path_of(amounts):
            (amount, events), *_ = amounts
            value: dict[str, Value] = {"event": outcome.event, "aggregate": "sum", "field": path}
            if amount.times is not None:
                quantities = [(other.quantity.path, its.rows) for other, its in amounts if other.quantity]
                value["times"] = (quantities and one_list(quantities)) or amount.times
            ending = "sum" if amount.title in outcome.title else amount.title
            self._open(f"{outcome.title}_{ending}", value | selection)
            if any(other.quantity and other.quantity.count < other.field.count for other, _ in amounts):
                doubts.append(
                    f"Some {outcome.name!r} have a price and no quantity, which times needs. Send it."
                )
            if len(amounts) < len(outcome.found) or len({type(other.times) for other, _ in amounts}) > 1:
                doubts.append(
                    f"The sources of {outcome.name!r} have different amounts. Check field and times."
                )
            if not REFUNDS.search(outcome.title):
                doubts += [doubt for other, its in amounts for doubt in refunds_among(its.rows, other)]
            # A cap would hide that the amounts cannot be added up.
            if not amount.has_currencies:
                propose_cap(self._lines, _totals(events, amount))
            self._close(doubts, is_negative=bool(_totals(events, amount).sum() < 0))
            doubts = []
        is_yes_or_no = outcome.rank < 3 or "click" in outcome.title
        aggregate = "any" if is_yes_or_no else "count"
        title = self._open(outcome.title, {"event": outcome.event, "aggregate": aggregate, **selection})
        if not path and (advice := _why_no_amount(self._lines, outcome)):
            doubts.append(advice)
        if not (is_yes_or_no and self._has_history):
            self._close(doubts)
            return
        self._lines.guess("covariates", [f"earlier_{title}"], "how often says more than whether")
        self._close(doubts)
        self._lines.table("attributes", f"earlier_{title}")
        count: dict[str, Value] = {
            "event": outcome.event,
            "aggregate": "count",
            "within": _PRE_PERIOD,
            "log": True,
        }
        for key, setting in (count | selection).items():
            self._lines.put(key, setting)

    def _write_net(self, outcomes: list[Outcome]) -> None:
        """Sales less refunds come first, since an arm may raise both."""
        sale = outcomes[0]
        undoing = [outcome for outcome in outcomes if _undoes_sales(outcome.title)]
        if sale.rank > 1:
            return
        if any(shows_refunded(events.rows) for events in sale.found):
            # Its filter leaves those out already, and netting would take them off twice.
            for outcome in undoing:
                self._lines.comment(
                    f"{sale.name!r} goes by its status, so {outcome.name!r} is not taken off."
                )
            return
        refund = next((outcome for outcome in undoing if REFUNDS.search(outcome.title)), None)
        if refund and (value := _net_of(sale, refund, self._event_field)):
            self._open("net_revenue", value)
            self._close([])
            undoing.remove(refund)
        for outcome in undoing:
            if REFUNDS.search(outcome.title) or not any(events.shape.versions for events in sale.found):
                self._lines.doubt(
                    f"No metric here takes {outcome.name!r} off {sale.name!r}, and an arm may raise both. "
                    "Sum both events in one metric, with a negative factor in times."
                )

    def _open(self, title: str, value: dict[str, Value]) -> str:
        """Start a metric's table, and return its name, which two events may both have asked for."""
        while title in self._titles:
            title += "_"
        self._titles.append(title)
        self._lines.table("metrics", title)
        self._lines.guess("value", value, "docs/defining-metrics.md has other kinds")
        return title

    def _close(self, doubts: list[str], *, is_negative: bool = False) -> None:
        write = self._lines.guess if self._has_history else self._lines.offer
        write("pre_period", _PRE_PERIOD, "the same aggregate before a unit's first exposure is its covariate")
        self._lines.offer("window", "14d", "count only this long after the first exposure")
        if sounds_lower_is_better(self._titles[-1]) and not is_negative:
            self._lines.guess("better", "lower", "from its name")
        for doubt in dict.fromkeys(doubts):
            self._lines.doubt(doubt)


def _undoes_sales(title: str) -> bool:
    return bool(REFUNDS.search(title) or (_SALES.search(title) and re.search("cancel|return", title)))


def _net_of(sale: Outcome, refund: Outcome, event_field: str) -> dict[str, Value] | None:
    """The value of a sum over both, if one field, one filter and a factor for each can serve."""
    sales, refunds = _amounts_of(sale), _amounts_of(refund)
    path, (where, _) = _path_of(sales + refunds), _filter_of(sale)
    sale_factor, refund_factor = _factor_of(sales), _factor_of(refunds)
    if not (path and sale_factor and refund_factor) or sale.where:
        return None
    if any(where.keys() & rows.fields.keys() for _, rows in refund.found):
        return None
    amounts = refunds[0][0].field.numbers
    assert amounts is not None
    by: Value = {sale.event: sale_factor, refund.event: refund_factor * (1 if np.nansum(amounts) < 0 else -1)}
    value: dict[str, Value] = {"event": [sale.event, refund.event], "aggregate": "sum", "field": path}
    return value | {"times": {"field": event_field, "by": by}} | ({"where": where} if where else {})


def _factor_of(amounts: list[tuple[Amount, Events]]) -> float | None:
    """The one number that all of them are multiplied by, if there is one."""
    factors = {None if amount.has_currencies else amount.times or 1 for amount, _ in amounts}
    factor = factors.pop() if len(factors) == 1 else None
    return None if isinstance(factor, str) else factor


def _filter_of(outcome: Outcome) -> tuple[dict[str, Value], list[str]]:
    """Each source's tests pass where their field is absent, so all of them can stand together."""
    where, doubts = dict(outcome.where), []
    for shape, rows in outcome.found:
        if not shape.is_alone and (shape.versions or outcome.rank < 2):
            tests, its_doubts = void_filter(outcome.title, rows, may_change=shape.versions is not None)
            where |= tests
            doubts += its_doubts
    return where, doubts


def _amounts_of(outcome: Outcome) -> list[tuple[Amount, Events]]:
    is_sale = outcome.rank < 2 or bool(REFUNDS.search(outcome.title))
    return [
        (amount, events) for events in outcome.found if (amount := amount_of(events.rows, is_sale=is_sale))
    ]


def _path_of(amounts: list[tuple[Amount, Events]]) -> str | None:
    return one_list([(amount.field.path, events.rows) for amount, events in amounts]) if amounts else None


def _why_no_amount(lines: Lines, outcome: Outcome) -> str | None:
    fields = [field for events in outcome.found for field in events.rows.named(*AMOUNTS)]
    if note_base64(lines, fields) or (
        outcome.rank == 0 and any(field.is_in_array or field.name.endswith("total") for field in fields)
    ):
        return f"No field of {outcome.name!r} can be summed. Send a total, and set field to it."
    return None


def _totals(events: Events, amount: Amount) -> Floats:
    """Each unit's sum of an amount."""
    ids = events.shape.person_in(events.rows).labels
    amounts = amount.field.numbers
    assert amounts is not None
    if amount.quantity and amount.quantity.numbers is not None:
        amounts = amounts * amount.quantity.numbers
    has_id = np.array([unit_id is not None for unit_id in ids])
    _, units = np.unique([unit_id for unit_id in ids if unit_id], return_inverse=True)
    return np.bincount(units, np.nan_to_num(amounts[has_id])).astype(float)
