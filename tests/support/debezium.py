"""A shop's tables in a real PostgreSQL, and what Debezium's embedded engine writes as they change.

`python -m tests.support.debezium` writes the samples in tests/samples/debezium anew.
"""

import gzip
import json
import subprocess
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from tests.support.broker import QUICK_START
from tests.support.kafka_jars import debezium_jars
from tests.support.postgres import running_postgres
from tests.support.processes import start_tethered, stop_tethered
from tests.support.service import wait_for

SAMPLES = Path(__file__).parents[1] / "samples" / "debezium"
_BARE_JSON = {"converter.schemas.enable": "false", "decimal.handling.mode": "string"}
SHAPES = {
    "envelope": {},
    "plain": _BARE_JSON,
    "flattened": _BARE_JSON
    | {
        "transforms": "unwrap",
        "transforms.unwrap.type": "io.debezium.transforms.ExtractNewRecordState",
        "transforms.unwrap.delete.tombstone.handling.mode": "rewrite",
        "transforms.unwrap.add.fields": "op,source.ts_ms,source.lsn",
    },
}
"""Debezium's settings for each. The first has all its defaults, so decimals are base64 beside a schema."""

_TABLES = """
CREATE TABLE users (id int PRIMARY KEY, plan text NOT NULL);
CREATE TABLE orders (
  id serial PRIMARY KEY, customer_id int NOT NULL, created_at timestamptz NOT NULL DEFAULT now(),
  total numeric(10, 2) NOT NULL, status text NOT NULL DEFAULT 'paid'
);
ALTER TABLE orders REPLICA IDENTITY FULL;
CREATE TABLE orders_by_default (LIKE orders INCLUDING ALL);
CREATE TABLE the_end (id int PRIMARY KEY);
CREATE PUBLICATION dbz_publication FOR ALL TABLES;
SELECT setseed(0.5);
INSERT INTO users
SELECT id, CASE WHEN random() < 0.5 THEN 'free' ELSE 'pro' END FROM generate_series(1, {n}) id;
INSERT INTO orders (customer_id, created_at, total)
SELECT id, now() - random() * interval '9 days', 20 + id % 7 * 9 + random() * 9
FROM users, generate_series(1, 2) WHERE random() < 0.6;
"""
_BEFORE_EXPOSURE = [
    "UPDATE orders SET status = 'cancelled' WHERE random() < 0.1",
    "UPDATE users SET plan = 'pro' WHERE random() < 0.2",
]
# Customers with even ids are treated. They order more, and cancel far more, old orders too.
_AFTER_EXPOSURE = [
    """INSERT INTO orders (customer_id, total) SELECT id, 20 + id % 7 * 9 + random() * 9
       FROM users, generate_series(1, 2) WHERE random() < 0.6 + 0.2 * (1 - id % 2);
       UPDATE orders SET total = total - 5 WHERE created_at = now() AND random() < 0.3""",
    "UPDATE orders SET status = 'cancelled' WHERE random() < 0.05 + 0.5 * (1 - customer_id % 2)",
    "UPDATE orders SET status = 'paid' WHERE random() < 0.05",
    "UPDATE orders SET id = id + 100000 WHERE random() < 0.05",
    "DELETE FROM orders WHERE random() < 0.1",
    "UPDATE users SET plan = 'free' WHERE id % 4 = 0",
]
_MOVES = ["UPDATE orders SET customer_id = 1 + customer_id * 7 % {n} WHERE random() < 0.05"]
_BY_DEFAULT = [
    "INSERT INTO orders_by_default SELECT * FROM orders",
    "UPDATE orders_by_default SET status = 'cancelled' WHERE id % 5 = 0",
    "DELETE FROM orders_by_default WHERE id % 9 = 0",
]
_CUSTOMERS = """
SELECT users_then.id, CASE WHEN users_then.id % 2 = 0 THEN 'new' ELSE 'control' END AS arm, plan,
  (SELECT coalesce(sum(total), 0)::float FROM orders
   WHERE customer_id = users_then.id AND status = 'paid'
   AND created_at >= to_timestamp({exposed_at})) AS revenue,
  (SELECT coalesce(sum(total), 0)::float FROM orders_then
   WHERE customer_id = users_then.id AND status = 'paid'
   AND created_at >= to_timestamp({exposed_at}) - interval '7 days') AS before
FROM users_then
"""


