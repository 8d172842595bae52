"""Drafts from several files and topics, and from records that change."""

import gzip
import json
import tomllib
from datetime import UTC, datetime

import pandas as pd
import pytest

from tests.drafting.drafts import DAY, START, Tried, lines_of
from tests.support.debezium import SAMPLES, SHAPES
from tests.support.reference import one

ARMS = ["control", "new"]
UNITS = 800


def iso(seconds):
    return datetime.fromtimestamp(START + seconds, UTC).isoformat()


def exposures(count=UNITS):
    return [
        {"user": unit, "time": iso(0), "event": "exposed", "arm": ARMS[unit % 2]}
        for unit in range(1, count + 1)
    ]


def change(op, before, after, seconds, lsn, table="orders"):
    source = {"table": table, "ts_ms": (START + seconds) * 1000, "lsn": lsn}
    return {"op": op, "before": before, "after": after, "source": source}


def shop(cancel=lambda order: order | {"status": "cancelled"}):
    """The arm orders more, and cancels or deletes most of it in the same instant. Also what stands."""
    changes, standing = [], []
    for unit in range(1, UNITS + 1):
        if unit // 2 % 10 < (7 if unit % 2 else 5):
            order = {"id": 9000 + unit, "customer_id": unit, "created_at": iso(60), "total": 20.5 + unit % 9}
            order["status"] = "paid"
            changes.append(change("c", None, order, 60, 2 * unit))
            if unit % 2 and unit % 3:
                after = cancel(order) if unit % 5 else None
                changes.append(change("u" if after else "d", order, after, 60, 2 * unit + 1))
            else:
                standing.append(order)
    return changes, standing


def totals(orders, exposed=None):
    units = pd.DataFrame(exposed or exposures()).set_index("user")
    return units.assign(value=pd.DataFrame(orders).groupby("customer_id")["total"].sum()).fillna({"value": 0})


@pytest.mark.parametrize(
    "cancel",
    [
        lambda order: order | {"status": "cancelled"},
        lambda order: order | {"status": "FULLY_REFUNDED"},
        lambda order: order | {"cancelled_at": iso(60)},
        lambda order: order | {"is_deleted": True},
    ],
)
def test_cancelled_orders_do_not_count(tried, cancel):
    changes, standing = shop(cancel)
    result = tried(exposures=exposures(), orders=changes[::-1])
    result.assert_means(totals(standing))
    assert (result.decision(), "UNSURE" in result.said) == ("roll_back", False)


def test_exposures_and_the_changes_of_two_tables_in_one_file(tried):
    changes, standing = shop()
    users = [change("r", None, {"id": unit, "plan": "pro"}, -DAY, 1, "users") for unit in range(1, UNITS)]
    result = tried(everything=users + changes + exposures())
    result.assert_means(totals(standing))
    assert (result.decision(), result.config["attributes"]["plan"]["event"]) == ("roll_back", "users")


def without(key, inside):
    def strip(record):
        return record | {
            side: record[side] and {k: v for k, v in record[side].items() if k != key} for side in inside
        }

    return strip


@pytest.mark.parametrize(
    ("changes", "key"),
    [
        (shop(lambda order: order | {"status": "storniert"})[0], "where"),
        (list(map(without("lsn", ["source"]), shop()[0])), "changes.version"),
        (list(map(without("created_at", ["before", "after"]), shop()[0])), "Set time"),
        (list(map(without("id", ["before", "after"]), shop()[0])), "changes.key"),
    ],
    ids=["status", "version", "time", "key"],
)
def test_what_the_records_do_not_say_is_named_and_nothing_is_shipped(tried, changes, key):
    result = tried(exposures=exposures(), orders=changes)
    assert key in result.said
    assert "version" in result.config["sources"]["orders"]["changes"]
    assert result.config["experiments"]["experiment"]["goals"] == []
    assert result.decision() != "ship"


