"""The peers' rates as a bar chart."""

from pathlib import Path

import matplotlib.pyplot as plt

from benchmarks.speed.findings import Finding


def plot_peers(findings: list[Finding], path: Path) -> None:
    """The first finding is ours."""
    plt.switch_backend("agg")
    figure, axes = plt.subplots(figsize=(8, 2.6), layout="constrained")
    for own in sorted(findings, key=lambda finding: finding.median):
        spread = [[own.median - min(own.samples)], [max(own.samples) - own.median]]
        colour = "#0072b2" if own is findings[0] else "#a9b1bd"
        axes.bar_label(axes.barh(own.name, own.median, color=colour, xerr=spread), fmt="{:,.0f}", padding=4)
    axes.set_xlabel("Thousands of rows a second on one core: median and range")
    axes.spines[["top", "right"]].set_visible(False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)
