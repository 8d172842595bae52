"""Tables 1 to 3. The paper's data is private; these populations were fitted to its first rows."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from benchmarks.paper.populations import inferred, population, rejections, with_effect
from cuped_stream.stats.estimators import Method

ERROR_POINTS, POWER_POINTS, GAIN_POINTS = 1.5, 3, 0.3

# The paper's figures, in percent.
TABLE_1 = {0.25: (4.20, 2.30), 0.50: (3.94, 3.93), 0.75: (4.64, 6.82)}
TABLE_2 = {
    (0.25, 0.25, 0.50): (18.46, 4.64, 4.18, 36.26, 68.37),
    (0.33, 0.33, 0.33): (13.72, 4.41, 3.81, 53.32, 80.40),
    (0.40, 0.40, 0.20): (9.48, 4.19, 3.59, 70.56, 87.11),
}
TABLE_3 = {
    0.5: (95.46, 95.45, 94.82, 95.45, 83.39, 83.46, 83.46),
    0.25: (95.22, 95.22, 94.62, 95.22, 82.81, 82.96, 82.96),
    0.125: (95.02, 95.03, 94.33, 95.03, 83.04, 83.14, 83.14),
}


class Cell(NamedTuple):
    row: str
    column: str
    ours: float
    paper: float
    tolerance: float

    @property
    def agrees(self) -> bool:
        return abs(self.ours - self.paper) <= self.tolerance


def table_1(units, runs, random) -> Iterator[Cell]:
    """Type I error of the sandwich and the classical variance"""
    people = population(units, (1.32, 0.82), 0.34, 0, random)
    for share, figures in TABLE_1.items():
        cells = people.draw([units - round(share * units), round(share * units)], runs, random, order=4)
        for variance, paper in zip(("hc0", "classical"), figures, strict=True):
            ours = rejections(cells, Method("lin", variance=variance), 1)
            yield Cell(f"treated {share:.0%}", f"error, {variance}", ours, paper, ERROR_POINTS)


def table_2(units, runs, random) -> Iterator[Cell]:
    """Three arms, centered on the compared pair or on all"""
    people = population(units, (1, 1), 0.58, 10, random)
    pair, every = Method(center="pair"), Method(center="all")
    for shares, figures in TABLE_2.items():
        cells = people.draw([int(share / sum(shares) * units + 1e-6) for share in shares], runs, random)
        moved = with_effect(cells, np.sqrt(46.9 / units))
        ours = {
            "error, pair uncorrected": _rejections_uncorrected(cells),
            "error, pair corrected": rejections(cells, pair, 1),
            "error, all": rejections(cells, every, 1),
            "power, pair corrected": rejections(moved, pair, 1),
            "power, all": rejections(moved, every, 1),
        }
        yield from _cells("/".join(f"{share:.2f}" for share in shares), ours, figures)


def table_3(units, runs, random) -> Iterator[Cell]:
    """Two-stage sampling"""
    for fraction, figures in TABLE_3.items():
        people = population(round(units / fraction), (1, 1), 0.106, 0.233, random)
        cells = people.draw([units // 2] * 2, runs, random)
        moved = with_effect(cells, np.sqrt(35.8 / units))
        ours = {
            "coverage, full": 100 - rejections(cells, Method("full"), 0),
            "coverage, pooled": 100 - rejections(cells, Method("pooled"), 0),
            "coverage, split uncorrected": 100 - rejections(cells, Method(), 1),
            "coverage, split corrected": 100 - rejections(cells, Method(), 0),
            "power, full": rejections(moved, Method("full"), 0),
            "power, pooled": rejections(moved, Method("pooled"), 0),
            "power, split corrected": rejections(moved, Method(), 0),
        }
        yield from _cells(f"p = {fraction}", ours, figures)
        gain = ours["power, split corrected"] - ours["power, full"]
        papers = dict(zip(ours, figures, strict=True))
        papers_gain = papers["power, split corrected"] - papers["power, full"]
        yield Cell(f"p = {fraction}", "gain in power, split over full", gain, papers_gain, GAIN_POINTS)


def _rejections_uncorrected(cells) -> float:
    """The product never drops the multi-arm term, so this takes the residual term from its records."""
    contrast = inferred(cells, Method(center="pair"), 1).contrast
    reach = special.stdtrit(contrast.degrees_of_freedom, 0.975) * np.sqrt(contrast.residual)
    return 100 * np.mean((np.abs(contrast.effect) > reach)[:, 0])


def _cells(row, ours, figures) -> Iterator[Cell]:
    for (column, value), paper in zip(ours.items(), figures, strict=True):
        yield Cell(row, column, value, paper, POWER_POINTS if column.startswith("power") else ERROR_POINTS)
