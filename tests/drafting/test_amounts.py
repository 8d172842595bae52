"""Drafts on events whose plain sum is wrong. Each story keeps the right value of every unit, for pandas."""

import random

import numpy as np
import pandas as pd
import pytest

from tests.drafting.drafts import DAY, EXAMPLES, START
from tests.support.reference import assert_matches, one, split_sample

ARMS = ["control", "new"]


def shoppers(count=600, buying=(0.3, 0.3)):
    generator = random.Random(1)
    arms = [unit % 2 for unit in range(count)]
    values = [round(generator.uniform(20, 60), 2) * (generator.random() < buying[arm]) for arm in arms]
    return pd.DataFrame({"arm": [ARMS[arm] for arm in arms], "value": values})


def track(unit, event, seconds=0, **properties):
    ids = {"anonymousId": f"a{unit}", "messageId": f"{unit} {event} {seconds}"}
    return ids | {"event": event, "timestamp": START + seconds, "properties": properties}


def tracked(units, ordering):
    for unit in units.itertuples():
        yield track(unit.Index, "Experiment Viewed", variation_name=unit.arm)
        if unit.value:
            yield from ordering(unit.Index, unit.value)


@pytest.mark.parametrize("tracker", ["posthog", "mixpanel"])
def test_purchases_after_a_login_count_for_the_device(tried, cli, tmp_path, tracker):
    """The ids are as `identify` sets them in posthog-js 1.455.2 and mixpanel-browser 2.84.0."""

    def capture(device, person, event, seconds, **properties):
        properties |= {"$device_id": device} if device else {}
        if tracker == "posthog":
            return {
                "event": event,
                "distinct_id": person,
                "timestamp": START + seconds,
                "properties": properties,
            }
        return {"event": event, "properties": properties | {"distinct_id": person, "time": START + seconds}}

    def visit(unit):
        device = f"d{unit.Index}"
        person = device if tracker == "posthog" else f"$device:{device}"
        if tracker == "posthog":
            flag = {"$feature_flag": "checkout", "$feature_flag_response": unit.arm}
            yield capture(device, person, "$feature_flag_called", 0, **flag)
        else:
            flag = {"Experiment name": "checkout", "Variant name": unit.arm}
            yield capture(device, person, "$experiment_started", 0, **flag)
        if unit.Index // 2 % 5 < (4 if unit.arm == "new" else 1):
            yield capture(device, f"u{device}", "$identify", 30, **{"$anon_distinct_id": person})
            person, device = f"u{device}", device if unit.Index % 3 else None
        if unit.value:
            yield capture(
                device, person, "purchase" if tracker == "posthog" else "Purchase", 60, amount=unit.value
            )

    units = shoppers()
    result = tried(events=[event for unit in units.itertuples() for event in visit(unit)])
    assert (result.config["input"]["unit"], result.decision()) == ("properties.$device_id", "keep_running")
    result.assert_means(units)
    by_example = cli("analyze", tmp_path / "events.jsonl", "-c", EXAMPLES / f"{tracker}.toml", "--json")
    result._replace(records=by_example.records).assert_means(units, metric="revenue")


def test_people_who_are_all_logged_in_stay_the_unit(tried):
    def capture(unit, device, event, **properties):
        properties["$device_id"] = f"{device}{unit.Index}"
        return {"event": event, "distinct_id": f"u{unit.Index}", "timestamp": START, "properties": properties}

    units, events = shoppers(60), []
    for unit in units.itertuples():
        flag = {"$feature_flag": "checkout", "$feature_flag_response": unit.arm}
        events += [capture(unit, device, "$feature_flag_called", **flag) for device in ("phone", "laptop")]
        events.append(capture(unit, "tablet", "purchase", amount=unit.value))
    tried(events=events).assert_means(units)


def test_ga4s_receipts_count_once_and_in_dollars(tried):
    """The fields are those of Google's schema of the BigQuery export."""

    def hit(unit, name, seconds, ecommerce, **params):
        kinds = {str: "string_value", float: "double_value"}
        pairs = [{"key": key, "value": {kinds[type(value)]: value}} for key, value in params.items()]
        ids = {"user_pseudo_id": f"u{unit}", "event_timestamp": (START + seconds) * 10**6, "event_name": name}
        more = {"user_ltv": {"revenue": 999.0}, "ecommerce": {"transaction_id": "(not set)"} | ecommerce}
        return ids | {"event_params": pairs} | more

    def visit(unit):
        yield hit(unit.Index, "experiment_impression", 0, {}, experiment_id="checkout", variant_id=unit.arm)
        currency, rate = ("JPY", 150) if unit.Index % 3 else ("USD", 1)
        # Some buy twice with no transaction's id, and some of the others load their receipt again.
        has_id = unit.Index % 5 != 0
        value = unit.value if has_id else unit.value / 2
        ecommerce = {"purchase_revenue": value * rate, "purchase_revenue_in_usd": value}
        ecommerce |= {"transaction_id": f"T{unit.Index}"} if has_id else {}
        for load in range(0 if not value else 2 if unit.arm == "new" or not has_id else 1):
            yield hit(unit.Index, "purchase", 60 + load, ecommerce, value=value * rate, currency=currency)

    units = shoppers()
    result = tried(hits=[hit for unit in units.itertuples() for hit in visit(unit)])
    result.assert_means(units)
    assert "ALERT" not in result.said


