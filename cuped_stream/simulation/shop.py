"""A shop's customers, whose habits carry over from before the experiment."""

import tomllib
from collections.abc import Iterator
from importlib.resources import files
from typing import NamedTuple

import msgspec
import numpy as np

from cuped_stream.common import clock
from cuped_stream.config import Config

_ARMS = ("control", "one_page", "upsell_popup")
_WEIGHTS = (50, 25, 25)
_ORDERS_LIFT = np.array([0, 0.06, -0.12])
_COUNTRIES = ("US", "DE", "BR")
_REPEATED_SHARE = 0.02

# Customers with events were exposed this long ago, so that their windows of 14 days have ended.
_DAYS_SINCE_EXPOSURE = 15


class Stage(NamedTuple):
    """One phase of the demo's ramp."""

    second: int
    weights: tuple[int, int, int]
    story: str


RAMP = (
    Stage(0, (90, 5, 5), "each new checkout starts with 5% of the customers"),
    Stage(4, _WEIGHTS, "both are ramped to 25%"),
    Stage(14, (50, 50, 0), "upsell_popup is turned off, and one_page is ramped to 50%"),
)


def demo_config(*, events: bool, start: int) -> Config:
    """The demo's config, with the phases of a ramp that begins at `start`."""
    text = files(__package__).joinpath("events.toml" if events else "observations.toml").read_text()
    config = tomllib.loads(text)
    first_exposure = start - _DAYS_SINCE_EXPOSURE * clock.DAY if events else start
    experiment = config["experiments"]["checkout"]
    del experiment["arms"]
    experiment["phases"] = [
        {
            "start": clock.rfc3339(first_exposure + stage.second * clock.SECOND),
            "arms": dict(zip(_ARMS, stage.weights, strict=True)),
        }
        for stage in RAMP
    ]
    return Config.from_dict(config)


class _Customer(NamedTuple):
    id: str
    arm: str
    country: str
    orders: int
    price: float
    pre_orders: int
    pre_price: float


class Shop:
    """Simulated customers, as rows or as raw events."""

    def __init__(self, *, events: bool, seed: int) -> None:
        self._sends_events = events
        self._random = np.random.default_rng(seed)
        # Two simulators may feed one topic, and their customers must differ.
        self._prefix = f"u{seed:x}-"
        self._served = 0

    def messages(
        self, customers: int, now: int | None = None, weights: tuple[int, ...] = _WEIGHTS
    ) -> list[bytes]:
        """The messages of that many new customers. Events come shuffled, and some come twice."""
        now = now or clock.now()
        arrivals = self._customers(customers, weights)
        if not self._sends_events:
            return [_row(customer, clock.rfc3339(now)) for customer in arrivals]
        events = [event for customer in arrivals for event in self._events(customer, now)]
        events += [event for event in events if self._random.random() < _REPEATED_SHARE]
        return [events[index] for index in self._random.permutation(len(events))]

    def _customers(self, count: int, weights: tuple[int, ...]) -> list[_Customer]:
        random = self._random
        arms = random.choice(len(_ARMS), count, p=np.divide(weights, sum(weights)))
        habit = random.gamma(1.5, 1.6, count)
        budget = random.lognormal(3.2, 0.4, count)
        prices, pre_prices = (budget * random.lognormal(0, 0.15, (2, count))).round(2)
        countries = random.choice(_COUNTRIES, count, p=(0.5, 0.3, 0.2))
        orders = random.poisson(habit * (1 + _ORDERS_LIFT[arms]))
        pre_orders = random.poisson(2 * habit)
        ids = [f"{self._prefix}{number}" for number in range(self._served, self._served + count)]
        self._served += count
        columns = (np.take(_ARMS, arms), countries, orders, prices, pre_orders, pre_prices)
        return list(map(_Customer, ids, *(column.tolist() for column in columns)))

    def _events(self, customer: _Customer, now: int) -> Iterator[bytes]:
        exposed = now - _DAYS_SINCE_EXPOSURE * clock.DAY
        exposure = {"experiment_id": "checkout", "variation_name": customer.arm, "country": customer.country}
        events: list[tuple[str, int, object]] = [("Experiment Viewed", exposed, exposure)]
        for orders, price, days in (
            (customer.orders, customer.price, _DAYS_SINCE_EXPOSURE),
            (customer.pre_orders, customer.pre_price, -28),
        ):
            times = exposed + (self._random.random(orders) * days * clock.DAY).astype(np.int64)
            events += [("Order Completed", time, {"revenue": price}) for time in times.tolist()]
        for number, (name, time, properties) in enumerate(events):
            yield msgspec.json.encode(
                {
                    "event": name,
                    "userId": customer.id,
                    "messageId": f"{customer.id}-{number}",
                    "timestamp": clock.rfc3339(time),
                    "properties": properties,
                }
            )


def _row(customer: _Customer, time: str) -> bytes:
    return msgspec.json.encode(
        {
            "experiment": "checkout",
            "user_id": customer.id,
            "variant": customer.arm,
            "enrolled_at": time,
            "country": customer.country,
            "revenue": round(customer.orders * customer.price, 2),
            "orders": customer.orders,
            "pre_revenue": round(customer.pre_orders * customer.pre_price, 2),
            "pre_orders": customer.pre_orders,
        }
    )
