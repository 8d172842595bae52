"""Writes the events of segment.jsonl again as the other trackers would send them: python respell.py"""

import base64
import json
from datetime import datetime, timedelta
from pathlib import Path
from typing import NamedTuple

from cuped_stream.reading.messages.snowplow import COLUMNS

FOLDER = Path(__file__).parent
LOGIN = "$identify"


class Event(NamedTuple):
    id: str
    name: str
    unit: str | None
    time: datetime
    arm: str | None
    revenue: float | None
    logged_in_at: datetime | None
    """Where a tracker's id changes at a login, its unit logs in right after its first exposure."""

    def called(self, exposure, order, other):
        """Whichever of the three fits this kind of event."""
        return {"Experiment Viewed": exposure, "Order Completed": order}.get(self.name, other)

    @property
    def visitor(self):
        """The id of its browser. Orders come from a server, which knows only the user."""
        if not self.unit:
            return self.unit
        browser = f"a{self.unit[1:]}"
        return self.called(browser, None, browser)

    @property
    def is_logged_in(self):
        return self.logged_in_at is not None and self.time >= self.logged_in_at

    @property
    def device(self):
        """The browser's id. Every other order of a user comes from a server, which does not know it."""
        is_from_server = self.is_logged_in and self.revenue is not None and int(self.id[1:]) % 2
        return None if is_from_server or not self.unit else f"a{self.unit[1:]}"

    @property
    def stamp(self):
        return f"{self.time:%Y-%m-%d %H:%M:%S}.000"

    @property
    def menu_arm(self):
        """Its arm in a second experiment, which has no effect."""
        return ["control", "compact"][int(self.unit[1:]) // 2 % 2]


def snowplow(event):
    def described(schema, data):
        return {"schema": f"iglu:{schema}/jsonschema/1-0-0", "data": data}

    contexts = [described("com.snowplowanalytics.snowplow/web_page", {"id": f"p-{event.id}"})]
    cells = {"app_id": "shop", "platform": "web", "event_id": event.id, "user_id": event.unit or ""}
    cells["domain_userid"] = event.visitor or ""
    cells |= dict.fromkeys(("etl_tstamp", "collector_tstamp", "derived_tstamp"), event.stamp)
    cells["event"] = event.called("unstruct", "struct", "page_view")
    cells["event_name"] = event.called("experiment_viewed", "event", "page_view")
    if event.name == "Experiment Viewed":
        data = described("com.example/experiment_viewed", {"source": "web"})
        cells["unstruct_event"] = _json(described("com.snowplowanalytics.snowplow/unstruct_event", data))
        contexts.append(
            described("com.example/experiment", {"experimentId": "checkout", "variationId": event.arm})
        )
    if event.revenue is not None:
        cells |= {"se_category": "shop", "se_action": "purchase", "se_value": str(event.revenue)}
    cells["contexts"] = _json(described("com.snowplowanalytics.snowplow/contexts", contexts))
    return "\t".join(cells.get(name, "") for name in COLUMNS)


def ga4(event):
    def typed(value):
        if isinstance(value, str):
            return {"string_value": value}
        return {"int_value": str(int(value))} if value.is_integer() else {"double_value": value}

    exposure = {"experiment_id": "checkout", "variant_id": event.arm}
    order = {}
    if event.revenue is not None:
        currency, rate = [("USD", 1), ("JPY", 150)][int(event.id[1:]) % 3 == 0]
        order = {"currency": currency, "value": round(event.revenue * rate, 2)}
    ecommerce = {"purchase_revenue": order.get("value"), "purchase_revenue_in_usd": event.revenue}
    return {
        "event_timestamp": str(int(event.time.timestamp()) * 10**6),
        "event_name": event.called("experiment_impression", "purchase", "view_item"),
        "user_pseudo_id": event.unit,
        "event_params": [
            {"key": key, "value": typed(value)}
            for key, value in event.called(exposure, order, {}).items()
            if value is not None
        ],
        "ecommerce": ecommerce | {"transaction_id": event.called("(not set)", f"T-{event.id}", "(not set)")},
    }


def amplitude(event):
    quantity = 1 + int(event.id[1:]) % 2
    order = {"$price": event.revenue and event.revenue / quantity, "$quantity": quantity}
    return {
        "event_type": event.called("$exposure", "revenue_amount", "View Item"),
        "device_id": event.visitor,
        "user_id": event.unit,
        "$insert_id": event.id,
        "event_time": f"{event.stamp}000",
        "event_properties": event.called({"flag_key": "checkout", "variant": event.arm}, order, {}),
    }


def _browsers_ids(event, prefix=""):
    """As PostHog's and Mixpanel's browser SDKs set them. Until a login, distinct_id is the device's."""
    ids = {"distinct_id": event.unit if event.is_logged_in else event.device and prefix + event.device}
    if event.device:
        ids |= {"$device_id": event.device} | ({"$user_id": event.unit} if event.is_logged_in else {})
    return ids | ({"$anon_distinct_id": prefix + event.device} if event.name == LOGIN else {})


def mixpanel(event):
    exposure = {"Experiment name": "checkout", "Variant name": event.arm}
    common = _browsers_ids(event, "$device:") | {"time": int(event.time.timestamp()), "$insert_id": event.id}
    return {
        "event": event.called("$experiment_started", "Purchase", "View Item"),
        "properties": common | event.called(exposure, {"amount": event.revenue}, {}),
    }


def _posthog(event, exposure_name, exposure):
    ids = _browsers_ids(event)
    return {
        "uuid": event.id,
        "event": event.called(exposure_name, "purchase", "$autocapture"),
        "distinct_id": ids.pop("distinct_id"),
        "timestamp": event.stamp,
        "properties": ids | event.called(exposure, {"amount": event.revenue}, {}),
    }


def posthog(event):
    flag = {"$feature_flag": "checkout", "$feature_flag_response": event.arm or False}
    message = _posthog(event, "$feature_flag_called", flag)
    return message | {"properties": _json(message["properties"])}


def posthog_flags(event):
    flags = {"$feature/checkout": event.arm or False, "$feature/menu": event.menu_arm} if event.unit else {}
    return _posthog(event, "$pageview", flags)


def rudderstack(event):
    properties = event.called(
        {"experimentId": "checkout", "variationName": event.arm}, {"revenue": event.revenue}, {}
    )
    return {
        "type": "track",
        "event": event.name,
        "anonymousId": event.visitor,
        "userId": event.unit,
        "rudderId": f"r-{event.unit}",
        "messageId": event.id,
        "originalTimestamp": event.time.isoformat(),
        "properties": properties,
    }


def connect(event):
    texts = {"event_id": event.id, "user_id": event.unit, "event": event.called("exposure", "order", "view")}
    texts |= {"experiment": event.called("checkout", None, None), "variant": event.arm}
    logical = "org.apache.kafka.connect.data"
    fields = [
        *({"type": "string", "optional": True, "field": name} for name in texts),
        {"type": "int64", "name": f"{logical}.Timestamp", "field": "time"},
        {
            "type": "bytes",
            "optional": True,
            "name": f"{logical}.Decimal",
            "parameters": {"scale": "2"},
            "field": "amount",
        },
    ]
    amount = None
    if event.revenue is not None:
        cents = round(event.revenue * 100)
        amount = base64.b64encode(cents.to_bytes(cents.bit_length() // 8 + 1, signed=True)).decode()
    payload = texts | {"time": int(event.time.timestamp()) * 1000, "amount": amount}
    return {"schema": {"type": "struct", "fields": fields}, "payload": payload}


def several(event):
    arms = {"menu": event.menu_arm, "checkout": event.arm} if event.unit else {}
    experiments = [{"id": experiment, "variant": arm} for experiment, arm in arms.items()]
    details = event.called({"experiments": experiments}, {"amount": event.revenue}, {})
    name = event.called("page_view", "order", "scroll")
    return {
        "event_id": event.id,
        "event": name,
        "user_id": event.unit,
        "time": event.time.isoformat(),
        **details,
    }


SAMPLES = {
    "snowplow-tsv.tsv": snowplow,
    "ga4.jsonl": ga4,
    "amplitude.jsonl": amplitude,
    "mixpanel.jsonl": mixpanel,
    "rudderstack.jsonl": rudderstack,
    "connect.jsonl": connect,
    "posthog.jsonl": posthog,
    "posthog-flags.jsonl": posthog_flags,
    "several.jsonl": several,
}


def _json(value):
    return value if isinstance(value, str) else json.dumps(value, separators=(",", ":"))


def _events():
    rows = list(map(json.loads, (FOLDER / "segment.jsonl").read_text().splitlines()))
    logins = {}
    for row in rows:
        row["time"] = datetime.fromisoformat(row["timestamp"])
    for row in sorted(rows, key=lambda row: row["time"]):
        if row["userId"] and row["properties"].get("variation_name"):
            logins.setdefault(row["userId"], row["time"] + timedelta(seconds=1))
    for row in rows:
        arm, revenue = map(row["properties"].get, ("variation_name", "revenue"))
        yield Event(
            row["messageId"],
            row["event"],
            row["userId"],
            row["time"],
            arm,
            revenue,
            logins.get(row["userId"]),
        )
    for unit, time in logins.items():
        yield Event(f"i{unit[1:]}", LOGIN, unit, time, None, None, time)


def text_of(name):
    messages = []
    for event in _events():
        if event.name != LOGIN:
            messages.append(SAMPLES[name](event))
        elif name.startswith(("posthog", "mixpanel")):
            messages.append(SAMPLES[name](event) | {"event": LOGIN})
    return "".join(f"{_json(message)}\n" for message in messages)


if __name__ == "__main__":
    for name in SAMPLES:
        (FOLDER / name).write_text(text_of(name))