@pytest.mark.parametrize(
    "ordering",
    [
        lambda unit, value: [
            track(unit, "Order", seconds, order_id=unit, revenue=value) for seconds in (1, 2)
        ],
        lambda unit, value: [
            track(unit, "Order", line, order_id=unit, sku=f"s{line}", revenue=value / 2) for line in (1, 2)
        ],
        lambda unit, value: [
            track(unit, "Order", part, order_id=unit, amount=value * part / 3) for part in (1, 2)
        ],
        lambda unit, value: [track(unit, "Order", price=value / (unit % 3 + 1), quantity=unit % 3 + 1)],
        lambda unit, value: [track(unit, "Order", unit_price=value / 2, qty=2)],
        lambda unit, value: [track(unit, "Order", total=value, price=1.5, quantity=2)],
        lambda unit, value: [track(unit, "Order", amount_cents=round(value * 100))],
        lambda unit, value: [
            track(unit, "Order", amount=value * 150, currency=f"C{unit % 2}", amount_usd=value)
        ],
        lambda unit, value: [
            track(unit, "Order", 1, total=value, status="paid"),
            track(unit, "Order", 2, total=value, status="failed"),
        ],
        lambda unit, value: [
            track(unit, "Checkout Started", 1, total=99.0),
            track(unit, "Order Completed", 2, total=value),
        ],
        *(
            lambda unit, value, sign=sign: [
                track(unit, "Order Completed", 1, revenue=value + 5),
                track(unit, "Order Refunded", 2, total=5 * sign),
            ]
            for sign in (1, -1)
        ),
    ],
    ids=[
        *("resent", "lines", "instalments", "quantity", "qty", "total"),
        *("cents", "converted", "failed", "steps", "refund", "negative"),
    ],
)
def test_the_goal_is_what_was_really_paid(tried, ordering):
    units = shoppers(100)
    result = tried(calls=tracked(units, ordering))
    result.assert_means(units)
    assert "UNSURE" not in result.said and "ALERT" not in result.said


def test_a_refund_with_its_orders_id_does_not_take_the_orders_place(tried):
    def ordering(unit, value):
        return [
            track(unit, name, order_id=unit, revenue=value) for name in ("Order Completed", "Order Refunded")
        ]

    units = shoppers(100)
    result = tried(calls=tracked(units, ordering))
    result.assert_means(units.assign(value=0), metric="net_revenue")
    for metric in ("order_completed_revenue", "order_refunded_revenue"):
        result.assert_means(units, metric=metric)


@pytest.mark.parametrize(
    ("details", "words"),
    [
        (lambda unit: {"price": 2.5} | ({"quantity": 2} if unit % 3 else {}), "a price and no quantity"),
        (lambda unit: {"products": [{"price": 2.5}, {"price": 4.0}]}, "No field of 'Order' can be summed"),
    ],
)
def test_an_amount_that_cannot_be_had_is_a_doubt(tried, details, words):
    result = tried(calls=tracked(shoppers(100), lambda unit, _: [track(unit, "Order", **details(unit))]))
    assert words in result.said
    assert result.config["experiments"]["experiment"]["goals"] == []


def test_several_currencies_raise_the_alert_in_the_draft_and_are_not_shipped(
    tried, cli, config_file, tmp_path
):
    def ordering(unit, value):
        is_yen = unit // 2 % 10 < (4 if unit % 2 else 1)
        return [
            track(unit, "Order", revenue=value * (150 if is_yen else 1), currency="JPY" if is_yen else "USD")
        ]

    units = shoppers(3000, buying=(0.3, 0.2))
    result = tried(calls=tracked(units, ordering))
    assert "ALERT suspect_input" in result.said
    head, _, _ = (tmp_path / "draft.toml").read_text().partition("# Drafted by")
    assert "times" in head and "JPY" in head
    assert "cap" not in result.config["metrics"][result.goal]
    assert result.decision() == "investigate"
    rates = {"field": "properties.currency", "by": {"USD": 1, "JPY": 1 / 150}}
    result.config["metrics"][result.goal]["value"]["times"] = rates
    records = cli("analyze", tmp_path / "calls.jsonl", "-c", config_file(result.config), "--json").records
    converted = result._replace(records=records)
    converted.assert_means(units)
    assert converted.decision() == "roll_back"


def test_a_yes_or_no_metric_is_adjusted_by_the_log_of_the_earlier_count(tried):
    generator = np.random.default_rng(1)
    keenness = generator.exponential(1.5, 400)
    units = pd.DataFrame({"arm": ARMS * 200, "earlier": generator.poisson(keenness)})
    units["bought"] = (generator.poisson(keenness / 3) > 0).astype(int)

    def history(unit):
        yield from (track(unit.Index, "Order", -DAY - order) for order in range(unit.earlier))
        yield track(unit.Index, "Experiment Viewed", variation_name=unit.arm)
        yield from [track(unit.Index, "Order", 60)] * unit.bought

    result = tried(calls=[call for unit in units.itertuples() for call in history(unit)])
    units = units.assign(log=np.log1p(units["earlier"]), any=(units["earlier"] > 0).astype(int))
    assert_matches(result.records, split_sample(units, "arm", "control", "bought", ["log", "any"]))
    assert one(result.records, "comparison")["metric"] == "order"
