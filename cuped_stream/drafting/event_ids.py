"""The id under which an event counts once: its order's if it has one, since a receipt may be loaded twice."""

from collections import defaultdict

from cuped_stream.common.clock import DAY
from cuped_stream.common.toml_text import Lines
from cuped_stream.drafting.amounts import ITEM_IDS, ORDER_IDS, REFUNDS, amount_of
from cuped_stream.drafting.sample import Field, Sample, joined
from cuped_stream.drafting.shapes import Shape
from cuped_stream.plan.placeholders import WORDS, ZERO_UUIDS
from cuped_stream.reading.columns.column import Column
from cuped_stream.reading.columns.times import NO_TIME

# An order may have several of each of these, and a payment several of the first.
_IDS_OF_PARTS = (
    "(refund|return|install?ment|shipment|message|comment|review|ticket)_id",
    "(payment|charge)_id",
)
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
    order_id = next((field for field in shape.sample.named(ORDER_IDS) if not field.is_in_array), None)
    if order_id is None or order_id.path in [field.path for field in ids]:
        return ids
    with_id = [rows for _, rows in shape.by_event() if order_id.path in rows.fields]
    finer_paths = set()
    for rows in with_id:
        if finer_id := _finer_id(shape, rows, order_id.path):
            finer_paths.add(finer_id.path)
        elif _are_parts_of_orders(rows, order_id.path) or _are_days_apart(
            rows, order_id.path, shape.time.path
        ):
            return ids
    finer_ids = [field for field in shape.sample.named(*_IDS_OF_PARTS) if field.path in finer_paths]
    return [*finer_ids, order_id, *ids]


def _finer_id(shape: Shape, rows: Sample, order_id: str) -> Field | None:
    """An id of these events themselves, such as a refund's, that the tracker did not add."""
    fields = (field for field in rows.named(*_IDS_OF_PARTS) if not field.is_in_array)
    taken = (order_id, shape.event_id.path if shape.event_id else None)
    return next((field for field in fields if field.path not in taken), None)


def _are_days_apart(rows: Sample, order_id: str, time: str) -> bool:
    """Whether the repeats of an order's id are instalments. A receipt is mostly reloaded soon."""
    times = defaultdict(list)
    for order, instant in zip(
        rows.fields[order_id].labels, Column(rows.first_of(time).labels).times, strict=True
    ):
        if _is_an_id(order) and instant != NO_TIME:
            times[order].append(instant)
    spans = [max(instants) - min(instants) for instants in times.values() if len(instants) > 1]
    return 2 * sum(span >= DAY for span in spans) > len(spans)


def _is_an_id(order: str | None) -> bool:
    return order is not None and order.lower() not in (_NOT_SET, *WORDS)


def write_placeholders(lines: Lines, shapes: list[Shape]) -> None:
    """Without this, all of a unit's events that have no order's id would count as one."""
    for shape in shapes:
        is_ga4 = shape.tracker is not None and shape.tracker.name == "GA4"
        if any(is_ga4 or _NOT_SET in field.levels for field in shape.sample.named(ORDER_IDS)):
            lines.put("placeholder_ids", [_NOT_SET, *WORDS, ZERO_UUIDS[0]], "these are no ids")
            return


def _are_parts_of_orders(rows: Sample, order_id: str) -> bool:
    """Whether they name a product, or some with one order's id differ in their amounts."""
    if any(not field.is_in_array for field in rows.named(ITEM_IDS)):
        return True
    amount = amount_of(rows, is_sale=True)
    return amount is not None and (
        amount.quantity is not None or _differs(amount.field, rows.fields[order_id])
    )


def _differs(field: Field, order_id: Field) -> bool:
    values: dict[str | None, set[str | None]] = defaultdict(set)
    for order, value in zip(order_id.labels, field.labels, strict=True):
        if _is_an_id(order):
            values[order].add(value)
    return any(len(seen) > 1 for seen in values.values())
