"""Percentile caps and quantiles on final rows, and the laws of their state.

The references are the manual's SQL, the unit-level estimator of support/reference.py, and NumPy.
"""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from cuped_stream import Config, Monitor, Snapshot
from cuped_stream.plan import Plan
from cuped_stream.results.history import History
from cuped_stream.stats import caps, histograms
from tests.support.manual import cap_of, quantiles_of
from tests.support.manual import config_of as events_config
from tests.support.reference import assert_matches, assert_same_results, one, select, split_sample
from tests.support.shop import monitor_of

CAPPED = {"value": "spend", "covariates": ["before"], "cap": "99%"}
P95 = {"value": "ms", "quantile": 0.95, "better": "lower"}


def config_of(metrics, **experiment):
    return {"input": {"arm": "arm"}, "metrics": metrics, "experiments": {"x": {"control": "a", **experiment}}}


def units_of(count, seed, slower=1.0):
    random = np.random.default_rng(seed)
    habit, arm = random.normal(size=count), random.choice(["a", "b"], count)
    return pd.DataFrame(
        {
            "arm": arm,
            "spend": np.exp(habit + random.normal(2, 1, count)).round() * random.choice([0, 1, -0.01], count),
            "before": np.where(random.random(count) < 0.9, np.exp(habit), np.nan),
            "orders": random.integers(1, 4, count),
            "ms": np.exp(random.normal(6, 0.6, count)) * np.where(arm == "b", slower, 1),
            "place": random.choice(["north", "south"], count),
        }
    )


@pytest.mark.parametrize("seed", range(4))
def test_a_cap_is_exact_in_segments_and_ratios(seed):
    units = units_of(3000, seed)
    metrics = {"p99": CAPPED, "p80": CAPPED | {"cap": "80%"}, "ratio": CAPPED | {"denominator": "orders"}}
    records = monitor_of(config_of(metrics, segments=["place"]), units).results()
    for name, share in (("p99", 0.99), ("p80", 0.8), ("ratio", 0.99)):
        cap = cap_of(units["spend"], share)
        for segment, members in ((None, units), ({"place": "north"}, units[units["place"] == "north"])):
            capped = members.assign(spend=members["spend"].clip(upper=cap))
            expected = split_sample(capped, "arm", "a", "spend", ["before"], metrics[name].get("denominator"))
            assert_matches(records, expected, metric=name, segment=segment)
            found = one(records, "comparison", metric=name, segment=segment)
            assert (found["cap"], found["capped_share"]) == (
                cap,
                pytest.approx((members["spend"] > cap).mean()),
            )


@pytest.mark.parametrize("settings", [{"strata": "place"}, {"estimator": "lin", "variance": "hc1"}])
def test_a_percentile_is_the_fixed_cap_that_it_picks(settings):
    units = units_of(3000, 0)
    found, fixed = (
        monitor_of(config_of({"m": CAPPED | {"cap": cap}}, **settings), units).results()
        for cap in ("99%", cap_of(units["spend"]))
    )
    assert_same_results(select(found, "comparison"), select(fixed, "comparison"), ["cap", "capped_share"])


def test_values_on_and_beside_every_edge():
    edges = caps.EDGES[1:900]
    for values in (edges, np.nextafter(edges, 0), np.nextafter(edges, np.inf), -edges):
        assert caps.buckets_of(values).tolist() == caps.EDGES.searchsorted(values).tolist()
    values = np.append(np.outer(np.exp(np.random.default_rng(0).normal(0, 25, 5000)), [-1, 1]), 0)
    lower, upper = histograms.edges_of(histograms.buckets_of(values))
    assert ((lower <= values) & (values <= upper) & (upper - lower <= 0.02 * abs(values))).all()


@pytest.mark.parametrize(
    ("values", "cap"), [([0, -1], None), (list(range(1, 101)), 8), ([0] * 999 + [3], 3.15)]
)
def test_the_rank_of_the_cap(values, cap):
    rows = [{"arm": "ab"[index % 2], "spend": value} for index, value in enumerate(values)]
    config = config_of({"m": {"value": "spend", "cap": "7%"}})
    assert one(monitor_of(config, rows).results(), "comparison")["cap"] == cap


