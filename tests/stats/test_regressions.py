"""`ols` and `lin` against statsmodels and Lin's published table; `full` and `pooled` against their
formulas.
"""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from cuped_stream import Config, Snapshot
from tests.support.reference import one, select
from tests.support.shop import monitor_of, results_of

COVARIATES = ["x1", "x2", "x3"]
COV_TYPES = {"hc0": "HC0", "hc1": "HC1", "classical": "nonrobust"}
ESTIMATORS = ["unadjusted", "full", "pooled", "split", "ols", "lin"]


def unequal_arms(arms, count=1500):
    random = np.random.default_rng(arms)
    arm = random.choice(arms, count, p=np.arange(1, arms + 1) / sum(range(arms + 1)))
    x = random.exponential(size=(count, 3)) @ random.normal(size=(3, 3))
    y = 20 + arm * 0.3 + x @ [1, 2, -1] + arm * x[:, 0] + random.normal(size=count) * (1 + arm + abs(x[:, 1]))
    return pd.DataFrame(x, columns=COVARIATES).assign(y=y, arm=arm.astype(str))


def config_of(covariates=COVARIATES, **experiment):
    return {
        "input": {"arm": "arm"},
        "metrics": {"y": {"value": "y", "covariates": covariates}},
        "experiments": {"e": {"control": "0", "sampling_fraction": 1, "min_units": 20, **experiment}},
    }


def effects(records):
    return {comparison["arm"]: comparison["effect"] for comparison in select(records, "comparison")}


@pytest.mark.parametrize("arms", [2, 4])
@pytest.mark.parametrize("variance", COV_TYPES)
@pytest.mark.parametrize("estimator", ["ols", "lin"])
def test_matches_statsmodels_also_after_merging_shards(estimator, variance, arms):
    units, config = unequal_arms(arms), config_of(estimator=estimator, variance=variance)
    centered = units.assign(**(units[COVARIATES] - units[COVARIATES].mean()))
    formula = f"y ~ C(arm) {'*' if estimator == 'lin' else '+'} (x1 + x2 + x3)"
    fit = smf.ols(formula, centered).fit(cov_type=COV_TYPES[variance])
    parts = (units[start:end] for start, end in ((0, 3), (3, 700), (700, None)))
    shards = [monitor_of(config, part).snapshot(f"s{index}") for index, part in enumerate(parts)]
    for records in (results_of(config, units), Snapshot.merge(*shards).results(Config.from_dict(config))):
        found = effects(records)
        assert len(found) == arms - 1
        for arm, effect in found.items():
            term = f"C(arm)[T.{arm}]"
            assert [effect["estimate"], effect["std_error"]] == pytest.approx(
                [fit.params[term], fit.bse[term]], rel=1e-9
            )


@pytest.mark.parametrize("estimator", ["full", "pooled"])
def test_shared_slopes_match_the_formulas_of_the_papers_section_2(estimator):
    units = unequal_arms(3)
    arms = {name: arm_units[["y", *COVARIATES]].to_numpy() for name, arm_units in units.groupby("arm")}
    for arm, effect in effects(results_of(config_of(estimator=estimator), units)).items():
        pair = [arms[arm], arms["0"]]
        of_means = sum(np.cov(values.T) / len(values) for values in pair)
        moments = of_means if estimator == "pooled" else units[["y", *COVARIATES]].cov().to_numpy()
        weights = np.r_[1, -np.linalg.solve(moments[1:, 1:], moments[1:, 0])]
        expected = [
            (pair[0].mean(axis=0) - pair[1].mean(axis=0)) @ weights,
            np.sqrt(weights @ of_means @ weights),
        ]
        assert [effect["estimate"], effect["std_error"]] == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    "method",
    [{"estimator": name} for name in ESTIMATORS] + [{"estimator": "lin", "variance": "hc1"}],
    ids=str,
)
def test_shifting_values_or_rescaling_covariates_moves_no_effect(method):
    units, config = unequal_arms(3), config_of(**method)
    units.loc[::17, "x2"] = np.nan
    moved = units.assign(y=units["y"] + 1e6, x1=units["x1"] * 1e-7, x2=units["x2"] * 300 + 1e6)
    after = effects(results_of(config, moved[:400], moved[400:]))
    for arm, before in effects(results_of(config, units)).items():
        assert after[arm]["estimate"] == pytest.approx(before["estimate"], abs=1e-6 * before["std_error"])
        assert after[arm]["std_error"] == pytest.approx(before["std_error"], rel=1e-6)


@pytest.mark.parametrize(
    ("estimator", "covariates", "published"),
    [("ols", [], (-0.036, 0.158)), ("ols", ["gpa0"], (-0.083, 0.146)), ("lin", ["gpa0"], (-0.081, 0.146))],
)
def test_table_2_of_lin_2013(shared_data, estimator, covariates, published):
    students = pd.read_csv(shared_data / "alo_star_men.csv").rename(columns={"sfsp": "arm", "GPA_year1": "y"})
    effect = effects(results_of(config_of(covariates, estimator=estimator, variance="hc0"), students))["1"]
    assert (round(effect["estimate"], 3), round(effect["std_error"], 3)) == published


def test_a_hundred_covariates_with_constant_and_collinear_ones_match_statsmodels():
    random = np.random.default_rng(1)
    real = pd.DataFrame(random.normal(size=(5000, 97))).add_prefix("x")
    units = real.assign(constant=3.3, twin=real["x0"], mix=real["x1"] - 2 * real["x2"])
    covariates = list(units.columns)
    units = units.assign(y=real.sum(axis=1) + random.normal(size=5000), arm=random.integers(2, size=5000))
    fit = smf.ols(f"y ~ arm + {' + '.join(real.columns)}", units).fit()
    records = results_of(config_of(covariates, estimator="ols", variance="classical"), units)
    effect = effects(records)["1"]
    assert [effect["estimate"], effect["std_error"]] == pytest.approx(
        [fit.params["arm"], fit.bse["arm"]], rel=1e-9
    )
    assert "invalid with unequal arms" in one(records, "health")["warnings"][0]


def test_the_three_constructions_of_the_means_follow_the_papers_section_4():
    units = unequal_arms(2)
    sides = [arm_units for _, arm_units in units.groupby("arm")]
    slopes = [np.polyfit(side["x1"], side["y"], 1)[0] for side in sides]
    uncentered = np.array(
        [side["y"].mean() - b * side["x1"].mean() for side, b in zip(sides, slopes, strict=True)]
    )
    centered = uncentered + np.multiply(slopes, units["x1"].mean())
    fixed = centered - centered[0] + sides[0]["y"].mean()
    for means, expected in {"centered": centered, "control_fixed": fixed, "uncentered": uncentered}.items():
        record = one(results_of(config_of(["x1"], means=means), units), "comparison")
        assert [record["control_mean"], record["mean"]] == pytest.approx(expected, rel=1e-9)
        assert record["effect"]["estimate"] == pytest.approx(centered[1] - centered[0], rel=1e-9)
        assert (record["lift"] is None) == (means == "uncentered")
