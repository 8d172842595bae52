"""Logins, repeats, currencies and accounts. The truth is the generator's own."""

import random

import pandas as pd
import pytest

from tests.support.reference import one, select
from tests.suspicions import shops
from tests.suspicions.shops import alerts_in, assert_true_means, decision_in, found_in, pasted, written


@pytest.mark.parametrize(
    ("make", "config", "field", "unchecked", "right"),
    [
        (shops.logins, shops.POSTHOG_DRAFT, "$device_id", "roll_back", "keep_running"),
        (shops.receipts, shops.GA4_DRAFT, "transaction_id", "ship", "keep_running"),
        (shops.currencies, shops.segment_draft(), "currency", "ship", "roll_back"),
    ],
    ids=["posthog-login", "receipt-reloaded", "currencies"],
)
def test_a_draft_that_decided_wrongly(mended, analyze, tmp_path, make, config, field, unchecked, right):
    shop = make()
    path = written(tmp_path / "events.jsonl", shop.messages)
    alert, records = mended(config, path)
    assert field in alert["message"]
    assert_true_means(records, shop)
    assert decision_in(records) == right
    muted = pasted(config, '[experiments.checkout]\nmute = "suspect_input"\ngoals = ["revenue"]')
    assert decision_in(analyze(muted, path)) == unchecked


@pytest.mark.parametrize("from_server", [False, True])
@pytest.mark.parametrize(
    ("spell", "roles"),
    [
        (shops.posthog, {}),
        (shops.mixpanel, {"unit": "properties.distinct_id", "time": "properties.time"}),
        (shops.segment, {"unit": ["userId", "anonymousId"]}),
    ],
)
def test_each_trackers_logins(mended, tmp_path, spell, roles, from_server):
    shop = shops.logins(300, spell=spell, from_server=from_server)
    _, records = mended(shops.logins_config(**roles), written(tmp_path / "events.jsonl", shop.messages))
    assert_true_means(records, shop)


def test_a_servers_orders_that_have_only_the_users_id(mended, tmp_path):
    shop = shops.logins(300, spell=shops.segment, from_server=True)
    _, records = mended(shops.logins_config(unit="anonymousId"), written(tmp_path / "a.jsonl", shop.messages))
    assert_true_means(records, shop)


def test_logins_show_in_samples_that_have_no_visitor_in_common():
    exposures = [message for message in shops.logins(300, 1).messages if message["event"] != "purchase"]
    purchases = [message for message in shops.logins(300, 2).messages if message["event"] == "purchase"]
    assert [found.check for found in found_in(shops.POSTHOG_DRAFT, exposures, purchases)] == ["logins"]


def flat(messages):
    return pd.json_normalize(messages).astype(object).where(pd.notna, None).to_dict("records")


@pytest.mark.parametrize("kind", ["csv", "parquet"])
@pytest.mark.parametrize(
    ("make", "config"), [(shops.logins, shops.POSTHOG_DRAFT), (shops.currencies, shops.segment_draft())]
)
def test_tables_with_columns_that_the_config_does_not_name(mended, tmp_path, make, config, kind):
    shop, path = make(400), tmp_path / f"events.{kind}"
    if kind == "csv":
        written(path, flat(shop.messages))
    else:
        pd.DataFrame(shop.messages).to_parquet(path)
    assert_true_means(mended(config, path)[1], shop)


def test_a_repeat_far_from_its_order_among_many_other_events(mended, tmp_path):
    """The file is sorted by event, and is many times a sample's size."""
    draw = random.Random(0)
    visitors = list(shops.visitors(draw, 15_000))
    orders = [shops.order(visitor, order_id=visitor.id, total=10, id=visitor.id) for visitor in visitors]
    repeats = [order | {"time": order["time"] + 600, "id": f"{order['id']} again"} for order in orders[::20]]
    path = written(tmp_path / "all.csv", [*orders, *map(shops.exposure, visitors), *repeats])
    alert, records = mended(shops.events_config(event_id="id"), path)
    assert 'event_id = ["order_id", "id"]' in alert["fix"]
    assert one(records, "comparison")["raw_mean"] == pytest.approx(10)


