"""The stream: a tenth exposures, a twentieth orders, and the rest whatever else a shop tracks.

Each message is one of many samples, with its own id, unit and time written over the sample's. All of a
unit's events are on one partition, which spares Kafka Streams a repartition.
"""

import random
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl
import pyarrow as pa

from benchmarks.speed import events
from benchmarks.speed.answers import check_records
from benchmarks.speed.observations import ARMS, named
from benchmarks.speed.topics import PARTITIONS
from benchmarks.speed.trackers.encodings import Encoding

EXPOSURE, ORDER, VIEW = "Experiment Viewed", "Order Completed", "Product Viewed"
# A call of type page or identify has no event name.
UNUSED = [VIEW] * 6 + ["Product List Viewed", "Product Added", "Products Searched", "Cart Viewed"] * 2
UNUSED += ["Checkout Started", "page", "page", "page", "page", "identify"]
SAMPLES, CHUNK_ROWS = 3000, 50_000
SLOTS = {"messageId": "M" * 12, "userId": "U" * 9, "timestamp": "T" * 24}
PRODUCTS = [
    'Monitor 27" UHD',
    "Crème brûlée torch",
    "Trail shoes",
    "Größe M Regenjacke",
    "抹茶セット",
    "Desk lamp",
]
AGENTS = [
    "Mozilla/5.0 (Windows NT 10.0; Win64; x64) AppleWebKit/537.36 (KHTML, like Gecko) "
    "Chrome/131.0.0.0 Safari/537.36",
    "Mozilla/5.0 (iPhone; CPU iPhone OS 18_1 like Mac OS X) AppleWebKit/605.1.15 (KHTML, like Gecko) "
    "Version/18.1 Mobile/15E148",
]


@dataclass(frozen=True)
class Stream:
    log: pl.DataFrame
    """For each message, its `sample`, `unit` and `time`, and the `event`, `arm` and `revenue` that it has."""
    samples: list[dict]
    counts_views: bool

    def config(self) -> dict:
        views = {
            "views": {"value": {"event": VIEW, "aggregate": "count"}, "window": "14d", "pre_period": "28d"}
        }
        return events.CONFIG | {"metrics": events.CONFIG["metrics"] | (views if self.counts_views else {})}

    def messages(self, encoding: Encoding, chunk_rows: int = CHUNK_ROWS) -> Iterator[pa.Array]:
        texts = list(map(encoding.write, self.samples))
        pool = pa.array(texts, pa.binary())
        places = {key: np.array([text.index(slot.encode()) for text in texts]) for key, slot in SLOTS.items()}
        for chunk in self.log.iter_slices(chunk_rows):
            samples = chunk["sample"].to_numpy()
            _, offsets, data = pool.take(samples).buffers()
            starts, data = np.frombuffer(offsets, np.int32, len(chunk)), bytearray(data)
            for key, values in _slot_values(chunk).to_dict().items():
                size = len(SLOTS[key])
                windows = np.ndarray((len(data) - size + 1,), f"S{size}", data, strides=(1,))
                windows[starts + places[key][samples]] = values.to_numpy().astype(f"S{size}")
            yield pa.Array.from_buffers(pa.binary(), len(chunk), [None, offsets, pa.py_buffer(data)])

    def check(self, records: list[dict]) -> None:
        exposed = pl.col("time").filter(pl.col("event") == EXPOSURE).first().over("unit")
        log = self.log.with_columns(
            days=(pl.col("time") - exposed) / events.DAY_MS, views=pl.col("event") == VIEW
        )
        totals = {
            f"{name} {when}": pl.col(name).filter(pl.col("days").is_between(*days, "left")).sum().cast(float)
            for name in self.config()["metrics"]
            for when, days in {"after": (0, 14), "before": (-28, 0)}.items()
        }
        units = log.group_by("unit", "arm").agg(**totals).with_columns(experiment=pl.lit("checkout"))
        metrics = {
            name: {"value": f"{name} after", "covariates": [f"{name} before"]}
            for name in self.config()["metrics"]
        }
        check_records(records, units, metrics)