def test_a_table_with_the_arm_and_the_outcome_in_each_record(tried):
    units = pd.DataFrame({"arm": ARMS * 20, "value": range(40)})
    changes = []
    for unit in units.itertuples():
        row = {"id": unit.Index, "user_id": f"u{unit.Index}", "created_at": iso(0), "variant": unit.arm}
        changes.append(change("c", None, row | {"revenue": 0}, 0, 1, "trials"))
        changes.append(change("u", None, row | {"revenue": unit.value}, 9, 2, "trials"))
    tried(trials=changes).assert_means(units)


@pytest.mark.parametrize("shape", SHAPES)
def test_what_debezium_really_wrote(tried, shape):
    """The right values come from replaying the records, in their order, into a dict."""

    def read(name):
        lines = gzip.decompress((SAMPLES / f"{name}.jsonl.gz").read_bytes()).splitlines()
        return [record for record in map(json.loads, filter(None, lines)) if record]

    table = {}
    for record in read("orders-plain"):
        table[(record["after"] or record["before"])["id"]] = record["after"]
    orders = pd.DataFrame(filter(None, table.values())).astype({"total": float})
    exposed = read("exposures")
    is_later = pd.to_datetime(orders["created_at"]) >= pd.to_datetime(exposed[0]["time"], unit="ms", utc=True)
    result = tried(
        *(SAMPLES / f"{name}.jsonl.gz" for name in ("exposures", f"orders-{shape}", f"users-{shape}"))
    )
    assert "UNSURE" not in result.said and "plan" in result.config["attributes"]
    if shape == "flattened":  # it has no old row, and some orders move to other customers
        assert "ALERT suspect_input" in result.said
    else:
        result.assert_means(totals(orders[is_later & (orders["status"] == "paid")], exposed))
        assert "ALERT" not in result.said


def test_an_export_overlaps_its_live_topic_safely(tried, save):
    changes, standing = shop()
    # It was taken before the cancellations. Its other rows are older than the live records.
    old = [order | {"id": order["id"] + UNITS, "total": 3.0} for order in standing[:50]]
    rows = [record["after"] for record in changes if record["op"] == "c"] + old
    export = pd.DataFrame(rows).assign(created_at=iso(10), updated_at=iso(20))
    export.loc[7, "updated_at"] = iso(45)
    path = save(export.to_csv(index=False), "warehouse-2026-03-01.csv")
    result = tried(path, exposures=exposures(), live=changes)
    result.assert_means(totals(standing + old))
    source = result.config["sources"]["orders_export"]
    assert source["changes"] == {"key": "id", "time": datetime.fromisoformat(iso(46))}
    assert (source["name"], source["files"], "UNSURE" in result.said) == (
        "orders",
        ["warehouse-*.csv"],
        False,
    )
    undated = save(export.drop(columns="updated_at").to_csv(index=False), path.name)
    assert "Set changes.time" in tried(undated, exposures=exposures()).said


def test_tables_in_folders_with_no_field_for_the_event(tried, save, tmp_path):
    units = pd.DataFrame({"user_id": range(100, 140), "variant": ARMS * 20, "assigned_at": iso(0)})
    money = pd.DataFrame({"id": range(100, 140), "customer_id": range(139, 99, -1), "created_at": iso(5)})
    tables = {
        "assignments/part-0.csv": units,
        "orders/part-0.csv": money[:20].assign(amount=money["customer_id"], variant="red"),
        "orders/part-1.csv": money[20:].assign(amount=money["customer_id"], variant="blue"),
        "refunds/part-0.csv": money.assign(amount=2.5),
    }
    for name in tables:
        (tmp_path / name).parent.mkdir(exist_ok=True)
    result = tried(*(save(table.to_csv(index=False), name) for name, table in tables.items()))
    result.assert_means(units.assign(arm=units["variant"], value=units["user_id"] - 2.5))
    assert result.config["sources"]["orders"]["files"] == ["orders/part-*.csv"]
    assert "UNSURE" not in result.said


