"""Each rule of the decisions, the one look and the posterior."""

import dataclasses

import numpy as np
import pytest
from scipy import integrate, stats

from benchmarks import decisions as simulation
from benchmarks.real_data import cdnow_spend
from cuped_stream import Comparison, Config, CupedError, Health
from cuped_stream.folding.aggregator import Aggregator
from cuped_stream.plan import Plan
from cuped_stream.reading.tables import batches_of
from cuped_stream.results.reporting import report
from cuped_stream.results.rounding import percent, percent_range
from cuped_stream.state.coverage import Coverage

PAST, FUTURE = "2024-02-01T00:00:00Z", "2200-01-01T00:00:00Z"
START, DAY = 1_704_067_200, 86_400
METRICS = {"spend": {"value": "spend"}, "wait": {"value": "wait", "better": "lower", "guardrail": 0.05}}


def users(spend=0.0, wait=0.0, n=20_000, share=0.5):
    rng = np.random.default_rng(3)
    treated = rng.random(n) < share
    return {
        "arm": np.where(treated, "b", "a"),
        "time": START + np.linspace(0, 10 * DAY, n).astype(int),
        "spend": rng.normal(10, 3, n) * (1 + spend * treated),
        "wait": rng.normal(10, 3, n) * (1 + wait * treated),
    }


def records(rows, cover=None, defined=METRICS, source=None, **settings):
    """The decision on arm b, and its comparisons by metric."""
    experiments = {"e": {"control": "a", **settings}}
    source = source or {"arm": "arm", "time": "time"}
    plan = Plan(Config.from_dict({"input": source, "metrics": defined, "experiments": experiments}))
    aggregator = Aggregator(plan)
    for batch in batches_of(rows, plan.fields.paths):
        aggregator.fold(batch)
    coverage = cover(plan.experiments[0].counts_id) if cover else None
    found = report(plan, aggregator.tally(), None, coverage).values()
    [health] = (record for record in found if isinstance(record, Health))
    comparisons = {record.metric: record for record in found if isinstance(record, Comparison)}
    return health.decisions["b"], comparisons


@pytest.mark.parametrize(
    ("lifts", "settings", "decision", "reason"),
    [
        ({"spend": 0.05}, {}, "ship", "Guardrail 'wait' has not risen by more than 5%"),
        ({"spend": 0.05}, {"end": PAST}, "ship", "Goal 'spend' is better"),
        ({"spend": 0.05, "wait": 0.05}, {}, "keep_running", "'wait' has not been shown to be within"),
        ({"spend": 0.05, "wait": 0.05}, {"end": PAST}, "inconclusive", "has ended"),
        ({"spend": 0.05, "wait": 0.1}, {}, "roll_back", "'wait' has been shown to be harmed by more than 5%"),
        ({"spend": -0.05}, {}, "roll_back", "Goal 'spend' is worse"),
        ({"spend": -0.05, "wait": -0.05}, {"goals": ["wait", "spend"]}, "roll_back", "'spend' is worse"),
        ({"wait": -0.05}, {"goals": "wait"}, "ship", "Goal 'wait' is better"),
        ({"wait": -0.05}, {"metrics": ["wait", "spend"]}, "ship", "Goal 'wait' is better"),
        ({"wait": -0.05}, {}, "keep_running", "Goal 'spend' is undecided"),
        ({"spend": -0.05}, {"goals": []}, "ship", "has not risen by more"),
        ({}, {"goals": [], "metrics": ["spend"]}, "keep_running", "no goal and no guardrail"),
        ({}, {"target_lift": 0.05}, "no_difference", "less than the target of 5%"),
        ({"spend": -0.02, "n": 3000}, {"target_lift": 0.03}, "keep_running", "'spend' is undecided"),
        ({}, {"target_lift": 0.005}, "keep_running", "that takes about"),
        ({}, {"target_lift": 0.05, "goals": []}, "ship", "has not risen by more"),
        ({"spend": 0.05, "n": 150}, {}, "keep_running", "too few units"),
        ({"spend": 0.05}, {"arms": {"a": 6, "b": 4}}, "investigate", "sample_ratio fires"),
        ({"spend": 0.05}, {"arms": {"a": 6, "b": 4}, "mute": "sample_ratio"}, "ship", "is better"),
        ({"wait": 0.1}, {"arms": {"a": 6, "b": 4}}, "investigate", "harm fires too"),
    ],
)
def test_the_first_rule_that_holds_decides(lifts, settings, decision, reason):
    found, _ = records(users(**lifts), **settings)
    assert found.decision == decision
    assert reason in " ".join(found.reasons)
    assert found.harm == (lifts.get("wait") == 0.1)


