"""Writes the made-up shop of docs/your-own-data.md into the current folder.

Its new checkout brings more orders, and far more cancellations on the free plan.
The change records have the fields of Debezium's that the guide reads.
"""

import csv
import json
import random
from datetime import UTC, datetime, timedelta
from itertools import count
from pathlib import Path

CUSTOMERS = 20_000
START = datetime(2026, 3, 2, tzinfo=UTC)
EXPORTED_AT = START - timedelta(hours=6)
TOPIC_BEGINS = START - timedelta(days=3)


class Shop:
    def __init__(self):
        self.events, self.orders, self.users, self.export = [], [], [], []
        self._random, self._numbers = random.Random(1), count(1)

    def add_customer(self, customer):
        draw = self._random.random
        plan, arm = "pro" if draw() < 0.4 else "free", "new" if draw() < 0.5 else "control"
        self.users.append(self._change("users", "r", TOPIC_BEGINS, None, {"id": customer, "plan": plan}))
        exposed_at = START + timedelta(days=7 * draw())
        self._track(customer, "Experiment Viewed", exposed_at, experiment_id="checkout", variation_name=arm)
        orders_a_day = self._random.gammavariate(0.7, 0.1)
        time = START - timedelta(days=28)
        while orders_a_day > 1e-4:
            time += timedelta(days=self._random.expovariate(orders_a_day))
            if time > START + timedelta(days=21):
                break
            is_treated = arm == "new" and time >= exposed_at
            if is_treated or draw() < 0.87:
                self._order(customer, time, 0.4 if is_treated and plan == "free" else 0.05)

    def _order(self, customer, time, cancelled_share):
        draw = self._random.random
        row = {"id": next(self._numbers), "customer_id": customer, "created_at": _iso(time)}
        row |= {"total_cents": 2000 + int(4000 * draw()), "status": "paid"}
        versions = [(time, "c", None, row)]
        later = time + timedelta(days=2 * draw())
        if draw() < cancelled_share:
            versions.append((later, "u", row, row | {"status": "cancelled"}))
        elif draw() < 0.05:
            self._track(customer, "Order Refunded", later, cents=row["total_cents"] // 2)
        exported = [after for changed, _, _, after in versions if changed < EXPORTED_AT]
        self.export += exported[-1:]
        for changed, op, before, after in versions:
            if changed >= TOPIC_BEGINS:
                self.orders.append(self._change("orders", op, changed, before, after))

    def _change(self, table, op, time, before, after):
        source = {"ts_ms": round(time.timestamp() * 1000), "table": table, "lsn": next(self._numbers)}
        return {"before": before, "after": after, "source": source, "op": op}

    def _track(self, customer, event, time, **properties):
        ids = {"userId": str(customer), "messageId": f"m{next(self._numbers)}"}
        self.events.append(
            {"type": "track", **ids, "event": event, "timestamp": _iso(time), "properties": properties}
        )


def _iso(time):
    return time.isoformat(timespec="milliseconds").replace("+00:00", "Z")


def main():
    shop = Shop()
    for customer in range(1, CUSTOMERS + 1):
        shop.add_customer(customer)
    for name, messages in (("events", shop.events), ("orders", shop.orders), ("users", shop.users)):
        with Path(f"{name}.jsonl").open("x") as file:
            file.writelines(json.dumps(message) + "\n" for message in messages)
    with Path("export.csv").open("x", newline="") as file:
        writer = csv.DictWriter(file, shop.export[0])
        writer.writeheader()
        writer.writerows(shop.export)


if __name__ == "__main__":
    main()
