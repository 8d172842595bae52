"""The id under which an event counts once: its order's if it has one, since a receipt may be loaded twice."""

from collections import defaultdict

from cuped_stream.common.toml_text import Lines
from cuped_stream.drafting.amounts import REFUNDS, amount_of
from cuped_stream.drafting.sample import Field, Sample, joined
from cuped_stream.drafting.shapes import Shape
from cuped_stream.plan.placeholders import WORDS, ZERO_UUIDS

_ORDER_IDS = r"(tr_)?(transaction|order|purchase|receipt|booking)_?(id|number)"
_ITEM_IDS = r"(ti_)?sku|(product|item|line|line_item)(_(id|name|number))?"
_NOT_SET = "(not set)"
"""What GA4's export has for a transaction_id that was not sent."""


def write_event_id(lines: Lines, shape: Shape, inherited: str | None = None) -> str | None:
    """Write it unless it is the inherited one, and return it."""
    paths = [field.path for field in event_ids_of(shape)]
    if not paths or joined(paths) == inherited:
        return inherited
    if shape.event_id and paths == [shape.event_id.path]:
        write = lines.put if shape.tracker else lines.guess
        write("event_id", paths[0], "events with one id count once")
    else:
        lines.guess("event_id", joined(paths), "one order's events of a kind count once")
    return joined(paths)


def event_ids_of(shape: Shape) -> list[Field]:
    """The order's id if each order has only one event of a kind, and then the message's."""
    # A table of refunds may have several for one order.
    if shape.event is None and REFUNDS.search(shape.name):
        return []
    ids = [shape.event_id] if shape.event_id else []
    order_id = next((field for field in shape.sample.named(_ORDER_IDS) if not field.is_in_array), None)
    if order_id is None or order_id.path in [field.path for field in ids]:
        return ids
    with_id = [rows for _, rows in shape.by_event() if order_id.path in rows.fields]
    return ids if any(_are_parts_of_orders(rows, order_id.path) for rows in with_id) else [order_id, *ids]


def write_placeholders(lines: Lines, shapes: list[Shape]) -> None:
    """Without this, all of a unit's events that have no order's id would count as one."""
    for shape in shapes:
        is_ga4 = shape.tracker is not None and shape.tracker.name == "GA4"
        if any(is_ga4 or _NOT_SET in field.levels for field in shape.sample.named(_ORDER_IDS)):
            lines.put("placeholder_ids", [_NOT_SET, *WORDS, ZERO_UUIDS[0]], "these are no ids")
            return


def _are_parts_of_orders(rows: Sample, order_id: str) -> bool:
    """Whether they name a product, or some with one order's id differ in their amounts."""
    if any(not field.is_in_array for field in rows.named(_ITEM_IDS)):
        return True
    amount = amount_of(rows, is_sale=True)
    return amount is not None and (
        amount.quantity is not None or _differs(amount.field, rows.fields[order_id])
    )


def _differs(field: Field, order_id: Field) -> bool:
    values: dict[str, set[str | None]] = defaultdict(set)
    for order, value in zip(order_id.labels, field.labels, strict=True):
        if order and order.lower() not in (_NOT_SET, *WORDS):
            values[order].add(value)
    return any(len(seen) > 1 for seen in values.values())