@pytest.mark.parametrize(
    ("cover", "decision"),
    [
        (lambda counts_id: Coverage(ended=set()), "ship"),
        (lambda counts_id: Coverage(behind={counts_id}, ended={"e"}), "keep_running"),
        (lambda counts_id: Coverage(gaps={counts_id: "Rows were deleted."}, ended=set()), "investigate"),
    ],
)
def test_a_part_of_the_data_never_ships(cover, decision):
    assert records(users(0.05), cover)[0].decision == decision


@pytest.mark.parametrize(("days", "decision"), [(3, "keep_running"), (12, "roll_back")])
def test_an_arm_does_not_ship_before_its_refunds_arrive(days, decision):
    rng, events = np.random.default_rng(1), []
    for unit in range(4000):
        at, arm = START + unit * 30, "ab"[unit % 2]
        events.append({"id": unit, "event": "seen", "arm": arm, "time": at})
        events.append({"id": unit, "event": "paid", "sum": rng.normal(10 + unit % 2, 2), "time": at + 60})
        if arm == "b":
            events.append({"id": unit, "event": "paid", "sum": -2, "time": at + 5 * DAY})
    events += [{"id": unit, "event": "paid", "sum": 0, "time": START + days * DAY} for unit in range(500)]
    so_far = [event for event in events if event["time"] <= START + days * DAY]
    found, comparisons = records(
        sorted(so_far, key=lambda event: event["time"]),
        defined={"net": {"value": {"event": "paid", "aggregate": "sum", "field": "sum"}, "window": "7d"}},
        source={
            "kind": "events",
            "unit": "id",
            "event": "event",
            "exposure": "seen",
            "arm": "arm",
            "time": "time",
        },
    )
    assert comparisons["net"].verdict == {3: "better", 12: "worse"}[days]
    assert found.decision == decision
    assert "window" in found.reasons[0]


def test_one_look_is_the_more_cautious_of_two_t_tests_with_holms_correction():
    """SciPy's Welch and Student tests are the reference."""
    rows = users(0.02, n=6000, share=0.2)
    rows["spend"] -= 0.3 * (rows["spend"] - 10.4) * (rows["arm"] == "b")
    decision, found = records(rows, inference="fixed")
    expected = {
        name: [
            stats.ttest_ind(*(rows[name][rows["arm"] == arm] for arm in "ab"), equal_var=is_student).pvalue
            for is_student in (False, True)
        ]
        for name in METRICS
    }
    spend = found["spend"]
    assert spend.effect.p_value == pytest.approx(expected["spend"][0], rel=0.05)
    assert spend.one_look.p_value == pytest.approx(max(expected["spend"]), rel=0.05)
    assert spend.one_look.p_value > 2 * spend.effect.p_value
    assert spend.one_look.adjusted_p_value == pytest.approx(2 * spend.one_look.p_value)
    assert spend.lift.anytime_ci[0] < spend.one_look.lift_ci[0] < spend.lift.ci[0]
    assert (spend.verdict, decision.decision) == ("better", "ship")
    assert records(rows)[1]["spend"].verdict == "undecided"


@pytest.mark.parametrize(
    ("cover", "end", "reason"),
    [
        (lambda counts_id: Coverage(ended=set()), FUTURE, f"ends, at {FUTURE}"),
        (lambda counts_id: Coverage(ended=set()), None, "Set end."),
        (lambda counts_id: Coverage(behind={counts_id}, ended={"e"}), PAST, "not caught up"),
    ],
)
def test_a_service_takes_its_one_look_at_the_end(cover, end, reason):
    decision, found = records(users(0.05), cover, inference="fixed", end=end)
    assert (found["spend"].verdict, found["spend"].one_look) == ("undecided", None)
    assert decision.decision == "keep_running"
    assert reason in decision.reasons[0]


