"""Fields that look like an arm, an exposure, a goal or a unit's row, and are not."""

import random
import re
from pathlib import Path

import pandas as pd
import pytest

from cuped_stream.cli.main import build_parser
from cuped_stream.errors import CupedError
from tests.drafting.drafts import START, draft

ROOT = Path(__file__).parents[2] / "cuped_stream"
COLOURS = ["red", "blue", "green"]
ARMS = ["control", "new"]


def did(unit, event, seconds=0, **more):
    return {"user_id": f"u{unit}", "event": event, "time": START + seconds} | more


@pytest.mark.parametrize(
    "product",
    [
        lambda unit: {"variant": COLOURS[unit % 3]},
        lambda unit: {"variant": f"{unit % 3 + 1} litres", "sku": "s1"},
        lambda unit: {"product": {"variant": "AB"[unit % 2]}},
        lambda unit: {"items": [{"item_variant": "default"}]},
        lambda unit: {"variant_id": unit % 3, "product_id": 7},
        lambda unit: {"condition": ["used", "new"][unit % 2]},
    ],
)
def test_a_products_variant_is_no_arm(product):
    shopping = [
        did(unit, name, **product(unit)) for unit in range(30) for name in ("Product Viewed", "Order")
    ]
    with pytest.raises(CupedError, match="none in the sample is an exposure"):
        draft(shopping)
    config, _ = draft(shopping + [did(unit, "landed", group=ARMS[unit % 2]) for unit in range(10)])
    assert (config.input.exposure, config.input.arm) == ("landed", "group")


def test_in_a_table_the_field_with_a_control_goes_before_a_variant():
    rows = [{"variant": COLOURS[unit % 3], "spend": unit} for unit in range(12)]
    config, text = draft(row | {"cohort": ARMS[row["spend"] % 2]} for row in rows)
    assert (config.input.arm, "UNSURE" in text) == ("cohort", False)
    assert "Name the arm with --arm" in draft(rows)[1]
    with pytest.raises(CupedError, match="No field looks like the arm"):
        draft(row | {"sku": row["spend"]} for row in rows)


@pytest.mark.parametrize(
    "record",
    [
        lambda row, op: {
            "op": op,
            "before": None,
            "after": row,
            "source": {"table": "orders", "ts_ms": START * 1000},
        },
        lambda row, op: row | {"__op": op},
        lambda row, op: row | {"op": op},
    ],
)
def test_debeziums_op_is_no_arm(record):
    rows = [{"id": unit, "customer_id": unit, "created_at": START, "total": 1.5} for unit in range(12)]
    with pytest.raises(CupedError, match="--arm"):
        draft(record(row, "cud"[row["id"] % 3]) for row in rows)


