"""Right configs raise nothing, and not even a warning.

`python -m tests.suspicions.test_silence 500` tries that many seeds.
"""

import random
import sys
from pathlib import Path

import pandas as pd
import pytest

from cuped_stream import Config
from cuped_stream.plan import Plan
from cuped_stream.reading.batch import Fields
from cuped_stream.reading.files import FileOptions, read_messages
from cuped_stream.simulation import Shop, demo_config
from cuped_stream.suspicions import Excerpt, suspicions_of
from tests.support.reference import select
from tests.suspicions import shops
from tests.suspicions.shops import events_config, exposure, found_in, order, price

EXAMPLES = Path(__file__).parents[2] / "examples"


def with_orders(seed, size, orders_of, of_exposure=lambda draw, visitor: {}):
    draw = random.Random(seed)
    visitors = list(shops.visitors(draw, size))
    events = []
    for visitor in visitors:
        events.append(exposure(visitor, **of_exposure(draw, visitor)))
        events += orders_of(draw, visitor, visitors) if draw.random() < 0.5 else []
    return events


def plain_order(draw, visitor, _):
    return [order(visitor, total=price(draw))]


def line_items(seed, size):
    def items(draw, visitor, _):
        skus = [draw.randrange(12) for _ in range(draw.randint(1, 4))]
        return [order(visitor, order_id=visitor.id, sku=sku, total=5 + sku) for sku in skus]

    return events_config(), with_orders(seed, size, items)


def tickets_of_one_price(seed, size):
    def items(draw, visitor, _):
        return [order(visitor, order_id=visitor.id, id=draw.getrandbits(40), total=9) for _ in range(3)]

    return events_config(), with_orders(seed, size, items)


def instalments(seed, size):
    def payments(draw, visitor, _):
        return [
            order(visitor, 60 + 30 * shops.DAY * month, order_id=visitor.id, total=9) for month in range(3)
        ]

    return events_config(), with_orders(seed, size, payments)


def views_of_an_order(seed, size):
    def views(draw, visitor, _):
        return [order(visitor, 60 * view, order_id=visitor.id, event="Order Viewed") for view in range(3)]

    return events_config({"event": "Order Viewed", "aggregate": "count"}), with_orders(seed, size, views)


def copies_with_one_message_id(seed, size):
    def copies(draw, visitor, _):
        return [order(visitor, order_id=visitor.id, uuid=visitor.id, total=price(draw))] * 2

    return events_config(event_id="uuid"), with_orders(seed, size, copies)


def converted_and_named_so(seed, size):
    shop = shops.currencies(size, seed, other="EUR", rate=1, field="revenue_usd")
    return shops.segment_draft("revenue_usd"), shop.messages


def converted_and_not_named_so(seed, size):
    def converted(draw, visitor, _):
        currency, usual = draw.choice([("USD", 3.5), ("USD", 3.5), ("EUR", 3.5), ("JPY", 3.7), ("INR", 2)])
        return [order(visitor, total=draw.lognormvariate(usual, 1), currency=currency)]

    return events_config(), with_orders(seed, size, converted)


def quantities_beside_currencies(seed, size):
    def counted(draw, visitor, _):
        return [order(visitor, items=draw.randint(1, 9), currency=draw.choice(["USD", "JPY", "EUR"]))]

    return events_config({"event": "order", "aggregate": "sum", "field": "items"}), with_orders(
        seed, size, counted
    )


