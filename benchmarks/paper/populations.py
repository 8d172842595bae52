"""Fixed populations with both potential outcomes, and experiments drawn from them."""

from dataclasses import dataclass

import numpy as np

from cuped_stream.stats.cells import Cells
from cuped_stream.stats.estimators import Method, estimate
from cuped_stream.stats.inference import Design, Inference, infer


@dataclass(frozen=True)
class Population:
    x: np.ndarray
    y: np.ndarray
    """A row for the control and a row for the treatment. Further arms are like the control."""

    def draw(self, sizes, runs, random, order=2) -> Cells:
        """Completely randomized experiments with arms of these sizes, as cells of shape (runs, arms)."""
        starts = np.cumsum([0, *sizes[:-1]])
        is_treated = np.repeat(np.arange(len(sizes)) == 1, sizes).astype(int)
        cells = Cells.empty((runs, len(sizes)), 1, 1, order)
        for run in range(runs):
            units = random.choice(len(self.x), sum(sizes), replace=False)
            cells[run] = Cells.fold(np.array([self.y[is_treated, units], self.x[units]]), starts, 1, order)
        return cells


def population(size, residual_variances, of_difference, slope_gap_squared, random, slope=1.0) -> Population:
    """y(k) = 5 + θ_k x + e(k), with var(x) = 1, no average effect, and the moments exactly as given."""
    noise = random.normal(size=(size, 3))
    x, *basis = np.linalg.qr(noise - noise.mean(axis=0))[0].T * np.sqrt(size - 1)
    control, treated = residual_variances
    shared = (control + treated - of_difference) / 2
    residuals = np.linalg.cholesky([[control, shared], [shared, treated]]) @ basis
    return Population(x, 5 + np.outer([slope, slope + np.sqrt(slope_gap_squared)], x) + residuals)


def with_effect(cells: Cells, effect: float) -> Cells:
    """The same draws, had the treatment added a constant."""
    mean = cells.mean.copy()
    mean[:, 1, 0] += effect
    return Cells(cells.outcomes, cells.count, mean, cells.comoments)


def inferred(cells: Cells, method: Method, sampling_fraction: float) -> Inference:
    return infer(estimate(cells, method, sampling_fraction), Design(min_units=2))


def rejections(cells: Cells, method: Method, sampling_fraction: float) -> float:
    """The percentage of runs in which the treatment's fixed-horizon interval excludes zero."""
    effect = inferred(cells, method, sampling_fraction).effect
    return 100 * np.mean((effect.low[:, 0] > 0) | (effect.high[:, 0] < 0))
