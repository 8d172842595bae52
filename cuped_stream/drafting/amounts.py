"""Which field of an event holds its amount, what to multiply it by, and which of the events are void."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from cuped_stream.common.text import words_of
from cuped_stream.common.toml_text import Value, spelled
from cuped_stream.drafting.observations import is_measure
from cuped_stream.drafting.sample import Field, Sample
from cuped_stream.results.lint import sounds_lower_is_better

_KINDS = r"((purchase|order|grand|net|refund|event)_)?(revenue|total|amount|value)"
_CONVERTED = (
    r"(purchase_revenue|refund_value)_in_usd",
    rf"{_KINDS}_(in_)?(usd|eur|gbp)|(usd|eur|gbp|base)_{_KINDS}|tr_total_base",
)
_TOTALS = (
    r"((purchase|net)_)?revenue(_cents)?",
    r"((tr|order|grand)_)?total(_(amount|price))?(_cents)?",
    r"((order|refund)_)?amount(_cents)?|cents",
    r"((se|order|metric|refund)_)?value",
)
_PRICES = r"((ti|unit|item)_)?price(_cents)?"
_QUANTITIES = r"(ti_)?(quantity|qty)"
AMOUNTS = (*_CONVERTED, *_TOTALS, _PRICES)
# A user's lifetime revenue is on each of its events, and an update's old row is not its amount.
_NOT_THE_EVENTS = re.compile(r"(^|_)(ltv|lifetime|traits|user_properties|set|before)_")
REFUNDS = re.compile(r"refund|charge_?back")
ORDER_IDS = r"(tr_)?(transaction|order|purchase|receipt|booking)_?(id|number)"
ITEM_IDS = r"(ti_)?sku|(product|item|line|line_item)(_(id|name|number))?"
_KINDS_OF_ROW = r"((transaction|entry|record|payment|order)_)?(kind|type|category)"
_CURRENCIES = r"(tr_|ti_)?currency(_code)?"
STATUS = r"((order|payment|financial|transaction|booking|invoice)_)?(status|state)"
_VOID = (
    r"(.*_)?(cancell?ed|refunded|returned|void(ed)?|failed|declined|rejected|expired|abandoned"
    r"|charge_?back|fraud)"
)
_UNPAID = r"pending(_.*)?|draft|cart|unpaid|awaiting_payment"
_GOOD = (
    r"partially_.*|paid|completed?|succe(ss|eded|ssful)|ok|confirmed|placed|created|new|open|processing|active"
    r"|approved|authori[sz]ed|captured|settled|fulfilled|shipped|delivered"
)
_USUAL_VOIDS = ("cancelled", "canceled", "refunded")
_VOIDED = r"(is_)?(cancell?ed|refunded|deleted|voided)(_(at|on))?"


class Amount(NamedTuple):
    field: Field
    quantity: Field | None = None
    has_currencies: bool = False
    """Only the user has the rates, which the checks in suspicions/ ask for."""

    @property
    def times(self) -> str | float | None:
        if self.quantity:
            return self.quantity.path
        return 0.01 if self.field.name.endswith("cents") else None

    @property
    def title(self) -> str:
        return "revenue" if self.quantity else self.field.name.removesuffix("cents").strip("_") or "amount"


def amount_of(rows: Sample, *, is_sale: bool) -> Amount | None:
    """The likeliest of the amounts that the most events have. A price is one only where something is sold."""
    amounts = [Amount(field) for field in _measures(rows, *_CONVERTED)]
    has_currencies = any(map(_has_several, _of_the_event(rows, _CURRENCIES)))
    totals = (field for field in _measures(rows, *_TOTALS) if not _repeats_on_each_line(field, rows))
    amounts += [Amount(field, None, has_currencies) for field in totals]
    quantity = next(_measures(rows, _QUANTITIES), None)
    if is_sale:
        amounts += [Amount(field, quantity, has_currencies) for field in _measures(rows, _PRICES)]
    most = max((amount.field.count for amount in amounts), default=0)
    return next((amount for amount in amounts if amount.field.count >= 0.9 * most), None)


def _repeats_on_each_line(total: Field, rows: Sample) -> bool:
    """Whether the rows are an order's lines, and each has the total of the whole order."""
    order_id, item = (next(_of_the_event(rows, pattern), None) for pattern in (ORDER_IDS, ITEM_IDS))
    if order_id is None or item is None or "total" not in total.name:
        return False
    lines = {row for row in zip(order_id.labels, item.labels, total.labels, strict=True) if all(row)}
    orders, order_totals = {order for order, _, _ in lines}, {(order, value) for order, _, value in lines}
    return len(lines) > len(orders) == len(order_totals)


