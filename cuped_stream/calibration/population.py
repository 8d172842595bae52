"""Each experiment's units, held in memory to be assigned again and again."""

import numpy as np

from cuped_stream.common.arrays import Floats, Ints
from cuped_stream.folding.aggregator import Aggregator
from cuped_stream.folding.exploding import explode
from cuped_stream.folding.grouped_rows import GroupedRows
from cuped_stream.folding.metrics import unit_columns, unit_histograms
from cuped_stream.folding.observations import screen_and_enrol
from cuped_stream.folding.unit_blocks import enrol_block
from cuped_stream.plan import ExperimentPlan
from cuped_stream.reading.batch import Batch
from cuped_stream.state.strata import Stratum, split_group
from cuped_stream.state.tally import Tally
from cuped_stream.stats.histograms import Histograms


class Population:
    """A uniform sample of at most `limit` units: those with the smallest random tickets."""

    def __init__(self, experiment: ExperimentPlan, limit: int, random: np.random.Generator) -> None:
        self.experiment = experiment
        self.seen = 0
        self._limit, self._random = limit, random
        self._tickets: list[Floats] = []
        self.strata: dict[Stratum, int] = {}
        """Each one's code."""
        self._codes: list[Ints] = []
        self._parts: dict[str, list[Floats]] = {name: [] for name in experiment.metrics}
        self._histograms: dict[str, list[Histograms]] = {}

    @property
    def size(self) -> int:
        return min(self.seen, self._limit)

    def add(self, batch: Batch, groups: GroupedRows) -> None:
        rows = groups.rows
        codes = [self.strata.setdefault(split_group(name)[1], len(self.strata)) for name in groups.names]
        self._codes.append(np.repeat(np.array(codes, np.intp), groups.sizes))
        self.seen += len(rows)
        self._tickets.append(self._random.random(len(rows)))
        for name, accumulator in self.experiment.metrics.items():
            self._parts[name].append(unit_columns(batch, accumulator.measure, rows))
            if accumulator.measure.metric.quantile:
                self._histograms.setdefault(name, []).append(
                    unit_histograms(batch, accumulator.measure, rows)
                )
        if sum(map(len, self._tickets)) > 2 * self._limit:
            self._thin()

    def columns(self) -> dict[str, Floats]:
        """For each metric its outcomes and covariates, one a row, with NaN for what is unusable."""
        self._thin()
        return {name: parts[0] for name, parts in self._parts.items()}

    def histograms(self, metric: str) -> Histograms:
        """The values of a quantile's units, in the order of `columns`."""
        self._thin()
        return self._histograms[metric][0]

    def stratum_codes(self) -> Ints:
        """In the order of `columns`."""
        self._thin()
        return self._codes[0]

    def _thin(self) -> None:
        tickets = np.concatenate(self._tickets)
        kept = np.argsort(tickets)[: self._limit]
        self._tickets, self._codes = [tickets[kept]], [np.concatenate(self._codes)[kept]]
        self._parts = {name: [np.hstack(parts).take(kept, axis=1)] for name, parts in self._parts.items()}
        self._histograms = {
            name: [Histograms.concatenate(parts).take(kept)] for name, parts in self._histograms.items()
        }


class Collector:
    """Gathers the units that an aggregator counts."""

    def __init__(self, aggregator: Aggregator, limit: int, random: np.random.Generator) -> None:
        self._aggregator, self._seen = aggregator, Tally()
        self._populations = [
            Population(experiment, limit, random) for experiment in aggregator.plan.experiments
        ]

    def observe(self, batch: Batch) -> None:
        if self._aggregator.ledger is None:
            batch = explode(self._aggregator.plan, batch)
            _, arms = screen_and_enrol(
                self._seen, self._aggregator.rules, batch, self._aggregator.plan.experiment_of_accumulator
            )
            for index, groups in arms.by_owner.items():
                self._populations[index].add(batch, arms.select(list(groups)))

    def finish(self) -> list[Population]:
        for block in self._aggregator.ledger.all_blocks() if self._aggregator.ledger else ():
            if len(rows := np.flatnonzero(block.arms.codes >= 0)):
                groups = enrol_block(self._seen, self._aggregator.plan, block, rows)
                self._populations[block.experiment].add(block.batch, groups)
        return [population for population in self._populations if population.size]
