"""Dirty data, in which no arm has any effect. None may give a confident verdict with no warning."""

import numpy as np
import pytest

from tests.support.accidents import (
    EVEN,
    REVENUE,
    events_config,
    firing,
    rows_config,
    shop,
    table,
)
from tests.support.reference import one, select
from tests.support.shop import monitor_of, results_of
from tests.support.strata import ORIGIN


def heavy_buyer(user):
    orders = [
        {"user": user, "time": ORIGIN + 99 + second, "event": "order", "total": 10} for second in range(400)
    ]
    return [{"user": user, "time": ORIGIN, "event": "exposed", "arm": "b"}, *orders]


@pytest.mark.parametrize(
    ("settings", "alerts", "verdict"),
    [
        ({}, [("sample_ratio", False)], "unreliable"),
        ({"sample_ratio_tolerance": 0.005}, [("sample_ratio", False)], "unreliable"),
        ({"sample_ratio_tolerance": 0.03}, [], "undecided"),
        ({"mute": ["sample_ratio"]}, [("sample_ratio", True)], "undecided"),
    ],
)
def test_a_small_skew(settings, alerts, verdict):
    records = results_of(rows_config(arms=EVEN, **settings), table((300_000, 0.51, 0.1)))
    assert [(alert["kind"], alert["muted"]) for alert in select(records, "alert")] == alerts
    assert one(records, "comparison")["verdict"] == verdict


@pytest.mark.parametrize(
    "user",
    ["undefined", "UnDeFiNed", " NULL ", "[Object object]", "0X0000", "00000000-0000-0000-0000-000000000000"],
)
def test_a_placeholder_is_rejected(user):
    health = one(results_of(events_config(), *shop(400), heavy_buyer(user)), "health")
    assert (health["rejected"], health["units"]) == ({"placeholder_id": 401}, {"a": 200, "b": 200})


def test_the_list_of_placeholders_can_be_replaced_and_a_row_only_loses_its_id():
    records = results_of(
        events_config(source={"placeholder_ids": ["N/A"]}),
        *shop(400),
        heavy_buyer("n/a"),
        heavy_buyer("guest"),
    )
    assert one(records, "health")["units"] == {"a": 200, "b": 201}
    config = rows_config() | {"input": {"arm": "arm", "unit": "user"}}
    rows = table((2000, 0.5, 0.1)).assign(user=[*map(str, range(1000)), *["anonymous"] * 1000])
    records = results_of(config, rows)
    assert firing(records) == set()
    assert sum(one(records, "health")["units"].values()) == 2000


def test_a_placeholder_as_the_events_id_does_not_make_them_one():
    events = [event | {"id": "undefined"} for event in heavy_buyer("u")]
    records = results_of(events_config(source={"event_id": "id"}, arms=EVEN), events)
    assert one(records, "comparison")["raw_mean"] == 4000


@pytest.mark.parametrize(
    ("bots", "words"), [(["crawler"], "One unit, with a value of 4,000"), (["x", "y"], "2 units")]
)
def test_a_bot_is_named_by_metric_and_arm_until_a_cap_is_set(bots, words):
    events = [*shop(2000), *map(heavy_buyer, bots)]
    (warning,) = one(results_of(events_config(), *events), "health")["warnings"]
    assert all(part in warning for part in (words, "'revenue'", "arm 'b'", "cap"))
    capped = events_config({"revenue": REVENUE | {"cap": 50}})
    assert one(results_of(capped, *events), "health")["warnings"] == []


def test_the_dominant_player_of_cookie_cats(cli, shared_data):
    """The data's notes give 84% of the control's squared deviations to one player."""
    options = ("--arm", "version", "--control", "gate_30", "--metric", "sum_gamerounds", "--json")
    (warning,) = one(cli("analyze", shared_data / "cookie_cats.csv", *options).records, "health")["warnings"]
    assert "49,854, holds 84% of the variance of metric 'sum_gamerounds' in arm 'gate_30'" in warning


@pytest.mark.parametrize("kind", ["events", "rows"])
@pytest.mark.parametrize(("arms", "expected"), [("b", {"uneven_loss"}), ("ab", set())])
def test_text_in_one_arm_spoils_that_metric_alone(kind, arms, expected):
    exposures, orders = shop(4000)
    is_text = orders["arm"].isin(list(arms)) & (orders["total"] > 15)
    orders = orders.assign(
        total=np.where(is_text, "$12.30", orders["total"].astype(str)), other=orders["total"]
    )
    if kind == "events":
        other = {"value": REVENUE["value"] | {"field": "other"}}
        records = results_of(events_config({"revenue": REVENUE, "other": other}), exposures, orders)
    else:
        records = results_of(
            rows_config() | {"metrics": {"revenue": {"value": "total"}, "other": {"value": "other"}}}, orders
        )
    assert firing(records) == expected
    assert one(records, "health")["excluded"] == {"revenue": is_text.sum()}
    assert [comparison["verdict"] for comparison in select(records, "comparison")] == [
        "unreliable" if expected else "undecided",
        "undecided",
    ]
    assert all(
        alert["metric"] == "revenue" and "'$12.30'" in alert["message"] for alert in select(records, "alert")
    )


def test_a_message_about_an_unusable_value_shows_one(cli, save):
    path = save("arm,y\n" + "a,1\nb,2\na,3\n" * 3 + "b,twelve\n")
    options = ("analyze", path, "--arm", "arm", "--control", "a", "--metric", "y")
    assert "'twelve'" in cli(*options).err and "'twelve'" in cli(*options, "--strict").err


def test_uneven_nulls_are_only_a_warning():
    rows = table((4000, 0.5, 0.3))
    is_null = (rows["arm"] == "b") & (rows.index % 4 == 0)
    records = results_of(rows_config(), rows.assign(bought=rows["bought"].astype(float).mask(is_null)))
    assert firing(records) == set()
    assert "has no value for" in one(records, "health")["warnings"][0]


def test_ids_that_never_meet_but_not_a_small_experiment_on_a_large_site():
    exposures, orders = shop(20_000)
    strangers = orders.assign(user="customer-" + orders["user"])
    (warning,) = one(results_of(events_config(), exposures, strangers), "health")["warnings"]
    assert "Almost none of the events of metric 'revenue' belong to an exposed unit: 0 of 20,000" in warning
    assert one(results_of(events_config(), exposures[:150], orders), "health")["warnings"] == []


def test_harm_stops_being_suspect_when_the_other_alert_resolves():
    rows = table((6000, 0.5, 0.3)).assign(time=ORIGIN)
    monitor = monitor_of(rows_config(arms=EVEN), rows[rows["arm"] == "a"])
    treated = rows[rows["arm"] == "b"].assign(bought=lambda units: units.index % 20 == 0)
    monitor.update(treated[:1500])
    before = one(monitor.results(), "alert", kind="harm")
    monitor.update(treated[1500:])
    after = one(monitor.results(), "alert", kind="harm")
    assert (before["suspect"], after["suspect"], after["since"]) == (True, False, before["since"])
    assert "suspect" not in after["message"]
