"""What the benchmarks find: repeated measurements, their ratios, and the targets that they are held to."""

import operator
import statistics
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

from rich import box
from rich.console import Console
from rich.markup import escape
from rich.table import Table

RATE = "k rows/s"
RELATIONS = {"≥": operator.ge, "≤": operator.le, "<": operator.lt}

progress = Console(stderr=True, style="dim", highlight=False, markup=False, soft_wrap=True).print


class BenchmarkError(Exception):
    """A contestant failed, or gave a wrong answer, so its speed means nothing."""


@dataclass(frozen=True)
class Finding:
    """One line of the table. Its target is for `ratio` where there is one, and otherwise for the median."""

    name: str
    samples: list[float]
    unit: str
    target: tuple[str, float] | None = None
    ratio: float | None = None

    @property
    def median(self) -> float:
        return statistics.median(self.samples)

    @property
    def met(self) -> bool | None:
        if self.target is None:
            return None
        relation, bound = self.target
        return RELATIONS[relation](self.median if self.ratio is None else self.ratio, bound)


def ratio_of(numerators: list[float], denominators: list[float]) -> float:
    """The median of the rounds' ratios: a machine's speed drifts, but little within one round."""
    rounds = zip(numerators, denominators, strict=True)
    return statistics.median(numerator / denominator for numerator, denominator in rounds)


def steady_rate(contestant: str, marks: list[tuple[float, float]]) -> float:
    """Thousands of messages a second, from marks of (time, messages so far).

    The first fifth of the messages is left out, and with it every contestant's start-up.
    """
    steady = [(moment, messages) for moment, messages in marks if messages >= marks[-1][1] / 5]
    if len({messages for _, messages in steady}) < 2:
        raise BenchmarkError(f"{contestant} finished too soon to be timed; raise --rows")
    (start, before), (end, after) = steady[0], steady[-1]
    return (after - before) / (end - start) / 1000


def alternate(contestants: Mapping[str, Callable[[], object]], repeats: int) -> dict[str, list]:
    """Run each contestant once a round, in an order that reverses from one round to the next."""
    samples = {name: [] for name in contestants}
    order = list(contestants)
    for round_number in range(1, repeats + 1):
        for name in order:
            progress(f"  round {round_number} of {repeats}: {name}")
            samples[name].append(contestants[name]())
        order.reverse()
    return samples


def table_of(title: str, findings: Iterable[Finding]) -> Table:
    table = Table(title=escape(title), title_justify="left", title_style="bold", box=box.MARKDOWN)
    table.add_column("Work")
    for heading in ("Median", "Spread", "Ratio", "Target"):
        table.add_column(heading, justify="right", no_wrap=True)
    table.add_column("Met", no_wrap=True)
    for finding in findings:
        table.add_row(*_cells(finding))
    return table


def _cells(finding: Finding) -> tuple[str, ...]:
    spread = ratio = target = ""
    if len(finding.samples) > 1:
        spread = f"{_figure(min(finding.samples))}–{_figure(max(finding.samples))}"
    if finding.ratio is not None:
        ratio = f"{finding.ratio:.2f}×"
    if finding.target:
        relation, bound = finding.target
        target = f"{relation} {_figure(bound)}" + ("×" if ratio else f" {finding.unit}")
    met = {None: "", True: "[green]yes", False: "[bold red]NO"}[finding.met]
    return escape(finding.name), f"{_figure(finding.median)} {finding.unit}", spread, ratio, target, met


def _figure(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