def test_currencies_of_like_scale_are_a_warning(analyze, tmp_path):
    path = written(tmp_path / "events.jsonl", shops.currencies(600, other="EUR", rate=1.1).messages)
    records = analyze(shops.segment_draft(), path)
    assert not alerts_in(records)
    assert any("holds EUR, USD" in warning for warning in one(records, "health")["warnings"])


@pytest.mark.parametrize("has_twin", [False, True])
def test_currencies_in_final_rows(mended, analyze, tmp_path, has_twin):
    draw = random.Random(0)
    rows = [{"arm": draw.choice(shops.ARMS), "spend_usd": shops.price(draw)} for _ in range(300)]
    for index, row in enumerate(rows):
        currency, per_dollar = (("KRW", 1400), ("USD", 1), ("USD", 1))[index % 3]
        row |= {"spend": row["spend_usd"] * per_dollar, "Currency Code": currency}
    config = shops.ROWS_CONFIG | {"input": {"arm": "arm"}, "metrics": {"spend": {"value": "spend"}}}
    table = pd.DataFrame(rows)
    path = tmp_path / "rows.csv"
    table.drop(columns=[] if has_twin else "spend_usd").to_csv(path, index=False)
    (alert,) = alerts_in(analyze(config, path))
    assert ("Convert the amounts" in alert["fix"]) != has_twin
    table.to_csv(path, index=False)
    comparison = one(analyze(pasted(config, alert["fix"]), path), "comparison")
    assert comparison["raw_mean"] == pytest.approx(table[table.arm == "new"].spend_usd.mean())


def test_a_currency_that_only_the_few_buyers_have():
    rows = [{"user": 1000 + user, "arm": shops.ARMS[user % 2], "minutes": 0} for user in range(4000)]
    for buyer, row in enumerate(rows[::301]):
        row |= {"minutes": (30, 4500)[buyer % 2], "currency": ("USD", "JPY")[buyer % 2]}
    assert [found.check for found in found_in(shops.ROWS_CONFIG, rows)] == ["currencies"]


def clustered_effect(users):
    """The difference in means over users, and its standard error with accounts as clusters (CR0)."""
    means = users.groupby("arm").minutes.mean()
    residuals = (users.minutes - users.arm.map(means)).groupby([users.arm, users.account]).sum()
    variances = (residuals**2).groupby("arm").sum() / users.groupby("arm").size() ** 2
    return means["new"] - means["control"], variances.sum() ** 0.5


def assert_clustered(records, users):
    effect, std_error = clustered_effect(users)
    found = one(records, "comparison", metric="minutes")["effect"]
    assert found["estimate"] == pytest.approx(effect, rel=1e-9)
    assert found["std_error"] == pytest.approx(std_error, rel=0.02)  # it divides by n − 1
    assert decision_in(records) == "keep_running"


def test_final_rows_of_users_whose_arms_go_by_account(analyze, tmp_path):
    users = pd.DataFrame(shops.accounts().messages)
    users.sort_values("arm").to_csv(tmp_path / "users.csv", index=False)
    records = analyze(shops.ROWS_CONFIG, tmp_path / "users.csv")
    (alert,) = alerts_in(records)
    assert "'account'" in alert["message"]
    assert decision_in(records) == "investigate"
    muted = pasted(shops.ROWS_CONFIG, '[experiments.checkout]\nmute = "suspect_input"')
    assert decision_in(analyze(muted, tmp_path / "users.csv")) in ("ship", "roll_back")

    totals = users.groupby(["account", "arm"]).agg(minutes=("minutes", "sum"), members=("user", "size"))
    totals.to_csv(tmp_path / "accounts.csv")
    records = analyze(pasted(shops.ROWS_CONFIG, alert["fix"]), tmp_path / "accounts.csv")
    assert not alerts_in(records)
    assert_clustered(records, users)