def test_a_table_with_the_users_id_is_read_through_the_alias(tried):
    def calls(unit):
        call = {"anonymousId": f"a{unit}", "messageId": f"m{unit}", "timestamp": iso(0)}
        yield call | {
            "type": "track",
            "event": "Experiment Viewed",
            "properties": {"variant": ARMS[unit % 2]},
        }
        yield call | {"type": "identify", "userId": unit}

    changes, standing = shop()
    result = tried(calls=[call for unit in range(1, UNITS + 1) for call in calls(unit)], orders=changes)
    result.assert_means(totals(standing))


def test_files_that_cannot_be_joined_are_named(tried):
    strangers = [{"customer_id": f"c{unit}", "created_at": iso(5), "total": 1.5} for unit in range(9)]
    result = tried(
        exposures=exposures(20), orders=strangers, products=[{"sku": "s1", "weight": 3}], empty=[{}]
    )
    for words in ("Set this source's unit", "No fields of products.jsonl", "no readable rows in empty.jsonl"):
        assert words in result.said


def test_tables_of_units_with_different_names_for_the_arm(tried):
    units = pd.DataFrame({"arm": ARMS * 20, "value": range(40)})
    rows = units.rename(columns={"value": "revenue"}).rename_axis("user_id").reset_index()
    renamed = rows[20:].rename(columns={"arm": "variant", "user_id": "customer_id"})
    result = tried(web=rows[:20].to_dict("records"), app=renamed.to_dict("records"))
    result.assert_means(units)
    assert list(result.config["sources"]) == ["app"]


def test_topics_and_an_export_from_the_draft_to_the_live_result(rig, cli, save):
    changes, standing = shop()
    old = [order | {"id": order["id"] + UNITS, "updated_at": iso(90)} for order in standing[:50]]
    export = save(lines_of(old), "orders-export.jsonl")
    second, orders = f"{rig.name}-more", f"{rig.name}.public.orders"
    for topic, messages in ((orders, changes), (rig.topic, exposures()[:300]), (second, exposures()[300:])):
        rig.create(1, topic)
        rig.send([json.dumps(message).encode() for message in messages], topic)
    topics = [word for topic in (orders, rig.topic, second) for word in ("--topic", topic)]
    config = tomllib.loads(cli("init", export, *topics, "--bootstrap-servers", rig.address).out)
    assert (config["kafka"]["topics"], config["sources"]["orders"]["topics"]) == (
        [rig.topic, second],
        [orders],
    )
    config["sources"]["orders_export"]["topics"] = [f"{rig.name}-export"]
    config["kafka"] = {"topics": config["kafka"]["topics"], "shuffle_partitions": 1}
    assert cli("produce", export, "-c", rig.config_file(config), "--partitions", 1).status == 0
    result = Tried(config, "", rig.catch_up(config))
    result.assert_means(totals(standing + old))
    assert one(result.records, "health")["rejected"] == {}


def test_three_files_give_net_revenue_by_a_trait_of_the_users(tried, cli, tmp_path):
    changes, standing = shop()
    users = [
        change("r", None, {"id": unit, "kind": "ab"[unit // 2 % 2]}, -DAY, 1, "users")
        for unit in range(1, UNITS + 1)
    ]
    refunds = [{"user": unit, "time": iso(99), "event": "refund", "cents": 150} for unit in range(1, 50)]
    result = tried(events=exposures() + refunds, orders=changes, users=users)
    units = totals(standing)
    units["value"] -= 1.5 * (units.index < 50)
    result.assert_means(units)
    result.assert_means(units[units.index // 2 % 2 == 1], segment={"kind": "b"})
    checked = cli("check", *tmp_path.glob("*.jsonl"), "-c", tmp_path / "draft.toml")
    assert checked.status == 0, checked.out