@pytest.mark.parametrize("key", ["flag", "flagKey", "featureName", "feature_flag.key", "toggle", "topic"])
def test_flags_are_never_pooled_in_silence(key):
    def evaluations(unit):
        for flag, arm in (("menu", ARMS[unit % 2]), ("search", ARMS[unit // 2 % 2])):
            yield did(unit, "exposure", properties={key: flag, "variant": arm})
        yield did(unit, "order", 5)

    config, text = draft(event for unit in range(20) for event in evaluations(unit))
    if key == "topic":
        assert "UNSURE: Many units have several values" in text
        assert config.experiments["experiment"].goals == ()
    else:
        assert (config.input.experiment, list(config.experiments)) == (
            f"properties.{key}",
            ["menu", "search"],
        )


@pytest.mark.parametrize(
    ("arms", "left_out"),
    [(["control", "new", "disabled"], ["disabled"]), (["a", "b", "off"], ["off"]), (["on", "off"], [])],
)
def test_those_outside_an_experiment_are_no_arm(tried, arms, left_out):
    units = pd.DataFrame({"arm": arms * 6}).assign(value=lambda units: units.index * 1.5)
    result = tried(units=units.rename(columns={"value": "revenue"}).to_dict("records"))
    result.assert_means(units[~units["arm"].isin(left_out)])


@pytest.mark.parametrize(
    ("checkout", "menu"),
    [
        (["ABC-F29-0", "ABC-F29-3495F49"], ["ABC-77-control", "ABC-77-b"]),
        (
            ["OPT-58(New check-out)-48(Original)", "OPT-58(New check-out)-11(One-page)"],
            ["OPT-6-a", "OPT-6-b"],
        ),
        (["VWO-checkout-control", "VWO-checkout-one-page"], ["VWO-menu-control", "VWO-menu-compact"]),
    ],
)
def test_ga4s_one_text_for_the_experiment_and_the_arm(tried, cli, tmp_path, checkout, menu):
    def hit(unit, name, key, value):
        ids = {"user_pseudo_id": f"u{unit}", "event_timestamp": START * 10**6, "event_name": name}
        return ids | {"event_params": [{"key": key, "value": value}]}

    units = pd.DataFrame({"checkout": checkout * 10, "menu": sorted(menu * 10), "value": range(20)})
    shown = [
        hit(unit, "experience_impression", "exp_variant_string", {"string_value": arm})
        for flag in ("checkout", "menu")
        for unit, arm in units[flag].items()
    ]
    result = tried(hits=shown + [hit(unit, "purchase", "value", {"int_value": unit}) for unit in units.index])
    for name, flag, arms in zip(
        result.config["experiments"], ("checkout", "menu"), (checkout, menu), strict=True
    ):
        result.assert_means(units.assign(arm=units[flag]), experiment=name, control=arms[0])
    checked = cli("check", tmp_path / "hits.jsonl", "-c", tmp_path / "draft.toml")
    assert checked.status == 0, checked.out


@pytest.mark.parametrize("outcome", ["enroll", "assignment submitted", "experiment goal"])
def test_an_outcome_that_carries_the_arm_is_no_exposure(tried, outcome):
    units = pd.DataFrame({"arm": ARMS * 30, "value": [1, 0, 0] * 20})
    events = [did(unit, "view", group=arm) for unit, arm in units["arm"].items()]
    events += [did(unit, outcome, 9, group=arm) for unit, arm in units["arm"][units["value"] == 1].items()]
    result = tried(events=events)
    assert result.config["input"]["exposure"] == "view"
    result.assert_means(units)


def test_two_events_that_all_units_have_are_a_doubt():
    _, text = draft(did(unit, name, group=ARMS[unit % 2]) for unit in range(9) for name in ("open", "close"))
    assert re.search(r"UNSURE: Both 'open' and 'close' carry an arm. Set exposure", text)


@pytest.mark.parametrize(
    "name", ["hour", "most ads hour", "purchase_hour", "day_of_week", "weekday", "order_day"]
)
def test_a_place_in_the_calendar_is_no_metric(name):
    config, _ = draft({"arm": ARMS[unit % 2], name: unit % 7, "yes": unit % 3 // 2} for unit in range(20))
    assert list(config.metrics) == ["yes"]


def test_the_goal_is_the_field_that_sounds_like_one_or_else_a_doubt():
    def rows(*names):
        return [{"arm": ARMS[unit % 2]} | dict.fromkeys(names, unit) for unit in range(9)]

    config, text = draft(rows("errors", "total_ads", "orders_first_week"))
    assert (list(config.metrics), "UNSURE" in text) == (["orders_first_week", "total_ads", "errors"], False)
    config, text = draft(rows("yes", "no"))
    assert (config.experiments["experiment"].goals, "Set goals" in text) == ((), True)


@pytest.mark.parametrize(
    "names",
    [
        ["count_c", "count_t", "mean_c", "mean_t", "variance_c", "variance_t"],
        ["n", "revenue_mean", "revenue_std"],
        ["visitors", "conversions"],
        ["cumulative_users", "revenue"],
    ],
)
def test_rows_that_sum_up_many_units_are_refused(names):
    rows = [
        {"experiment_id": "e", "variant_id": day % 2} | dict.fromkeys(names, 100.5 * day) for day in range(20)
    ]
    with pytest.raises(CupedError, match=r"sum up many units.*add a field unit_id"):
        draft(rows)
    config, _ = draft(row | {"store_id": index} for index, row in enumerate(rows))
    assert config.input.arm == "variant_id"


def test_a_ratio_gets_no_cap():
    generator = random.Random(1)
    values = [generator.lognormvariate(0, 2) for _ in range(2000)]
    config, _ = draft(
        {"arm": ARMS[unit % 2], "revenue": x, "revenue_per_visit": x} for unit, x in enumerate(values)
    )
    assert {name: metric.cap for name, metric in config.metrics.items()} == {
        "revenue": "99%",
        "revenue_per_visit": None,
    }


def test_every_flag_that_is_advised_exists():
    init = build_parser("init").parse_args(["init"])
    sources = [*(ROOT / "drafting").glob("*.py"), ROOT / "cli" / "commands" / "init.py"]
    advised = {flag for path in sources for flag in re.findall(r"--([a-z][a-z-]+)", path.read_text())}
    assert "arm" in advised
    assert {flag.replace("-", "_") for flag in advised} <= vars(init).keys()