def simulate(count: int, *, all_count: bool = False) -> Stream:
    """With `all_count`, every other event is a view of a product, which a second metric counts."""
    generator, draw = np.random.default_rng(7), random.Random(7)
    units = count // 10 // PARTITIONS  # of each partition
    others = [VIEW] if all_count else UNUSED
    # The samples are of three kinds, in this order: exposures, which take turns by arm, orders and others.
    per_kind = SAMPLES // 3
    samples = [_sample(draw, EXPOSURE, ARMS[index % len(ARMS)]) for index in range(per_kind)]
    samples += [_sample(draw, ORDER) for _ in range(per_kind)]
    samples += [_sample(draw, draw.choice(others)) for _ in range(per_kind)]
    unit, kind, time = _timeline(generator, units)
    arm = generator.integers(len(ARMS), size=units * PARTITIONS)[unit]
    exposure_of_arm = generator.integers(per_kind // len(ARMS), size=len(unit)) * len(ARMS) + arm
    any_of_kind = kind * per_kind + generator.integers(per_kind, size=len(unit))
    sample = np.where(kind == 0, exposure_of_arm, any_of_kind)
    names = pl.Series([event.get("event") for event in samples], dtype=pl.Categorical)
    revenues = pl.Series([event["properties"].get("revenue") for event in samples], dtype=float)
    table = {"sample": sample, "unit": unit, "time": time, "arm": named(arm, list(ARMS))}
    table |= {"event": names.gather(sample), "revenue": revenues.gather(sample)}
    return Stream(pl.DataFrame(table).with_row_index("id"), samples, all_count)


def _timeline(generator: np.random.Generator, units: int) -> list[np.ndarray]:
    """Each message's unit, kind and time. The partitions take turns, and each is in order of time."""
    exposed = events.ORIGIN_MS + generator.integers(14 * events.DAY_MS, size=(PARTITIONS, units))
    unit = np.hstack(
        [np.tile(np.arange(units), (PARTITIONS, 1)), generator.integers(units, size=(PARTITIONS, 9 * units))]
    )
    kind = np.tile(np.repeat([0, 1, 2], [units, units // 2, 9 * units - units // 2]), (PARTITIONS, 1))
    delay = np.where(kind == 0, 0, generator.integers(-30 * events.DAY_MS, 16 * events.DAY_MS, unit.shape))
    time = np.take_along_axis(exposed, unit, 1) + delay
    unit = unit * PARTITIONS + np.arange(PARTITIONS)[:, None]
    order = time.argsort(1)
    return [np.take_along_axis(column, order, 1).T.ravel() for column in (unit, kind, time)]


def _slot_values(chunk: pl.DataFrame) -> pl.DataFrame:
    return chunk.select(
        messageId=pl.col("id").cast(str).str.zfill(len(SLOTS["messageId"])),
        userId="u" + pl.col("unit").cast(str).str.zfill(len(SLOTS["userId"]) - 1),
        timestamp=pl.from_epoch("time", "ms").dt.strftime("%Y-%m-%dT%H:%M:%S%.3fZ"),
    )


def _sample(draw: random.Random, event: str, arm: str | None = None) -> dict:
    is_track, product = event not in ("page", "identify"), draw.choice(PRODUCTS)
    path = f"/shop/{draw.choice(['outdoor', 'kitchen', 'office'])}/products/{draw.randrange(10**6)}"
    page = {
        "path": path,
        "title": f"{product} – Example Shop",
        "url": f"https://shop.example.com{path}?ref=home",
    }
    context = {
        "ip": f"203.0.113.{draw.randrange(256)}",
        "locale": draw.choice(["en-US", "de-DE", "ja-JP"]),
        "timezone": draw.choice(["America/New_York", "Europe/Berlin", "Asia/Tokyo"]),
        "userAgent": draw.choice(AGENTS),
        "library": {"name": "analytics.js", "version": "next-1.76.0"},
        "page": page | _maybe(draw, 0.7, referrer="https://search.example.org/?q=gifts+under+50"),
        **_maybe(draw, 0.3, campaign={"source": "newsletter", "medium": "email", "name": "Soldes d’hiver"}),
        **_maybe(draw, 0.6, screen={"width": draw.choice([390, 1920]), "height": draw.choice([844, 1080])}),
    }
    return {
        "type": "track" if is_track else event,
        "messageId": f"ajs-next-{draw.getrandbits(32):08x}-4c1e-9b7a-a3f0-{SLOTS['messageId']}",
        "anonymousId": f"{draw.getrandbits(144):036x}",
        "userId": SLOTS["userId"],
        **({"event": event} if is_track else {}),
        "timestamp": SLOTS["timestamp"],
        "sentAt": "2026-02-01T08:15:30.250Z",
        "context": context,
        "properties": _properties(draw, event, arm, product),
    }


def _properties(draw: random.Random, event: str, arm: str | None, product: str) -> dict:
    def price() -> float:
        return round(draw.lognormvariate(3, 0.4), 2)

    if event == EXPOSURE:
        return {"experiment_id": "checkout", "variation_name": arm}
    if event == ORDER:
        names = draw.sample(PRODUCTS, draw.randint(1, 4))
        lines = [
            {"sku": f"SKU-{draw.randrange(10**5)}", "name": name, "price": price(), "quantity": 1}
            for name in names
        ]
        return {
            "revenue": round(sum(line["price"] for line in lines), 2),
            "currency": "EUR",
            "products": lines,
        }
    properties = {
        "name": product,
        "category": "Home > Gifts",
        "price": price(),
        "position": draw.randrange(40),
    }
    return properties | _maybe(draw, 0.2, query='"free shipping" gifts')


def _maybe(draw: random.Random, chance: float, **keys: object) -> dict:
    return keys if draw.random() < chance else {}
