"""`suspect_input` in the service, on a real broker. The truth is that of the generators in shops.py."""

import json
import threading

from cuped_stream.service import inspecting
from tests.support.reference import one, select
from tests.support.service import is_settled, shown_when
from tests.suspicions import shops
from tests.suspicions.shops import alerts_in, assert_true_means, decision_in, encoded, pasted

SHOP = shops.cancelled(4000)
EXPOSURES = encoded(message for message in SHOP.messages if "arm" in message)
ORDERS = encoded(message for message in SHOP.messages if "op" in message)


def two_topics(rig):
    orders = f"{rig.name}-orders"
    rig.create(2)
    rig.create(2, orders)
    kafka = {"topics": [rig.topic, orders], "interval": "100ms", "shuffle_partitions": 1}
    return orders, shops.orders_config() | {"kafka": kafka}


def ever_published(rig):
    return [json.loads(message.value) for message in rig.read(f"{rig.name}.results") if message.value]


def decisions_ever(rig):
    healths = select(ever_published(rig), "health")
    return {decision["decision"] for health in healths for decision in health["decisions"].values()}


def test_from_empty_topics_to_a_mended_config(rig):
    orders, config = two_topics(rig)
    with rig.reloading(config) as (live_status, change):
        shown_when(live_status, is_settled)
        rig.send(EXPOSURES)
        rig.send(ORDERS, orders)
        (alert,) = alerts_in(shown_when(live_status, alerts_in))
        assert f"topic '{orders}', partition " in alert["message"]
        change(pasted(config, alert["fix"]))
        records = shown_when(live_status, lambda records: is_settled(records) and not alerts_in(records))
    assert_true_means(records, SHOP)
    assert decision_in(records) == "roll_back"
    assert "ship" not in decisions_ever(rig)
    assert not [key for key in rig.table("shards") if key.startswith(b'["suspected"')]


def test_it_outlasts_its_evidence_its_publisher_and_other_changes(rig, cli):
    shop, config = (
        shops.receipts(600),
        shops.GA4_DRAFT | {"kafka": {"interval": "100ms", "shuffle_partitions": 1}},
    )
    rig.create()
    rig.send(encoded(shop.messages))
    (alert,) = alerts_in(rig.catch_up(config))
    assert "transaction_id" in cli("check", "-c", rig.config_file(config)).out
    stored = b"".join(value for key, value in rig.table("shards").items() if key.startswith(b'["suspected"'))
    assert stored
    for id in {message["user_pseudo_id"] for message in shop.messages}:
        assert id not in json.dumps(alert)
        assert id.encode() not in stored

    rig.trim(len(shop.messages))
    rig.send(
        encoded(
            message for message in shops.receipts(50, seed=1).messages if message["event_name"] != "purchase"
        )
    )
    records = rig.catch_up(
        pasted(config, "[experiments.checkout]\nalpha = 0.01\n[metrics.revenue]\nguardrail = 0.5")
    )
    assert alerts_in(records) == [alert]
    assert select(ever_published(rig), "alert", kind="suspect_input") == [alert]


def test_both_ends_of_long_topics_show_logins(rig, cli):
    """The topics are of unlike lengths, so their samples have few visitors in common."""
    messages, purchases = shops.logins(2000).messages, f"{rig.name}-purchases"
    rig.create()
    rig.create(1, purchases)
    rig.send(encoded(message for message in messages[2000:-1000] if message["event"] != "purchase"))
    rig.send(encoded(message for message in messages if message["event"] == "purchase"), purchases)
    config = shops.POSTHOG_DRAFT | {"kafka": {"topics": [rig.topic, purchases]}}
    checked = cli("check", "-c", rig.config_file(config), "--sample", 200)
    assert checked.status == 1
    assert 'unit = "properties.$device_id"' in checked.out


def test_an_experiment_that_is_final_at_once_keeps_the_alert(rig):
    config = pasted(
        shops.segment_draft(), f"[experiments.checkout]\nend = {shops.iso(shops.START + 2 * shops.DAY)!r}"
    )
    config["kafka"] = {"interval": "100ms", "shuffle_partitions": 1, "keep": "1d"}
    rig.create()
    rig.send(encoded(shops.currencies(2500).messages))
    for _ in range(2):
        records = rig.catch_up(config)
        assert one(records, "health")["final"]
        assert (len(alerts_in(records)), decision_in(records)) == (1, "investigate")


def test_a_slow_look_holds_back_ship_and_nothing_else(rig, monkeypatch):
    """The second run finds an entry that says that the results cover the input, and must still wait."""
    rows = [
        {"user": user, "arm": shops.ARMS[user % 2], "minutes": user % 2 + user % 7} for user in range(3000)
    ]
    config = shops.ROWS_CONFIG | {"kafka": {"interval": "100ms"}}
    rig.create()
    rig.send(encoded(rows))
    may_look, sample = threading.Event(), inspecting.sample_each_topic
    monkeypatch.setattr(inspecting, "sample_each_topic", lambda *given: may_look.wait(60) and sample(*given))
    with rig.running(config) as live_status:
        held = shown_when(live_status, lambda records: one(records, "comparison")["verdict"] == "better")
        assert (decision_in(held), one(held, "health")["caught_up"]) == ("keep_running", False)
        may_look.set()
        shown_when(live_status, lambda records: decision_in(records) == "ship")
    may_look.clear()
    threading.Timer(1, may_look.set).start()
    assert decision_in(rig.catch_up(config)) == "ship"
    assert may_look.is_set()
