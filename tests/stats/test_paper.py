"""A quick cut of `make paper`, and the paper's theorems. Expected values are its figures and formulas."""

import numpy as np
import pytest

from benchmarks.paper import figures, tables
from benchmarks.paper.populations import inferred, population, rejections
from cuped_stream.stats.estimators import Method

RUNS = 3000
# Three Monte Carlo errors of a rate of 5%, in points.
SLACK = 300 * np.sqrt(0.05 * 0.95 / RUNS)


@pytest.fixture
def random():
    return np.random.default_rng(2026)


@pytest.mark.parametrize("table", [tables.table_1, tables.table_2, tables.table_3])
def test_the_tables_agree_with_the_paper(table, random):
    cells = list(table(2000, RUNS, random))
    assert len(cells) >= 6
    assert [cell for cell in cells if not cell.agrees] == []


def test_the_multi_arm_correction_restores_coverage(random):
    cells = population(1200, (1, 1), 0.58, 10, random).draw([300, 300, 600], RUNS, random)
    assert tables._rejections_uncorrected(cells) > 15
    assert rejections(cells, Method(center="pair"), 1) < 5 + SLACK


@pytest.mark.parametrize("estimator", ["split", "lin"])
def test_the_two_stage_correction_restores_coverage(estimator, random):
    cells = population(4000, (1, 1), 0.1, 6, random).draw([250, 250], RUNS, random)
    assert rejections(cells, Method(estimator), sampling_fraction=1) > 15
    assert rejections(cells, Method(estimator), sampling_fraction=1 / 8) < 5 + SLACK
    assert rejections(cells, Method(estimator), sampling_fraction=0) < 5 + SLACK


def test_the_sandwich_holds_where_the_classical_variance_fails(random):
    cells = population(1000, (1, 6), 4, 0, random).draw([850, 150], RUNS, random, order=4)
    assert rejections(cells, Method("lin", variance="classical"), 1) > 15
    assert rejections(cells, Method("lin", variance="hc0"), 1) < 5 + SLACK


def test_theorems_7_1_and_7_2_on_equivalence_and_order(random):
    size, treated, fraction, slopes, of_difference = 2000, 0.2, 0.25, np.array([1, 3]), 0.5
    people = population(round(size / fraction), (1, 1), of_difference, 4, random)
    cells = people.draw([1600, 400], RUNS, random)
    found = {
        name: inferred(cells, Method(name), 0).effect for name in ("full", "pooled", "split", "ols", "lin")
    }
    scaled = {name: size * effects.estimate.var() for name, effects in found.items()}

    shares = np.array([1 - treated, treated])
    full, pooled = shares @ slopes, shares[::-1] @ slopes
    plain, of_effects = ((1 + slopes**2) / shares).sum(), of_difference + 4
    estimated_full = plain + (full**2 - 2 * full * pooled) / shares.prod()
    estimated_best = plain - pooled**2 / shares.prod()
    for names, estimated in ((("full", "ols"), estimated_full), (("pooled", "split", "lin"), estimated_best)):
        for name in names:
            assert scaled[name] == pytest.approx(estimated - fraction * of_effects, rel=0.08)
            assert size * (found[name].std_error ** 2).mean() == pytest.approx(estimated, rel=0.02)
            assert np.corrcoef(found[name].estimate.T, found[names[0]].estimate.T)[0, 1] > 0.995
    assert scaled["split"] < scaled["full"]


def test_theorem_6_1_on_the_cost_of_the_pair_center(random):
    cells = population(1200, (1, 1), 0.5, 4, random).draw([300, 300, 600], RUNS, random)
    every, pair = (
        inferred(cells, Method(center=center), 1).effect.estimate[:, 0] for center in ("all", "pair")
    )
    assert 1200 * every.var() == pytest.approx(4 + 4 - 0.5, rel=0.08)
    assert 1200 * (pair.var() - every.var()) == pytest.approx(0.5 / (1 - 0.5) * 4, rel=0.15)


def test_theorem_4_1_on_the_cost_of_fixing_the_control(random):
    (mean, lift), (fixed_mean, fixed_lift) = figures.constructions(1000, RUNS, random).values()
    control, treated, slope = 5, 7.5, 3
    assert 1000 * (fixed_mean.var() - mean.var()) == pytest.approx(slope**2, rel=0.1)
    of_lift = (treated / control) ** 2 * (1 / treated - 1 / control) ** 2 * slope**2
    assert 1000 * (fixed_lift.var() - lift.var()) == pytest.approx(of_lift, rel=0.25)
