"""What Debezium's engine writes of a real PostgreSQL, against that database's own query on its tables."""

import json

import pytest

from cuped_stream import Config, Monitor
from tests.support.debezium import SHAPES, as_lines, capture_shop
from tests.support.kafka_jars import NoBroker
from tests.support.reference import assert_matches, one, split_sample


@pytest.fixture(scope="module")
def shop():
    try:
        return capture_shop(customers=600)
    except NoBroker as reason:
        pytest.skip(f"no Debezium: {reason}")


def config_for(shape, topic_prefix="shop"):
    prefix = "payload." if shape == "envelope" else ""

    def column(name):
        return name if shape == "flattened" else [f"{prefix}after.{name}", f"{prefix}before.{name}"]

    def about(name):
        return f"__{name.replace('.', '_')}" if shape == "flattened" else prefix + name

    changes = {"key": column("id"), "time": about("source.ts_ms"), "version": about("source.lsn")}
    changes["deleted"] = {about("op"): "d"}
    sources = {
        "orders": {"name": "order", "unit": column("customer_id"), "time": column("created_at")},
        "users": {"name": "user", "unit": column("id"), "time": about("source.ts_ms")},
    }
    for name, source in sources.items():
        source |= {"changes": changes, "topics": [f"{topic_prefix}-{name}"], "files": [f"{name}.*"]}
    sources["orders"]["where"] = {json.dumps(column("status")).strip('"'): "paid"}
    fields = {"unit": "user", "time": "time", "event": "event", "exposure": "exposure", "arm": "arm"}
    revenue = {"event": "order", "aggregate": "sum", "field": column("total")}
    return {
        "input": {"kind": "events", **fields},
        "sources": sources,
        "attributes": {
            "plan": {"event": "user", "aggregate": "last", "field": column("plan"), "within": "1d"}
        },
        "metrics": {"revenue": {"value": revenue, "pre_period": "7d"}},
        "experiments": {"x": {"control": "control", "segments": ["plan"]}},
    }


def assert_as_queried(records, customers):
    assert_matches(records, split_sample(customers, "arm", "control", "revenue", ["before"]))
    for plan, part in customers.groupby("plan"):
        expected = split_sample(part, "arm", "control", "revenue", ["before"])
        assert_matches(records, expected, segment={"plan": plan})
    assert one(records, "health")["rejected"] == {}


@pytest.mark.parametrize("shape", ["envelope", "plain"])
def test_through_kafka(shop, rig, shape):
    operations = {json.loads(message)["op"] for message in filter(None, shop.messages["plain"]["orders"])}
    assert (operations, None in shop.messages[shape]["orders"]) == (set("rcud"), True)
    rig.create()
    rig.send(shop.exposures)
    for table in ("orders", "users"):
        rig.create(3, f"{rig.name}-{table}")
        rig.send(shop.messages[shape][table], f"{rig.name}-{table}")
    records = rig.catch_up(config_for(shape, rig.name) | {"kafka": {"shuffle_partitions": 2}})
    assert_as_queried(records, shop.customers)
    assert not [record for record in records if record["type"] == "alert" and record["kind"] != "harm"]


@pytest.mark.parametrize("shape", SHAPES)
def test_from_the_console_consumers_files(shop, cli, config_file, save, shape):
    orders, customers = shop.messages[shape]["orders"], shop.customers
    if shape == "flattened":  # it has no old row, so it cannot tell whom an order has left
        orders = [order for order in orders if json.loads(order)["__source_ts_ms"] < shop.moved_at * 1000]
        customers = shop.customers_before_moves
    tables = {"exposures": shop.exposures, "orders": orders, "users": shop.messages[shape]["users"]}
    files = [save(as_lines(messages), f"{name}.jsonl") for name, messages in tables.items()]
    assert_as_queried(
        cli("analyze", *files, "-c", config_file(config_for(shape)), "--json").records, customers
    )


@pytest.mark.parametrize("shape", SHAPES)
def test_deletes_that_hold_only_the_key_raise_the_alert(shop, shape):
    monitor = Monitor(Config.from_dict(config_for(shape)))
    monitor.update(map(json.loads, shop.exposures))
    monitor.update(map(json.loads, filter(None, shop.messages[shape]["orders_by_default"])), source="orders")
    deletes = shop.messages["plain"]["orders_by_default"].count(None)
    records = monitor.results()
    assert one(records, "health")["rejected"] == {"delete_without_unit": deletes}
    assert "REPLICA IDENTITY FULL" in one(records, "alert", kind="suspect_input")["message"]