def refunds_among(rows: Sample, amount: Amount) -> Iterator[str]:
    """A doubt for each sign that a sum of the amount would add money that was given back."""
    amounts = amount.field.numbers
    assert amounts is not None
    for kind in _of_the_event(rows, _KINDS_OF_ROW):
        refunds = [level for level in kind.levels if REFUNDS.search(level.lower())]
        if any((amounts[kind.rows_with(level)] > 0).any() for level in refunds):
            size = 0.01 if amount.times == 0.01 else 1
            by: Value = {level: -size if level in refunds else size for level in sorted(kind.levels)[:10]}
            times = spelled({"field": kind.path, "by": by})
            yield f"Refunds among these would be added. If the others are sales, set times = {times}."
    for refunded in _measures(rows, r"(amount|total)_refunded|refunded_(amount|total)"):
        if refunded.numbers is not None and (refunded.numbers > 0).any():
            yield f"{refunded.path!r} is not taken off {amount.field.path!r}. Send a net amount to sum."


def shows_refunded(rows: Sample) -> bool:
    """Whether a sale's own status says that it was refunded, so that `void_filter` leaves it out."""
    levels = (level for status in _of_the_event(rows, STATUS) for level in status.levels)
    return any(
        _is(_VOID, level) and not _is(_GOOD, level) and REFUNDS.search(level.lower()) for level in levels
    )


def void_filter(name: str, rows: Sample, *, may_change: bool) -> tuple[dict[str, Value], list[str]]:
    """The `where` that leaves out cancelled and unpaid events, and the doubts about it."""
    where: dict[str, Value] = {}
    doubts: list[str] = []
    # A refund's status is "refunded" when all is well.
    if sounds_lower_is_better(name):
        return where, doubts
    for status in _of_the_event(rows, STATUS):
        levels = sorted(status.levels)
        void = [level for level in levels if not _is(_GOOD, level) and _is(f"{_VOID}|{_UNPAID}", level)]
        unknown = [level for level in levels if level not in void and not _is(_GOOD, level)]
        # A state may be one of an address.
        if status.name == "state" and unknown == levels and status.numbers is None:
            continue
        if unknown and (may_change or void):
            doubts.append(
                f"{status.path!r} has the values {spelled(unknown[:10])}. Leave out those that do not "
                "count with where."
            )
        if may_change and unknown != levels:
            is_upper = all(level.isupper() for level in levels)
            void += [word.upper() if is_upper else word for word in _USUAL_VOIDS]
        if void:
            where[status.path] = {"not": list(dict.fromkeys(void))}
    for flag in _of_the_event(rows, _VOIDED):
        if not flag.path.removeprefix("payload.").startswith("__"):
            where[flag.path] = {"exists": False} if flag.is_time else {"not": ["true", "1", "t"]}
    return where, doubts


def _is(pattern: str, level: str) -> bool:
    return bool(re.fullmatch(pattern, words_of(level)))


def _has_several(currency: Field) -> bool:
    return len({level.upper() for level in currency.levels}) > 1


def _of_the_event(rows: Sample, *patterns: str) -> Iterator[Field]:
    """One item of an array would stand for all of them."""
    for field in rows.named(*patterns):
        parents = words_of(field.path).removesuffix(field.name)
        if not field.is_in_array and not _NOT_THE_EVENTS.search(parents):
            yield field


def _measures(rows: Sample, *patterns: str) -> Iterator[Field]:
    return filter(is_measure, _of_the_event(rows, *patterns))
