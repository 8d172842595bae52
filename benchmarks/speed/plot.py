"""The peers' rates as a bar chart."""

from pathlib import Path

import matplotlib.pyplot as plt

from benchmarks.speed.findings import Finding


def plot_peers(findings: list[Finding], path: Path) -> None:
    """The first finding is ours."""
    plt.switch_backend("agg")
    figure, axes = plt.subplots(figsize=(8, 2.6), layout="constrained")
    for finding in sorted(findings, key=lambda finding: finding.median):
        spread = [[finding.median - min(finding.samples)], [max(finding.samples) - finding.median]]
        colour = "#0072b2" if finding is findings[0] else "#a9b1bd"
        bar = axes.barh(finding.name, finding.median, color=colour, xerr=spread)
        axes.bar_label(bar, fmt="{:,.0f}", padding=4)
    axes.set_xlabel("Thousands of rows a second on one core: median and range")
    axes.spines[["top", "right"]].set_visible(False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)