def test_harm_does_not_wait_for_the_one_look():
    decision, _ = records(
        users(wait=0.1), lambda counts_id: Coverage(ended=set()), inference="fixed", end=FUTURE
    )
    assert decision.decision == "roll_back"


def test_the_wait_that_is_foretold_is_the_wait_that_is_needed():
    """The same rows again keep the lift as it is, and each copy stands for ten days."""
    rows = users(wait=0.04, n=8000)
    rows["wait"][rows["arm"] == "b"] *= (
        1.04 * rows["wait"][rows["arm"] == "a"].mean() / rows["wait"][rows["arm"] == "b"].mean()
    )
    waiting, _ = records(rows, goals=[])
    days = int(waiting.reasons[0].split("about ")[1].removesuffix(" days more."))
    for factor, decision in ((0.7, "keep_running"), (1.3, "ship")):
        copies = {name: np.tile(values, 1 + round(factor * days / 10)) for name, values in rows.items()}
        assert records(copies, goals=[])[0].decision == decision


def test_the_posterior_against_numerical_integration():
    decision, found = records(users(0.01, 0.01, n=2000), prior=0.02)
    for name, sign in (("spend", 1), ("wait", -1)):
        lift, posterior = found[name].lift, found[name].posterior
        grid = np.linspace(-0.2, 0.2, 200_001)
        density = stats.norm.pdf(grid, 0, 0.02) * stats.norm.pdf(lift.estimate, grid, lift.std_error)
        below = integrate.cumulative_trapezoid(density, grid, initial=0) / integrate.trapezoid(density, grid)
        assert posterior.lift == pytest.approx(np.average(grid, weights=density))
        assert np.interp(posterior.ci, grid, below) == pytest.approx([0.025, 0.975], abs=1e-6)
        assert posterior.chance_better == pytest.approx(0.5 + sign * (0.5 - below[100_000]), abs=1e-6)
    assert decision == records(users(0.01, 0.01, n=2000))[0]


def test_on_real_spend_a_harm_of_exactly_the_margin_does_not_ship(shared_data):
    people, random = cdnow_spend(shared_data), np.random.default_rng(0)
    harmed, unharmed = (
        simulation.ship_rate(
            people, ({"guardrail": 0.25}, [], factor), simulation.SHARES["ramp"], runs, random
        )
        for factor, runs in ((0.75, 20), (1, 5))
    )
    assert harmed <= 0.05 < 0.5 < unharmed


@pytest.mark.parametrize("kept", METRICS)
def test_a_final_experiment_without_its_goal_or_guardrail_does_not_ship(kept):
    config = {"input": {"arm": "arm"}, "metrics": METRICS, "experiments": {"e": {"control": "a"}}}
    plan = Plan(Config.from_dict(config))
    aggregator = Aggregator(plan)
    aggregator.fold(next(iter(batches_of(users(0.05), plan.fields.paths))))
    (whole,) = plan.experiments
    final = plan.only([dataclasses.replace(whole, accumulators={(kept, None): whole.metrics[kept]})])
    health = report(final, aggregator.tally(), None, Coverage(ended={"e"}))[b'["health","e"]']
    decision = health.decisions["b"]
    assert decision.decision == "inconclusive"
    assert f"no results for {(METRICS.keys() - {kept}).pop()!r}" in decision.reasons[1]


def test_a_goal_must_be_one_of_the_experiments_metrics():
    with pytest.raises(CupedError, match=r"experiments.e.goals: .* no metric 'wait'. It has: spend"):
        records(users(), metrics=["spend"], goals=["wait"])


def test_a_bound_beside_zero_keeps_its_side():
    assert percent_range((-0.084, -0.0003)) == "-8.4% to -0.03%"
    assert percent(0.0012345, 0.0002) == "+0.12%"