@pytest.mark.parametrize("seed", range(4))
def test_shards_merge_in_any_order_and_grouping(seed, tmp_path):
    units, random = units_of(6000, seed), np.random.default_rng(seed)
    config = config_of({"capped": CAPPED, "p95": P95}, segments=["place"])
    # Sorted, each shard would pick another cap on its own.
    parts = np.array_split(np.argsort(units["spend"].to_numpy()), 5)
    shards = [
        monitor_of(config, units.iloc[parts[part]]).snapshot(f"s{part}") for part in random.permutation(5)
    ]
    merged = Snapshot.merge(Snapshot.merge(*shards[:2]), Snapshot.merge(*shards[2:], shards[0]))
    merged.save(tmp_path / "all")
    found = Snapshot.load(tmp_path / "all").results(Config.from_dict(config))
    assert_same_results(found, monitor_of(config, units).results())


def test_a_snapshot_answers_other_percentiles():
    units = units_of(6000, 0)
    snapshot = monitor_of(config_of({"capped": CAPPED, "q": P95}), units).snapshot("s")
    records = snapshot.results(
        Config.from_dict(config_of({"capped": CAPPED | {"cap": "90%"}, "q": P95 | {"quantile": 0.5}}))
    )
    assert one(records, "comparison", metric="capped")["cap"] == cap_of(units["spend"], 0.9)
    medians = quantiles_of(units.rename(columns={"ms": "value"}), 0.5)
    assert one(records, "comparison", metric="q")["mean"] == pytest.approx(medians["b"], rel=0.02)


@pytest.mark.parametrize("seed", range(4))
def test_the_moments_of_each_bucket(seed):
    random = np.random.default_rng(seed)
    values = pd.DataFrame({"unit": random.zipf(1.5, 3000) % 40, "value": random.normal(0, 5, 3000).round()})
    values = values.sort_values(["unit", "value"])
    unit_histograms = histograms.Histograms.of(45, values["unit"].to_numpy(), values["value"].to_numpy())
    by_unit = values.groupby("unit")["value"]
    values = values.assign(rank=2 * by_unit.cumcount() + 1, size=by_unit.transform("size"))
    _, _, cells = unit_histograms.fold(np.arange(45) % 2)
    expected = [part[["rank", "size"]] for _, part in values.groupby([values["unit"] % 2, "value"])]
    assert cells.count.tolist() == list(map(len, expected))
    np.testing.assert_allclose(cells.mean, [part.mean() for part in expected])
    np.testing.assert_allclose(
        cells.comoments[0], [part.cov(ddof=0) * len(part) for part in expected], atol=1e-6
    )


def page_views(users, seed, slower=1.0):
    random = np.random.default_rng(seed)
    unit = np.arange(users).repeat(random.geometric(0.2, users))
    ms = np.exp(6 + random.normal(0, 0.5, users)[unit] + random.normal(0, 0.3, len(unit)))
    views = pd.DataFrame({"unit": unit + 1, "event": "view", "ms": ms * np.where(unit % 2, slower, 1)})
    views["arm"] = np.where(unit % 2, "b", "a")
    log = pd.concat([views.drop_duplicates("unit").assign(event="exposure"), views]).assign(
        time=1_767_225_600
    )
    return views, log.assign(id=np.arange(len(log)) + 1)


def test_a_quantiles_test_is_that_of_a_ratio_over_units():
    views, log = page_views(3000, 0, slower=1.1)
    metric = P95 | {"value": {"event": "view", "aggregate": "each", "field": "ms"}}
    found = one(
        monitor_of(events_config({"m": metric}, two_ids=False), log).results(), "comparison", metric="m"
    )
    edge = min(2 ** (np.arange(500) / 36), key=lambda edge: abs((views["ms"] <= edge).mean() - 0.95))
    by_unit = views.assign(below=views["ms"] <= edge, size=1).groupby(["unit", "arm"]).sum(numeric_only=True)
    shares, variances = [], []
    for _, arm_units in by_unit.groupby("arm"):
        shares.append(arm_units["below"].sum() / arm_units["size"].sum())
        variances.append(
            (arm_units["below"] - shares[-1] * arm_units["size"]).var()
            / arm_units["size"].mean() ** 2
            / len(arm_units)
        )
    z = (shares[0] - shares[1]) / np.sqrt(sum(variances))
    assert found["effect"]["p_value"] == pytest.approx(2 * stats.norm.sf(z), rel=1e-9)


def test_a_quantiles_interval_is_as_wide_as_theory_says():
    found = one(monitor_of(config_of({"m": P95}), units_of(20_000, 1, slower=1.2)).results(), "comparison")
    # The standard error of a log-normal quantile's logarithm, for two arms of 10,000.
    error = 0.6 * np.sqrt(2 * 0.95 * 0.05 / 10_000) / stats.norm.pdf(stats.norm.ppf(0.95))
    low, high = np.log1p(found["lift"]["ci"])
    assert low < np.log(1.2) < high
    assert 3.92 * error < high - low < 3.92 * error + 4 * np.log(2) / 36
    assert (found["verdict"], found["quantile"], found["variance_reduction"]) == ("worse", 0.95, None)


