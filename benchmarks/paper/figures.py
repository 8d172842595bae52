"""What the paper's two figures claim, on populations of our own."""

import matplotlib.pyplot as plt
import numpy as np

from benchmarks.paper.populations import inferred, population, with_effect
from cuped_stream.stats.estimators import Method

SLOPE_GAPS = (0.05, 0.25, 0.5, 1, 2)
COLOURS = ("#0072b2", "#d55e00")


def constructions(units, runs, random) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """The treated mean and the lift of each run, under both constructions of the means."""
    people = population(units, (1, 1), 0.5, 0.25, random, slope=3)
    cells = with_effect(people.draw([units // 2] * 2, runs, random), 2.5)
    found = {means: inferred(cells, Method(means=means), 1) for means in ("centered", "control_fixed")}
    return {
        means: (inference.contrast.mean[:, 0], inference.lift.estimate[:, 0])
        for means, inference in found.items()
    }


def variance_removed(units, runs, random) -> dict[str, list[float]]:
    """For five three-arm experiments, from the spread of the estimates over re-randomizations."""
    removed = {"all": [], "pair": []}
    for gap in SLOPE_GAPS:
        cells = population(units, (1, 1), 0.5, gap**2, random).draw(
            [units // 4] * 2 + [units // 2], runs, random
        )
        plain = inferred(cells, Method("unadjusted"), 1).effect.estimate[:, 0].var()
        for center, shares in removed.items():
            shares.append(1 - inferred(cells, Method(center=center), 1).effect.estimate[:, 0].var() / plain)
    return removed


def plot(path, by_means, removed) -> None:
    plt.switch_backend("agg")
    figure, (*histograms, bars) = plt.subplots(1, 3, figsize=(11, 3.2), layout="constrained")
    for index, (axes, title) in enumerate(zip(histograms, ("Treated mean", "Lift"), strict=True)):
        bins = np.histogram_bin_edges(by_means["control_fixed"][index], 50)
        for (means, values), colour, style in zip(by_means.items(), COLOURS, ("-", "--"), strict=True):
            axes.hist(
                values[index], bins, histtype="step", color=colour, linestyle=style, label=means, lw=1.5
            )
        axes.set(title=f"{title}, over re-randomizations", yticks=[])
    for (center, shares), colour, shift, hatch in zip(
        removed.items(), COLOURS, (-0.2, 0.2), ("", "//"), strict=True
    ):
        places = np.arange(len(shares)) + shift
        bars.bar(places, 100 * np.array(shares), 0.4, color=colour, label=center, hatch=hatch)
    bars.set(title="Variance removed (%), by center", xlabel="Difference between the arms' slopes")
    bars.set_xticks(range(len(SLOPE_GAPS)), SLOPE_GAPS)
    for axes in figure.axes:
        axes.legend(frameon=False, fontsize=9, loc="upper left")
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=100)
