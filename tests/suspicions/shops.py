"""Inputs on which a plausible config is wrong, each with the truth that its generator knows.

The trackers' shapes are those of examples/trackers. The configs named DRAFT are what `init` once drafted.
"""

import csv
import json
import random
import tomllib
from collections import defaultdict
from copy import deepcopy
from datetime import UTC, datetime
from typing import NamedTuple

import pytest

from cuped_stream import Config
from cuped_stream.plan import Plan
from cuped_stream.suspicions import Excerpt, suspicions_of
from tests.support.reference import one, select

START, DAY = 1_772_323_200, 86_400
ARMS = ("control", "new")


class Shop(NamedTuple):
    messages: list[dict]
    truth: dict[str, list[float]]
    """By arm, each unit's true value."""

    def mean(self, arm):
        return sum(self.truth[arm]) / len(self.truth[arm])


class Visitor(NamedTuple):
    id: str
    arm: str
    time: int
    is_treated: bool


def visitors(draw, count):
    for number in range(count):
        is_treated = draw.random() < 0.5
        yield Visitor(
            f"{draw.getrandbits(48):012x}", ARMS[is_treated], START + number * 7 * DAY // count, is_treated
        )


def iso(time):
    return datetime.fromtimestamp(time, UTC).isoformat()


def price(draw):
    return round(draw.uniform(20, 60), 2)


def exposure(visitor, **more):
    return {"user": visitor.id, "time": visitor.time, "event": "exposed", "arm": visitor.arm, **more}


def order(visitor, delay=60, **more):
    return {"user": visitor.id, "time": visitor.time + delay, "event": "order", **more}


def events_config(value=None, **fields):
    roles = {"unit": "user", "time": "time", "event": "event", "exposure": "exposed", "arm": "arm"}
    return {
        "input": {"kind": "events"} | roles | fields,
        "metrics": {"revenue": {"value": value or {"event": "order", "aggregate": "sum", "field": "total"}}},
        "experiments": {"checkout": {"control": "control"}},
    }


def draft(roles, value):
    config = events_config(value, **roles)
    config["metrics"]["revenue"]["pre_period"] = "28d"
    config["metrics"]["bought"] = {
        "value": {"event": value["event"], "aggregate": "any"},
        "pre_period": "28d",
    }
    return config


def debezium(operation, old, new, time, number):
    source = {"table": "orders", "ts_ms": time * 1000, "lsn": number}
    return {"before": old, "after": new, "source": source, "op": operation, "ts_ms": time * 1000 + 70}


def cancelled(count=6000, seed=0, spell=debezium):
    """The arm orders more, and cancels far more. A few orders are deleted."""
    draw, shop = random.Random(seed), Shop([], defaultdict(list))
    for number, visitor in enumerate(visitors(draw, count)):
        shop.messages.append(exposure(visitor))
        kept = 0
        if draw.random() < (0.3, 0.4)[visitor.is_treated]:
            made, kept = visitor.time + 60, price(draw)
            row = {"id": number + 1, "customer_id": visitor.id, "created_at": iso(made), "total": kept}
            row["status"] = "paid"
            shop.messages.append(spell("c", None, row, made, 2 * number))
            if draw.random() < (0.05, 0.5)[visitor.is_treated]:
                change = (
                    ("d", row, None) if draw.random() < 0.2 else ("u", row, row | {"status": "cancelled"})
                )
                shop.messages.append(spell(*change, made + DAY, 2 * number + 1))
                kept = 0
        shop.truth[visitor.arm].append(kept)
    return shop


def orders_config(row="after.", table="source.table"):
    value = {"event": "orders", "aggregate": "sum", "field": f"{row}total", "where": {f"{row}status": "paid"}}
    return events_config(
        value,
        unit=["user", f"{row}customer_id"],
        time=["time", f"{row}created_at"],
        event=["event", table],
        event_id=f"{row}id",
    )


def posthog(device, person, event, time, **properties):
    properties |= {"$device_id": device} if device else {}
    ids = {"uuid": f"{device}{person}{event}", "distinct_id": person or device}
    return ids | {"event": event, "timestamp": iso(time), "properties": properties}


def mixpanel(device, person, event, time, **properties):
    ids = {"distinct_id": person or f"$device:{device}", "$device_id": device, "$user_id": person}
    return {"event": event, "properties": ids | {"time": time} | properties}


def segment(device, person, event, time, **properties):
    kind = {"type": "identify"} if event == "$identify" else {"type": "track", "event": event}
    ids = {"anonymousId": device, "userId": person, "messageId": f"{device}{person}{event}"}
    return kind | ids | {"timestamp": iso(time), "properties": properties}


def logins(count=4000, seed=0, spell=posthog, *, from_server=False):
    """The arm makes more people log in, and changes nothing else."""
    draw, shop = random.Random(seed), Shop([], defaultdict(list))
    for number, visitor in enumerate(visitors(draw, count)):
        flag = {"$feature_flag": "checkout", "$feature_flag_response": visitor.arm}
        shop.messages.append(spell(visitor.id, None, "$feature_flag_called", visitor.time, **flag))
        person = f"member-{number}" if draw.random() < (0.2, 0.7)[visitor.is_treated] else None
        if person:
            shop.messages.append(spell(visitor.id, person, "$identify", visitor.time + 30))
        amount = price(draw) if draw.random() < 0.3 else 0
        if amount:
            device = None if from_server and person else visitor.id
            shop.messages.append(spell(device, person, "purchase", visitor.time + 60, amount=amount))
        shop.truth[visitor.arm].append(amount)
    return shop


def logins_config(**roles):
    flags = {"experiment": "properties.$feature_flag", "arm": "properties.$feature_flag_response"}
    defaults = {"unit": "distinct_id", "time": "timestamp", "exposure": "$feature_flag_called"} | flags
    return draft(defaults | roles, {"event": "purchase", "aggregate": "sum", "field": "properties.amount"})