@pytest.mark.parametrize(
    ("slower", "step", "is_harm"), [(1.25, 1, True), (1.03, 1, False), (1.03, 200, False)]
)
@pytest.mark.parametrize("sign", [1, -1])
def test_a_guardrail_is_about_the_quantile_and_ties_do_not_fool_it(slower, step, is_harm, sign):
    units = units_of(300_000, 2, slower)
    units["ms"] = sign * np.ceil(units["ms"] / step) * step
    metric = P95 | {"guardrail": 0.05} | ({} if sign > 0 else {"quantile": 0.05, "better": "higher"})
    records = monitor_of(config_of({"m": metric}), units).results()
    assert one(records, "comparison")["verdict"] == "worse"
    assert bool(select(records, "alert", kind="harm")) == is_harm


def test_timeouts_that_pile_up_at_the_top():
    units = units_of(20_000, 0, slower=1.6)
    units["ms"] = units["ms"].clip(upper=1200)
    found = one(monitor_of(config_of({"m": P95}), units).results(), "comparison")
    assert (found["verdict"], found["mean"]) == ("worse", pytest.approx(1200, rel=0.02))


@pytest.mark.parametrize(
    ("control", "arm"),
    [([540, 410, 50], [200, 750, 50]), ([1000, 0, 0], [0, 1000, 0])],
    ids=["ties", "no overlap"],
)
def test_a_median_that_moves_by_one_step(control, arm):
    ms = np.concatenate([np.repeat([100, 200, 300], counts) for counts in (control, arm)])
    units = pd.DataFrame({"arm": np.repeat(["a", "b"], 1000), "ms": ms})
    found = one(monitor_of(config_of({"m": P95 | {"quantile": 0.5}}), units).results(), "comparison")
    assert (found["verdict"], found["lift"]["estimate"]) == ("worse", pytest.approx(1, abs=0.05))
    assert found["effect"]["p_value"] < 1e-9


@pytest.mark.parametrize(("buyers", "bot", "warns"), [(60, 1e6, True), (60, 90, False), (600, 1e6, False)])
def test_a_cap_that_lets_a_bot_through_says_so(buyers, bot, warns):
    spend = [bot, *np.linspace(10, 80, buyers), *[0] * 500]
    rows = [{"arm": "ab"[index % 2], "spend": value} for index, value in enumerate(spend)]
    found = one(monitor_of(config_of({"m": {"value": "spend", "cap": "99%"}}), rows).results(), "health")
    assert (
        any("only 61 positive values" in warning and "1e+06" in warning for warning in found["warnings"])
        == warns
    )
    assert len(found["warnings"]) == warns


def test_each_level_has_a_history_of_its_own():
    metrics = {"p95": P95, "p50": P95 | {"quantile": 0.5}, "99": CAPPED, "80": CAPPED | {"cap": "80%"}}
    config = Config.from_dict(config_of(metrics))
    (monitor := Monitor(config)).update(units_of(6000, 0))
    (history := History(Plan(config))).observe(records := monitor.results())
    found = {metric: [point.lift for point in points] for (metric, _), points in history.series("x").items()}
    assert found == {comparison.metric: [comparison.lift.estimate] for comparison in records[:4]}


def test_strata_do_not_bias_a_quantile():
    units = units_of(60_000, 3)
    units.loc[units["place"] == "south", "ms"] *= 3
    units = units[(units["place"] == "north") | (units["arm"] == "a") | (units.index % 10 == 0)]
    pooled, within = (
        one(monitor_of(config_of({"m": P95}, **settings), units).results(), "comparison")
        for settings in ({}, {"strata": "place"})
    )
    assert (pooled["verdict"], within["verdict"]) == ("better", "undecided")
    assert within["lift"]["ci"][0] < 0 < within["lift"]["ci"][1]


@pytest.mark.parametrize(
    ("count", "value", "reason"), [(0, 1, None), (400, None, "too_few_units"), (4000, 5, "no_variance")]
)
def test_what_gives_no_quantile(count, value, reason):
    units = units_of(count, 0)
    records = monitor_of(
        config_of({"m": P95}, arms={"a": 1, "b": 1}), units.assign(ms=value or units["ms"])
    ).results()
    found = one(records, "comparison")
    assert (found["reason"], found["mean"]) == (reason or "too_few_units", None)