def referrers(seed, size):
    def referred(draw, visitor, visitors):
        stranger = visitor._replace(id=f"member-{draw.getrandbits(30)}")
        referrer = draw.choice(visitors).id
        return [
            order(
                draw.choice([visitor, stranger]), total=5, referrer_id=referrer, referrer_device_id=referrer
            )
        ]

    def of_exposure(draw, visitor):
        return {"referrer_id": draw.randrange(size // 4)}

    return events_config(), with_orders(seed, size, referred, of_exposure)


def shared_devices(seed, size):
    def of_anyone(draw, visitor, visitors):
        return [order(draw.choice([visitor, draw.choice(visitors)]), total=5, device_id=f"d{visitor.id}")]

    return events_config(), with_orders(
        seed, size, of_anyone, lambda _, visitor: {"device_id": f"d{visitor.id}"}
    )


def members_only(seed, size):
    """Everyone is exposed after logging in, and visitors who are in no experiment buy too."""
    draw, events = random.Random(seed), []
    for visitor in shops.visitors(draw, size):
        person = f"member-{visitor.id}" if draw.random() < 0.7 else None
        flag = {"$feature_flag": "checkout", "$feature_flag_response": visitor.arm}
        events += [shops.posthog(visitor.id, person, "$feature_flag_called", visitor.time, **flag)] * bool(
            person
        )
        events.append(shops.posthog(visitor.id, person, "purchase", visitor.time + 60, amount=5))
    return shops.POSTHOG_DRAFT, events


def stores_and_countries(seed, size):
    def places(draw, visitor):
        return {"store": f"Store {draw.randrange(size // 3)}", "country": draw.choice(["DE", "FR", "JP"])}

    return events_config(), with_orders(seed, size, plain_order, places)


def accounts_in_a_small_rollout(seed, size):
    """Nearly every account is all in the control, by chance."""
    draw = random.Random(seed)
    arms = draw.choices(shops.ARMS, (97, 3), k=size)
    rows = [{"user": user, "account": user // 2, "arm": arm, "minutes": 1} for user, arm in enumerate(arms)]
    return shops.ROWS_CONFIG, rows


def what_follows_from_the_arm(seed, size):
    def of_arm(draw, visitor):
        bucket = draw.randrange(50) + 50 * visitor.is_treated
        return {
            "bucket_id": bucket,
            "variation_id": visitor.is_treated,
            "creativeId": bucket,
            "url": f"/{bucket}",
        }

    return events_config(), with_orders(seed, size, plain_order, of_arm)


RIGHT = [
    line_items,
    tickets_of_one_price,
    instalments,
    views_of_an_order,
    copies_with_one_message_id,
    converted_and_named_so,
    converted_and_not_named_so,
    quantities_beside_currencies,
    referrers,
    shared_devices,
    members_only,
    stores_and_countries,
    accounts_in_a_small_rollout,
    what_follows_from_the_arm,
]
SIZES = (40, 150, 600)


@pytest.mark.parametrize("make", RIGHT)
def test_right_configs(make):
    for seed, size in enumerate(SIZES):
        assert found_in(*make(seed, size)) == []


def test_both_ends_of_an_export_that_is_sorted_by_arm():
    """Each end has other accounts. Unsorted, both ends do show arms that go by account."""
    plan = Plan(Config.from_dict(shops.ROWS_CONFIG))
    by_user = sorted(shops.accounts(by_account=False).messages, key=lambda row: row["arm"])
    for rows, findings in ((by_user, 0), (shops.accounts().messages, 1)):
        ends = Excerpt(shops.encoded(rows[:600] + rows[-600:]), is_even=False)
        assert len(suspicions_of(plan, [ends])) == findings


@pytest.mark.parametrize("events", [False, True])
def test_the_demo(events):
    now = shops.START * 10**6
    messages = Shop(events=events, seed=1).messages(500, now)
    assert suspicions_of(Plan(demo_config(events=events, start=now)), [Excerpt(messages)]) == []


@pytest.mark.parametrize("config", sorted(EXAMPLES.rglob("*.toml")), ids=lambda path: path.stem)
def test_the_examples(config):
    loaded = Config.load(config)
    files = [path for path in config.parent.iterdir() if path.suffix in (".jsonl", ".tsv", ".csv")]
    sources = {path: loaded._source_of_file(str(path)) for path in files}
    excerpts = [
        Excerpt(
            [text for texts in read_messages(str(path), Fields(), FileOptions()) for text in texts], source
        )
        for path, source in sources.items()
        if source or path.stem == config.stem
    ]
    assert excerpts
    assert suspicions_of(Plan(loaded), excerpts) == []


@pytest.mark.parametrize(
    ("name", "arm", "control", "metric"),
    [
        ("hillstrom.csv", "segment", "No E-Mail", "spend"),
        ("cookie_cats.csv", "version", "gate_30", "sum_gamerounds"),
        ("alo_star_men.csv", "sfsp", "0", "GPA_year1"),
    ],
)
def test_real_experiments(cli, shared_data, name, arm, control, metric):
    options = ("--arm", arm, "--control", control, "--metric", metric, "--json")
    assert not select(cli("analyze", shared_data / name, *options).records, "alert", kind="suspect_input")


def test_real_events(analyze, shared_data, tmp_path):
    roles = {"unit": "id", "time": "date", "event": "action", "exposure": "view", "arm": "group"}
    clicks = events_config({"event": "click", "aggregate": "count"}, **roles)
    assert not shops.alerts_in(analyze(clicks, shared_data / "homepage_actions.csv"))

    purchases = pd.read_csv(shared_data / "CDNOW_master.txt", sep=r"\s+", dtype={"date": str})
    purchases = purchases.assign(event="order", time=pd.to_datetime(purchases.date))
    firsts = purchases.drop_duplicates("customer_id")
    exposures = firsts.assign(event="exposed", arm=firsts.customer_id.mod(2).map(dict(enumerate(shops.ARMS))))
    pd.concat([exposures, purchases]).to_csv(tmp_path / "cdnow.csv", index=False)
    spend = events_config({"event": "order", "aggregate": "sum", "field": "dollar_value"}, unit="customer_id")
    assert not shops.alerts_in(analyze(spend, tmp_path / "cdnow.csv"))


if __name__ == "__main__":
    for make in RIGHT:
        runs = [found_in(*make(seed, (*SIZES, 2400)[seed % 4])) for seed in range(int(sys.argv[1]))]
        alerts = sum(any(not found.is_warning for found in run) for run in runs)
        print(f"{make.__name__}: {alerts} alerts and {sum(map(bool, runs)) - alerts} warnings in {len(runs)}")