POSTHOG_DRAFT = logins_config(event_id="uuid")


def receipts(count=6000, seed=0):
    """GA4 logs a purchase again when its receipt is reloaded, which only the arm's people do."""
    draw, shop = random.Random(seed), Shop([], defaultdict(list))

    def hit(visitor, event, delay, **params):
        params["engagement_time_msec"] = draw.randrange(9000)
        kinds = {str: "string_value", int: "int_value", float: "double_value"}
        pairs = [{"key": key, "value": {kinds[type(value)]: value}} for key, value in params.items()]
        stamps = {"event_timestamp": (visitor.time + delay) * 10**6, "event_bundle_sequence_id": delay}
        return {"user_pseudo_id": visitor.id, "event_name": event, "event_params": pairs} | stamps

    for visitor in visitors(draw, count):
        shop.messages.append(
            hit(visitor, "experiment_viewed", 0, experiment_id="checkout", variant_id=visitor.arm)
        )
        value = price(draw) if draw.random() < 0.3 else 0
        loads = bool(value) * (1 + (visitor.is_treated and draw.random() < 0.4))
        for load in range(loads):
            shop.messages.append(
                hit(visitor, "purchase", 60 + 90 * load, value=value, transaction_id=f"T{visitor.id}")
            )
        shop.truth[visitor.arm].append(value)
    return shop


GA4_DRAFT = draft(
    {
        "unit": "user_pseudo_id",
        "time": "event_timestamp",
        "event": "event_name",
        "exposure": "experiment_viewed",
        "arm": "event_params[key=variant_id].value.string_value",
        "experiment": "event_params[key=experiment_id].value.string_value",
    },
    {
        "event": "purchase",
        "aggregate": "sum",
        "field": [f"event_params[key=value].value.{kind}_value" for kind in ("double", "int")],
    },
)


def currencies(count=12_000, seed=0, other="JPY", rate=0.0067, field="revenue"):
    """The arm sells less at home and more abroad, and less in all. `rate` is a foreign unit in dollars."""
    draw, shop = random.Random(seed), Shop([], defaultdict(list))
    for visitor in visitors(draw, count):
        flag = {"experiment_id": "checkout", "variation_name": visitor.arm}
        shop.messages.append(segment(visitor.id, None, "Experiment Viewed", visitor.time, **flag))
        is_abroad = draw.random() < 0.15
        dollars = price(draw) * (draw.random() < ((0.3, 0.2), (0.25, 0.45))[is_abroad][visitor.is_treated])
        if dollars:
            money = (
                {field: dollars / rate, "currency": other}
                if is_abroad
                else {field: dollars, "currency": "USD"}
            )
            shop.messages.append(segment(visitor.id, None, "Order Completed", visitor.time + 60, **money))
        shop.truth[visitor.arm].append(dollars)
    return shop


def segment_draft(field="revenue"):
    roles = {
        "unit": "anonymousId",
        "time": "timestamp",
        "event_id": "messageId",
        "exposure": "Experiment Viewed",
    }
    roles |= {"arm": "properties.variation_name", "experiment": "properties.experiment_id"}
    return draft(roles, {"event": "Order Completed", "aggregate": "sum", "field": f"properties.{field}"})


def accounts(count=120, seed=1, *, by_account=True, group="account"):
    """Final rows of users, whose minutes go by their account. The arm has no effect."""
    draw, shop = random.Random(seed), Shop([], defaultdict(list))
    for account in range(count):
        shared_arm, level = draw.choice(ARMS), draw.gauss(50, 10)
        for member in range(draw.randrange(5, 60)):
            arm, minutes = shared_arm if by_account else draw.choice(ARMS), round(draw.gauss(level, 5), 1)
            shop.messages.append(
                {"user": f"{account}-{member}", group: f"team{account}", "arm": arm, "minutes": minutes}
            )
            shop.truth[arm].append(minutes)
    return shop


ROWS_CONFIG = {
    "input": {"arm": "arm", "unit": "user"},
    "metrics": {"minutes": {"value": "minutes"}},
    "experiments": {"checkout": {"control": "control", "min_units": 20}},
}


def encoded(messages):
    return [json.dumps(message).encode() for message in messages]


def written(path, messages):
    """As JSON Lines, or as a table if the name ends in .csv."""
    if path.suffix != ".csv":
        path.write_bytes(b"\n".join(encoded(messages)) + b"\n")
        return path
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, list({name: None for message in messages for name in message}))
        writer.writeheader()
        writer.writerows(messages)
    return path


def pasted(config, fix):
    """The config with each key of the lines in place of its own, as the manual says."""
    config = deepcopy(config)
    for section, keys in tomllib.loads(fix).items():
        for name, table in [(None, keys)] if section == "input" else keys.items():
            target = config.setdefault(section, {})
            (target.setdefault(name, {}) if name else target).update(table)
    return config


def found_in(config, *message_lists):
    """What the checks make of some files' messages, all of which [input] reads."""
    excerpts = [Excerpt(encoded(messages), file="data.jsonl") for messages in message_lists]
    return suspicions_of(Plan(Config.from_dict(config)), excerpts)


def alerts_in(records):
    return select(records, "alert", kind="suspect_input", state="firing")


def decision_in(records, arm="new"):
    return one(records, "health")["decisions"][arm]["decision"]


def assert_true_means(records, shop, metric="revenue"):
    comparison = one(records, "comparison", metric=metric)
    means = (comparison["raw_control_mean"], comparison["raw_mean"])
    assert means == pytest.approx(tuple(map(shop.mean, ARMS)), rel=1e-9)
