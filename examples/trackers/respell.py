"""Writes the events of segment.jsonl again as the other trackers would send them: python respell.py"""

import base64
import json
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

from cuped_stream.reading.messages.snowplow import COLUMNS

FOLDER = Path(__file__).parent


class Event(NamedTuple):
    id: str
    name: str
    unit: str | None
    time: datetime
    arm: str | None
    revenue: float | None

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
    params = event.called(exposure, {"currency": "EUR", "value": event.revenue}, {})
    return {
        "event_timestamp": str(int(event.time.timestamp()) * 10**6),
        "event_name": event.called("experiment_impression", "purchase", "view_item"),
        "user_pseudo_id": event.unit,
        "event_params": [
            {"key": key, "value": typed(value)}
            for key, value in ({"event_id": event.id} | params).items()
            if value is not None
        ],
    }


def amplitude(event):
    return {
        "event_type": event.called("$exposure", "Purchase", "View Item"),
        "device_id": event.visitor,
        "user_id": event.unit,
        "$insert_id": event.id,
        "event_time": f"{event.stamp}000",
        "event_properties": event.called(
            {"flag_key": "checkout", "variant": event.arm}, {"$revenue": event.revenue}, {}
        ),
    }


def mixpanel(event):
    properties = event.called(
        {"Experiment name": "checkout", "Variant name": event.arm}, {"amount": event.revenue}, {}
    )
    common = {"distinct_id": event.unit, "time": int(event.time.timestamp()), "$insert_id": event.id}
    return {
        "event": event.called("$experiment_started", "Purchase", "View Item"),
        "properties": common | properties,
    }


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


def posthog_flags(event):
    flags = None
    if event.unit:
        flags = {"$feature/checkout": event.arm or False, "$feature/menu": event.menu_arm}
    return {
        "uuid": event.id,
        "event": event.called("$pageview", "purchase", "$autocapture"),
        "distinct_id": event.unit,
        "timestamp": event.stamp,
        "properties": event.called(flags, {"amount": event.revenue}, {}),
    }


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
    "posthog-flags.jsonl": posthog_flags,
    "several.jsonl": several,
}


def _json(value):
    return value if isinstance(value, str) else json.dumps(value, separators=(",", ":"))


def text_of(name):
    lines = []
    for row in map(json.loads, (FOLDER / "segment.jsonl").read_text().splitlines()):
        event = Event(
            id=row["messageId"],
            name=row["event"],
            unit=row["userId"],
            time=datetime.fromisoformat(row["timestamp"]),
            arm=row["properties"].get("variation_name"),
            revenue=row["properties"].get("revenue"),
        )
        lines.append(f"{_json(SAMPLES[name](event))}\n")
    return "".join(lines)


if __name__ == "__main__":
    for name in SAMPLES:
        (FOLDER / name).write_text(text_of(name))
