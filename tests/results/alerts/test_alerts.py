"""Each alert fires on the trouble that it is for, and stays quiet otherwise."""

import numpy as np
import pandas as pd
import pytest

from benchmarks import alarms
from benchmarks.real_data import cdnow_purchases, cdnow_spend, hillstrom_spend
from cuped_stream import Config
from cuped_stream.folding.aggregator import Aggregator
from cuped_stream.plan import Plan
from cuped_stream.reading.tables import batches_of
from cuped_stream.results.reporting import report
from cuped_stream.state.coverage import Coverage
from tests.support.reference import one, select
from tests.support.shop import COVARIATES, monitor_of, results_of, shop_config, shop_units

UNITS = shop_units(20_000, lifts=(0, 0, -0.2))


def guarded(margin, better="higher", **experiment):
    metric = {"value": "revenue", "covariates": COVARIATES, "guardrail": margin, "better": better}
    return shop_config({"revenue": metric}, **experiment)


def firing(records):
    return {(alert["kind"], alert["arm"]) for alert in select(records, "alert", state="firing")}


def test_harm_needs_the_margin_to_be_passed_and_leaves_verdicts_standing():
    records = results_of(guarded(0.1, segments=["country"]), UNITS)
    assert firing(records) == {("harm", "c")}
    assert one(records, "comparison", arm="c")["verdict"] == "worse"
    assert "'c'" in one(records, "alert")["message"]
    assert firing(results_of(guarded(0.2), UNITS)) == set()


def test_harm_is_mirrored_where_lower_is_better():
    assert firing(results_of(guarded(0.1, "lower"), UNITS)) == set()
    assert firing(results_of(guarded(0.1, "lower"), shop_units(20_000, lifts=(0, 0.25, 0)))) == {
        ("harm", "b")
    }


def test_an_arm_of_all_zeros_can_raise_harm():
    units = UNITS[:1000].assign(revenue=lambda rows: rows["revenue"] * (rows["arm"] != "b"))
    assert ("harm", "b") in firing(results_of(guarded(0.5), units))


@pytest.mark.parametrize(
    ("weights", "counts", "fires"),
    [
        ((95, 5, 0), (9500, 500, 0), False),
        ((50, 50, 0), (5000, 5000, 2), False),
        ((50, 49, 1), (5000, 4900, 0), True),
        ((50, 50, 0), (5300, 4700, 0), True),
    ],
)
def test_sample_ratio(weights, counts, fires):
    arms = ["control", "b", "c"]
    units = shop_units(sum(counts) + 2).assign(arm=np.repeat([*arms, "stray"], [*counts, 2]))
    records = results_of(shop_config(arms=dict(zip(arms, weights, strict=True))), units)
    assert firing(records) == ({("sample_ratio", None)} if fires else set())
    assert {comparison["verdict"] == "unreliable" for comparison in select(records, "comparison")} == {fires}
    assert one(records, "health")["rejected"] == {"unknown_arm": 2}


def test_a_covariate_that_leaks_the_treatment_raises_covariate_imbalance():
    records = results_of(shop_config(), UNITS.assign(pre_orders=UNITS["orders"]))
    assert firing(records) == {("covariate_imbalance", None)}
    assert "'pre_orders'" in one(records, "alert")["message"]


def test_rows_sent_twice_raise_repeated_units():
    assert firing(results_of(shop_config(), UNITS)) == set()
    assert firing(results_of(shop_config(), UNITS, UNITS[:2000])) == {("repeated_units", None)}


def test_an_alert_keeps_its_since_and_resolves_only_when_clearly_back():
    def rows(arm, count):
        return pd.DataFrame({"arm": [arm] * count, "revenue": 1.0, "orders": 1})

    monitor = monitor_of(shop_config(arms={"control": 1, "b": 1}), rows("control", 5300), rows("b", 4700))
    raised = one(monitor.results(), "alert")
    states = {}
    for _ in range(30):
        monitor.update(rows("b", 10))
        records = monitor.results()
        states[one(records, "health")["sample_ratio"]["anytime_p_value"]] = one(records, "alert")
    assert any(0.001 < p_value < 0.01 for p_value in states)
    assert all(alert == raised for p_value, alert in states.items() if p_value < 0.01)
    assert {alert["state"] for p_value, alert in states.items() if p_value >= 0.01} == {"resolved"}


def test_no_alert_starts_while_catching_up():
    aggregator = Aggregator(Plan(Config.from_dict(guarded(0))))
    aggregator.fold(next(batches_of(UNITS, aggregator.plan.fields.paths)))
    behind = Coverage(behind=set(aggregator.plan.experiment_of_accumulator))
    assert firing(report(aggregator.plan, aggregator.tally(), coverage=behind).values()) == set()
    assert firing(report(aggregator.plan, aggregator.tally()).values()) == {("harm", "c")}


@pytest.mark.parametrize("people", [hillstrom_spend, cdnow_spend])
def test_watched_a_a_runs_with_a_small_arm_rarely_alarm(shared_data, people):
    assert alarms.false_alarms(people(shared_data), 0.02, 100, np.random.default_rng(0)).share <= 0.05


def test_cdnow_as_raw_events_rarely_alarms_and_its_pre_period_removes_variance(shared_data):
    rate, removed = alarms.cdnow_replay(cdnow_purchases(shared_data), 0.5, 20, np.random.default_rng(0))
    assert rate.share <= 0.05
    assert 0.15 < removed < 0.35