class Capture(NamedTuple):
    messages: dict[str, dict[str, list[bytes | None]]]
    """By shape and table. A tombstone is None."""
    exposures: list[bytes]
    customers: pd.DataFrame
    """From PostgreSQL's own query: plan and revenue as of the exposure, and revenue since as it is now."""
    customers_before_moves: pd.DataFrame
    moved_at: float
    """When some orders were given to other customers, which is the last change to them."""


def capture_shop(customers: int) -> Capture:
    with running_postgres(wal_level="logical", fsync="off") as database, ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        database.execute(_TABLES.format(n=customers))
        outputs = {shape: _start_engine(stack, database.info.port, shape, folder) for shape in SHAPES}

        def change(statements):
            for statement in statements:
                database.execute(statement.format(n=customers))

        def pause():
            """A time that no change shares, even in whole milliseconds."""
            time.sleep(0.01)
            moment = round(time.time(), 3)
            time.sleep(0.01)
            return moment

        def query():
            cursor = database.execute(_CUSTOMERS.format(exposed_at=exposed_at))
            return pd.DataFrame(cursor.fetchall(), columns=[column.name for column in cursor.description])

        streaming = "SELECT count(*) FROM pg_replication_slots JOIN pg_stat_replication ON pid = active_pid "
        wait_for(
            lambda: database.execute(streaming + "WHERE state = 'streaming'").fetchone() == (len(SHAPES),)
        )
        change(_BEFORE_EXPOSURE)
        change([f"CREATE UNLOGGED TABLE {table}_then AS TABLE {table}" for table in ("orders", "users")])
        exposed_at = pause()
        change(_AFTER_EXPOSURE)
        before_moves, moved_at = query(), pause()
        change([*_MOVES, *_BY_DEFAULT, "INSERT INTO the_end VALUES (1)"])
        for output in outputs.values():
            wait_for(lambda output=output: b"> shop.public.the_end " in output.read_bytes())
        at_the_end = query()
        messages = {shape: _by_table(output) for shape, output in outputs.items()}
    exposure = {"event": "exposure", "time": round(exposed_at * 1000)}
    exposures = [
        json.dumps(exposure | {"user": customer.id, "arm": customer.arm}).encode()
        for customer in at_the_end.itertuples()
    ]
    return Capture(messages, exposures, at_the_end, before_moves, moved_at)


def _start_engine(stack: ExitStack, port: int, shape: str, folder: Path) -> Path:
    settings = SHAPES[shape] | {
        "name": shape,
        "slot.name": shape,
        "connector.class": "io.debezium.connector.postgresql.PostgresConnector",
        "offset.storage": "org.apache.kafka.connect.storage.MemoryOffsetBackingStore",
        "plugin.name": "pgoutput",
        "topic.prefix": "shop",
        "database.hostname": "127.0.0.1",
        "database.port": port,
        "database.user": "test",
        "database.dbname": "postgres",
    }
    program = Path(__file__).with_name("java") / "PrintChanges.java"
    command = ["java", *QUICK_START, "-cp", debezium_jars() / "*", program]
    command += [f"{key}={value}" for key, value in settings.items()]
    with (folder / shape).open("wb") as output:
        stack.callback(stop_tethered, start_tethered(command, stdout=output, stderr=subprocess.STDOUT))
    return folder / shape


def _by_table(output: Path) -> dict[str, list[bytes | None]]:
    messages = {}
    for line in output.read_bytes().splitlines():
        if line.startswith(b"> "):
            _, topic, value = line.split(b" ", 2)
            table = topic.decode().removeprefix("shop.public.")
            messages.setdefault(table, []).append(None if value == b"null" else value)
    return messages


def as_lines(messages: list[bytes | None]) -> bytes:
    """As Kafka's console consumer prints them."""
    return b"".join((message or b"null") + b"\n" for message in messages)


if __name__ == "__main__":
    capture = capture_shop(customers=120)
    SAMPLES.mkdir(parents=True, exist_ok=True)
    files = {"exposures": capture.exposures} | {
        f"{table}-{shape}": capture.messages[shape][table]
        for shape in SHAPES
        for table in ("orders", "orders_by_default", "users")
    }
    for name, messages in files.items():
        (SAMPLES / f"{name}.jsonl.gz").write_bytes(gzip.compress(as_lines(messages), mtime=0))
