"""Records that change. The truth is the generator's, or a replay of real Debezium output into a dict.

Maxwell's shape is from its README, Canal's and GoldenGate's from Flink's manual, and DMS's from AWS's.
"""

import gzip
import json
from collections import Counter
from pathlib import Path

import pytest

from tests.support.reference import one
from tests.suspicions import shops
from tests.suspicions.shops import alerts_in, assert_true_means, decision_in, found_in, pasted, written

DEBEZIUM = Path(__file__).parents[1] / "samples" / "debezium"
WORDS = {"c": "insert", "u": "update", "d": "delete"}


def in_envelope(*change):
    return {"schema": {"type": "struct", "fields": []}, "payload": shops.debezium(*change)}


def flattened(operation, old, new, time, number):
    marks = {"__op": operation, "__table": "orders", "__source_ts_ms": time * 1000, "__source_lsn": number}
    return (new or old) | marks


def only_deleted(operation, old, new, time, number):
    return (new or old) | {
        "__deleted": str(operation == "d").lower(),
        "__table": "orders",
        "__ts_ms": time * 1000,
    }


def maxwell(operation, old, new, time, number):
    head = {"database": "shop", "table": "orders", "type": WORDS[operation], "ts": time, "xid": number}
    return head | {"commit": True, "data": new or old} | ({"old": {"status": "paid"}} if old and new else {})


def canal(operation, old, new, time, number):
    rows = {"data": [{key: str(value) for key, value in (new or old).items()}], "pkNames": ["id"]}
    head = {"database": "shop", "table": "orders", "type": WORDS[operation].upper(), "isDdl": False}
    return (
        head | rows | {"es": time * 1000, "id": number, "old": [{"status": "paid"}] if old and new else None}
    )


def golden_gate(operation, old, new, time, number):
    head = {"table": "orders", "op_type": WORDS[operation][0].upper(), "op_ts": shops.iso(time)}
    return head | {"pos": f"{number:020}", "before": old, "after": new}


def dms(operation, old, new, time, number):
    metadata = {"timestamp": shops.iso(time), "record-type": "data", "operation": WORDS[operation]}
    return {"data": new or old, "metadata": metadata | {"table-name": "orders"}}


def polled(operation, old, new, time, number):
    return (new or old | {"status": "deleted"}) | {"table": "orders", "updated_at": shops.iso(time)}


def test_cancelled_orders_are_rolled_back_once_the_lines_are_pasted(mended, analyze, tmp_path):
    shop, config = shops.cancelled(), shops.orders_config()
    path = written(tmp_path / "cancelled.jsonl", shop.messages)
    alert, records = mended(config, path)
    assert "Debezium" in alert["message"]
    assert "cancelled.jsonl, line " in alert["message"]
    assert_true_means(records, shop)
    assert decision_in(records) == "roll_back"
    config["experiments"]["checkout"]["mute"] = "suspect_input"
    records = analyze(config, path)
    assert (decision_in(records), alerts_in(records)[0]["muted"]) == ("ship", True)


@pytest.mark.parametrize(
    ("spell", "row", "table", "name"),
    [
        (in_envelope, "payload.after.", "payload.source.table", "all.jsonl"),
        (flattened, "", "__table", "all.jsonl"),
        (flattened, "", "__table", "all[1].csv"),
        (only_deleted, "", "__table", "all.csv"),
        (maxwell, "data.", "table", "all.jsonl"),
        (canal, "data.0.", "table", "all.jsonl"),
        (golden_gate, "after.", "table", "all.jsonl"),
        (dms, "data.", "metadata.table-name", "all.jsonl"),
        (polled, "", "table", "all.csv"),
    ],
)
def test_each_tools_records(mended, tmp_path, spell, row, table, name):
    shop = shops.cancelled(300, spell=spell)
    _, records = mended(shops.orders_config(row, table), written(tmp_path / name, shop.messages))
    assert_true_means(records, shop)


def test_the_lines_cover_numbered_files_and_leave_the_others(mended, tmp_path):
    shop = shops.cancelled(300)
    changes = [message for message in shop.messages if "op" in message]
    files = [written(tmp_path / f"orders-{part}.jsonl", changes[part::3]) for part in range(3)]
    files.append(written(tmp_path / "seen.jsonl", [message for message in shop.messages if "arm" in message]))
    alert, records = mended(shops.orders_config(), *files)
    assert 'files = "orders-[0-9]*.jsonl"' in alert["fix"]
    assert_true_means(records, shop)


CHANGES = {
    "key": ["after.id", "before.id"],
    "time": "source.ts_ms",
    "version": "source.lsn",
    "deleted": {"op": "d"},
}


def with_source(config, **keys):
    units = ["user", "after.customer_id", "before.customer_id"]
    return config | {"sources": {"orders": {"files": "*", "unit": units, "changes": CHANGES} | keys}}


