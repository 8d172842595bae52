"""Single units whose totals can be worked out by eye."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest

from tests.support.events import DAY, ORIGIN
from tests.support.reference import one, select
from tests.support.shop import monitor_of, results_of

REVENUE = {"value": {"event": "order", "aggregate": "sum", "field": "amount"}, "window": "7d"}


def config_of(metric=REVENUE, **experiment):
    fields = {"unit": "unit", "time": "time", "event": "event", "event_id": "id", "arm": "arm"}
    return {
        "input": {"kind": "events", "exposure": "exposure", **fields},
        "metrics": {"revenue": metric},
        "experiments": {"e": {"control": "a", "arms": {"a": 1, "b": 1}, **experiment}},
    }


def exposure(day, arm="b", unit=1, **fields):
    return {"event": "exposure", "unit": unit, "time": ORIGIN + day * DAY, "arm": arm, **fields}


def order(day, amount, unit=1, **fields):
    return {"event": "order", "unit": unit, "time": ORIGIN + day * DAY, "amount": amount, **fields}


def arm_b(records):
    record = one(records, "comparison", arm="b")
    return record["units"], record["raw_mean"]


def test_a_late_first_exposure_moves_the_window():
    monitor = monitor_of(config_of(), [exposure(5), order(1, 10), order(11, 100), exposure(5, unit=2)])
    assert arm_b(monitor.results()) == (2, 50)
    monitor.update([exposure(0)])
    assert arm_b(monitor.results()) == (2, 5)


def test_a_unit_in_two_arms_is_left_out_of_both_and_counted():
    health = one(results_of(config_of(), [exposure(0), exposure(3, "a")]), "health")
    assert (health["units"], health["multiple_exposures"]) == ({"a": 0, "b": 0}, 1)


def test_an_exposure_to_another_arm_before_the_start_is_ignored():
    records = results_of(config_of(start="2026-01-02"), [exposure(0, "a"), exposure(1), order(1, 3)])
    assert (arm_b(records), one(records, "health")["multiple_exposures"]) == ((1, 3), 0)


def test_of_one_ids_copies_the_earliest_and_then_the_smallest_counts_in_any_order():
    copies = [order(2, 1, id="x"), order(1, 7, id="x"), order(1, 5, id="x")]
    for arrival in permutations([exposure(0), *copies]):
        assert arm_b(results_of(config_of(), *([event] for event in arrival))) == (1, 5)


def test_an_earlier_copy_from_before_the_start_undoes_an_exposure():
    monitor = monitor_of(config_of(start="2026-01-02"), [exposure(1, id="x")])
    assert arm_b(monitor.results()) == (1, 0)
    monitor.update([exposure(0, id="x")])
    assert (arm_b(monitor.results()), one(monitor.results(), "health")["multiple_exposures"]) == (
        (0, None),
        0,
    )


def test_of_first_exposures_at_one_instant_the_smallest_field_counts_in_any_order():
    for arrival in permutations(
        [exposure(0, country="US"), exposure(0, country="DE"), exposure(1, country="AT")]
    ):
        records = results_of(config_of(segments=["country"]), *([event] for event in arrival))
        assert [record["segment"] for record in records if record.get("segment")] == [{"country": "DE"}]


def test_an_event_dated_years_ahead_affects_no_other():
    records = results_of(config_of(), [order(30_000, 9)], [exposure(0), order(1, 2)])
    assert (arm_b(records), one(records, "health")["data_until"]) == ((1, 2), "2026-01-02T00:00:00Z")


def test_a_number_and_its_text_are_one_unit_and_leading_zeros_make_another():
    events = [
        exposure(0, unit=123),
        order(1, 2, unit="123"),
        order(1, 4, unit=123.0),
        order(1, 8, unit="0123"),
    ]
    assert arm_b(results_of(config_of(), events)) == (1, 6)


def test_two_spellings_of_an_accent_are_one_unit():
    assert arm_b(results_of(config_of(), [exposure(0, unit="\xe9"), order(1, 2, unit="e\u0301")])) == (1, 2)


def test_one_unit_with_a_million_events_each_sent_twice():
    monitor = monitor_of(config_of(), [exposure(0), exposure(0, unit=2), order(1, 4, unit=2)])
    for ids in np.array_split(np.arange(2_000_000) % 1_000_000, 8):
        monitor.update(pd.DataFrame(order(1, 1.0) | {"id": ids}))
    assert arm_b(monitor.results()) == (2, 500_002)


def test_spellings_of_a_time_meet_at_the_windows_edge():
    spellings = [
        "2026-01-01T01:00:00+01:00",
        "2026-01-01 00:00:00.000",
        ORIGIN * 1000,
        "2026-01-08T00:00:00Z",
    ]
    orders = [order(0, 2**index) | {"time": time} for index, time in enumerate(spellings)]
    assert arm_b(results_of(config_of(), [exposure(0), *orders])) == (1, 7)


def test_unused_events_are_skipped_before_validation_and_bad_ones_are_counted():
    events = [
        {"event": "page", "time": "never"},
        order(1, 5, unit=None),
        order(1, 5) | {"time": "yesterday"},
        *(exposure(0, arm) for arm in (None, False, "z", "b")),
    ]
    records = results_of(config_of(), events)
    assert one(records, "health")["rejected"] == {
        "no_arm": 2,
        "no_unit": 1,
        "unknown_arm": 1,
        "unreadable_time": 1,
    }
    assert arm_b(records) == (1, 0)


def test_false_is_an_arm_where_the_config_lists_it():
    config = config_of(control=False, arms={"false": 1, "true": 1})
    assert one(results_of(config, [exposure(0, False)]), "health")["units"] == {"false": 1, "true": 0}


def test_an_unusable_amount_excludes_its_unit_and_an_absent_one_warns():
    events = [exposure(0), order(1, "lots"), exposure(0, unit=2), order(1, None, unit=2), order(2, 3, unit=2)]
    records = results_of(config_of(), events)
    assert (arm_b(records), one(records, "health")["excluded"]) == ((1, 3), {"revenue": 1})
    assert "have no 'amount'" in one(records, "health")["warnings"][-1]


@pytest.mark.parametrize(("history", "warns"), [(3, True), (28, False)])
def test_a_history_shorter_than_the_pre_period_gets_a_warning(history, warns):
    records = results_of(config_of(REVENUE | {"pre_period": "28d"}), [order(-history, 1), exposure(0)])
    assert any("pre_period" in warning for warning in one(records, "health")["warnings"]) == warns


@pytest.mark.parametrize(("units", "several", "fires"), [(500, 9, False), (500, 10, True), (2000, 15, False)])
def test_the_multiple_exposures_alert(units, several, fires):
    events = [exposure(0, "ab"[unit % 2], unit) for unit in range(units)]
    events += [exposure(1, "ba"[unit % 2], unit) for unit in range(several)]
    assert bool(select(results_of(config_of(), events), "alert", kind="multiple_exposures")) == fires