@pytest.mark.parametrize("outcomes_have_it", [True, False])
def test_events_of_users_whose_arms_go_by_account(mended, tmp_path, outcomes_have_it):
    users = pd.DataFrame(shops.accounts().messages)
    users.loc[::3, "minutes"] = 0
    events = []
    for time, user in enumerate(users.itertuples(), shops.START):
        ids = {"user": user.user, "account": user.account}
        events.append(ids | {"event": "exposed", "arm": user.arm, "time": time, "test": "checkout"})
        if user.minutes:
            ids = ids if outcomes_have_it else {"user": user.user}
            events.append(ids | {"event": "call", "minutes": user.minutes, "time": time + 5})
    config = shops.events_config(experiment="test") | {"experiments": shops.ROWS_CONFIG["experiments"]}
    config["metrics"] = {
        "minutes": {"value": {"event": "call", "aggregate": "sum", "field": "minutes"}, "pre_period": "7d"},
        "called": {"value": {"event": "call", "aggregate": "any"}},
    }
    _, records = mended(config, written(tmp_path / "events.jsonl", events))
    assert_clustered(records, users)
    (called,) = select(records, "comparison", metric="called")
    assert called["raw_mean"] == pytest.approx((users[users.arm == "new"].minutes > 0).mean())


def events_of_accounts(*, on_exposures, on_calls):
    """Every second call comes from a server, which knows only the member."""
    users, events = pd.DataFrame(shops.accounts().messages), []
    for time, user in enumerate(users.itertuples(), shops.START):
        member, ids = {"member": f"m{user.user}"}, {"user": user.user, "member": f"m{user.user}"}
        account = {"account": user.account}
        events.append(
            ids | (account if on_exposures else {}) | {"event": "exposed", "arm": user.arm, "time": time}
        )
        ids = member if time % 2 else ids | (account if on_calls else {})
        events.append(ids | {"event": "call", "minutes": user.minutes, "time": time + 5})
    config = shops.events_config(alias="member")
    config["metrics"] = {"minutes": {"value": {"event": "call", "aggregate": "sum", "field": "minutes"}}}
    config["experiments"] = shops.ROWS_CONFIG["experiments"]
    return users, events, config


def test_the_lines_for_accounts_keep_the_old_alias(mended, tmp_path):
    users, events, config = events_of_accounts(on_exposures=True, on_calls=False)
    _, records = mended(config, written(tmp_path / "events.jsonl", events))
    assert_clustered(records, users)


def test_an_account_that_only_the_outcomes_name():
    _, events, config = events_of_accounts(on_exposures=False, on_calls=True)
    (suspicion,) = found_in(config, events)
    assert (suspicion.field, suspicion.is_warning) == ("account", False)
    assert "Send account with each exposure" in suspicion.fix


def test_a_few_groups_of_no_known_kind_are_only_a_warning():
    (suspicion,) = found_in(shops.ROWS_CONFIG, shops.accounts(16, group="paywall_id").messages)
    assert suspicion.is_warning


def test_a_chats_messages_may_share_a_booking():
    events = [
        {"user": user, "event": "message_sent", "time": shops.START + 60 * n, "booking_id": user}
        for user in range(200)
        for n in range(3)
    ]
    assert not found_in(shops.events_config({"event": "message_sent", "aggregate": "count"}), events)
    bookings = [event | {"event": "booked"} for event in events]
    assert found_in(shops.events_config({"event": "booked", "aggregate": "count"}), bookings)


@pytest.mark.parametrize(
    ("currency", "per_dollar", "cents_each"), [("KRW", 1400, 1), ("KRW", 1400, 100), ("JPY", 150, 1)]
)
def test_the_rate_of_a_currency_that_has_no_cents(currency, per_dollar, cents_each):
    draw, amounts = random.Random(0), {"USD": 100, currency: per_dollar * cents_each}
    events = [
        {
            "user": user,
            "event": "order",
            "time": shops.START,
            "currency": name,
            "cents": shops.price(draw) * amounts[name],
        }
        for user, name in enumerate(["USD", "USD", currency] * 100)
    ]
    config = shops.events_config({"event": "order", "aggregate": "sum", "field": "cents", "times": 0.01})
    (suspicion,) = found_in(config, events)
    rates = pasted(config, suspicion.fix)["metrics"]["revenue"]["value"]["times"]["by"]
    assert rates == pytest.approx({name: 1 / amount for name, amount in amounts.items()}, rel=0.05)