@pytest.mark.parametrize(
    ("field", "name", "has_changes"),
    [("after.status", "paid", True), ("after.status", "paid", False), ("op", "c", False)],
)
def test_an_event_that_is_named_by_what_changes(mended, tmp_path, field, name, has_changes):
    shop, config = shops.cancelled(300), shops.orders_config(table=field)
    config["metrics"]["revenue"]["value"] |= {"event": name} | ({} if field == "op" else {"where": {}})
    config = with_source(config) if has_changes else config
    _, records = mended(config, written(tmp_path / "all.jsonl", shop.messages))
    assert_true_means(records, shop)


def test_two_tables_may_give_a_unit_one_key(analyze, tmp_path):
    shop = shops.cancelled(300)
    twins = [
        message | {"source": message["source"] | {"table": "baskets"}}
        for message in shop.messages
        if "op" in message
    ]
    records = analyze(
        with_source(shops.orders_config()), written(tmp_path / "all.jsonl", shop.messages + twins)
    )
    assert not alerts_in(records)


def test_inserts_alone_are_a_warning_only_if_no_column_suggests_edits():
    inserts = [message for message in shops.cancelled(200).messages if message.get("op", "c") == "c"]
    config = shops.orders_config()
    assert [found.is_warning for found in found_in(config, inserts)] == [False]
    for message in inserts:
        message.get("after", {}).pop("status", None)
    assert [found.is_warning for found in found_in(config, inserts)] == [True]


def moved(shop, *, has_old_row):
    insert = next(message for message in shop.messages if message.get("op") == "c")
    old = insert["after"]
    new = old | {"customer_id": "someone else"}
    return [
        *shop.messages,
        shops.debezium("u", old if has_old_row else None, new, shops.START + 30 * shops.DAY, 10**6),
    ]


def test_a_record_that_moves(analyze, mended, tmp_path):
    shop, config = shops.cancelled(200), with_source(shops.orders_config())
    (alert,) = alerts_in(analyze(config, written(tmp_path / "bare.jsonl", moved(shop, has_old_row=False))))
    assert "REPLICA IDENTITY FULL" in alert["message"]
    assert "ALTER TABLE" in alert["fix"]

    kept = shop._replace(messages=[message for message in shop.messages if message.get("op") != "d"])
    path = written(tmp_path / "whole.jsonl", moved(kept, has_old_row=True))
    alert, records = mended(with_source(shops.orders_config(), unit=["user", "after.customer_id"]), path)
    assert "ALTER TABLE" not in alert["fix"]
    assert one(records, "comparison")["effect"] == one(analyze(config, path), "comparison")["effect"]


def test_one_bare_delete_that_no_sample_could_explain(analyze, tmp_path):
    delete = shops.debezium("d", {"id": 10**9}, None, shops.START, 1)
    path = written(tmp_path / "all.jsonl", [*shops.cancelled(200).messages, delete])
    config = with_source(shops.orders_config())
    records = analyze(config, path)
    assert one(records, "health")["rejected"] == {"delete_without_unit": 1}
    assert "REPLICA IDENTITY FULL" in alerts_in(records)[0]["message"]
    assert decision_in(records) == "investigate"


def real_config(row):
    value = {"event": "order", "aggregate": "sum", "field": f"{row}total", "where": {f"{row}status": "paid"}}
    source = {"files": "orders*", "name": "order", "unit": f"{row}customer_id", "time": f"{row}created_at"}
    return shops.events_config(value, exposure="exposure") | {"sources": {"orders": source}}


def real_messages(name):
    return list(filter(None, map(json.loads, gzip.decompress((DEBEZIUM / name).read_bytes()).splitlines())))


@pytest.mark.parametrize(("shape", "row"), [("plain", "after."), ("envelope", "payload.after.")])
def test_real_debezium_output(mended, shape, row):
    exposures, table = real_messages("exposures.jsonl.gz"), {}
    for change in real_messages("orders-plain.jsonl.gz"):
        table[(change["after"] or change["before"])["id"]] = change["after"]
    totals = Counter()
    for order in filter(None, table.values()):
        made = shops.datetime.fromisoformat(order["created_at"]).timestamp()
        if order["status"] == "paid" and made * 1000 >= exposures[0]["time"]:
            totals[order["customer_id"]] += float(order["total"])
    truth = {arm: [totals[seen["user"]] for seen in exposures if seen["arm"] == arm] for arm in shops.ARMS}
    _, records = mended(
        real_config(row), DEBEZIUM / "exposures.jsonl.gz", DEBEZIUM / f"orders-{shape}.jsonl.gz"
    )
    assert_true_means(records, shops.Shop([], truth))


@pytest.mark.parametrize(
    ("name", "row"),
    [("orders_by_default-plain", "after."), ("orders_by_default-flattened", ""), ("orders-flattened", "")],
)
def test_real_debezium_output_that_lacks_old_rows(analyze, name, row):
    """Flattening drops the old row of an order that moves, and by default a delete never had one."""
    files = DEBEZIUM / "exposures.jsonl.gz", DEBEZIUM / f"{name}.jsonl.gz"
    (first,) = alerts_in(analyze(real_config(row), *files))
    (second,) = alerts_in(analyze(pasted(real_config(row), first["fix"]), *files))
    assert "without `changes`" in first["message"]
    assert "REPLICA IDENTITY FULL" in second["message"]
