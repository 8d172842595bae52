"""Drafts on orders that come in parts, or are given back. Each story keeps every unit's right value."""

import pytest

from tests.drafting.drafts import DAY, START
from tests.drafting.test_amounts import shoppers, track, tracked
from tests.support.reference import one

UNITS = shoppers(400)


def instalments(unit, value):
    return [track(unit, "Payment", 7 * DAY * week, order_id=unit, revenue=value / 4) for week in range(4)]


def partial_refunds(unit, value):
    ids = {"order_id": unit, "payment_id": f"p{unit}"}
    refunds = [
        track(unit, "Order Refunded", part, **ids, refund_id=f"{unit}-{part}", revenue=value)
        for part in (2, 3)
    ]
    return [track(unit, "Order Completed", 1, **ids, revenue=3 * value), *refunds]


def lines_with_the_total(unit, value):
    line = {"order_id": unit, "order_total": value, "quantity": 2, "price": value / 4}
    return [track(unit, "Order", line_number, sku=f"s{line_number}", **line) for line_number in (1, 2)]


@pytest.mark.parametrize("ordering", [instalments, partial_refunds, lines_with_the_total])
def test_each_part_counts_once(tried, ordering):
    tried(calls=tracked(UNITS, ordering)).assert_means(UNITS)


def test_a_chats_messages_are_not_one_booking(tried):
    def chatting(unit, _):
        return [
            track(unit, "Message Sent", 60 * n, booking_id=unit, message_id=f"{unit}-{n}") for n in range(3)
        ]

    tried(calls=tracked(UNITS, chatting)).assert_means(UNITS.assign(value=3 * (UNITS["value"] > 0)))


def changes_of(unit, *statuses, **more):
    row = {
        "id": unit,
        "user_id": f"a{unit}",
        "created_at": START + 1,
        "total": UNITS["value"][unit] + 1,
        **more,
    }
    return [
        {
            "op": "u",
            "after": row | {"status": status},
            "source": {"table": "orders", "ts_ms": START, "lsn": lsn},
        }
        for lsn, status in enumerate(statuses)
    ]


def by_user(calls):
    return [{"userId": call.pop("anonymousId")} | call for call in calls]


def test_a_refund_that_the_status_shows_is_taken_off_once(tried):
    calls = by_user(tracked(UNITS, lambda unit, value: [track(unit, "Order Refunded", 9, total=value + 1)]))
    statuses = {unit: ["paid", "refunded"] if value else ["paid"] for unit, value in UNITS["value"].items()}
    orders = [change for unit in UNITS.index for change in changes_of(unit, *statuses[unit])]
    tried(calls=calls, orders=orders).assert_means(UNITS.assign(value=1.0 * (UNITS["value"] == 0)))


def test_more_negative_refunds_are_not_better(tried):
    def ordering(unit, value):
        return [
            track(unit, "Order Completed", revenue=value),
            track(unit, "Order Refunded", 1, revenue=-value / 2),
        ]

    records = tried(calls=tracked(UNITS, ordering)).records
    assert one(records, "comparison", metric="order_refunded_revenue")["better"] == "higher"


@pytest.mark.parametrize(
    ("second", "words"),
    [
        ({"event": "Order Cancelled"}, "No metric here takes 'Order Cancelled' off 'Transaction'"),
        ({"event": "Transaction", "kind": "refund"}, "by = { payment = 1, refund = -1 }"),
        ({"event": "Transaction", "amount_refunded": 2.5}, "'properties.amount_refunded' is not taken off"),
    ],
)
def test_money_that_is_given_back_in_another_way_is_a_doubt(tried, second, words):
    def ordering(unit, value):
        return [
            track(unit, "Transaction", amount=value, kind="payment"),
            track(unit, seconds=1, amount=value, **second),
        ]

    result = tried(calls=tracked(UNITS, ordering))
    assert words in result.said
    assert result.config["experiments"]["experiment"]["goals"] == []


@pytest.mark.parametrize(("prefix", "is_doubt"), [("a", True), ("shop", False)])
def test_sellers_with_the_exposed_ids_are_a_doubt(tried, prefix, is_doubt):
    orders = [
        change
        for unit in UNITS.index
        for change in changes_of(unit, "paid", seller_id=f"{prefix}{unit // 2}")
    ]
    result = tried(calls=by_user(tracked(UNITS, lambda *_: [])), orders=orders)
    assert ("are in 'after.seller_id' too" in result.said) == is_doubt
