"""Each experiment's units, held in memory to be assigned again and again."""

import numpy as np

from cuped_stream.arrays import Floats, Ints
from cuped_stream.monitor.folder import Folder
from cuped_stream.monitor.measuring import unit_columns
from cuped_stream.monitor.observations import enrol
from cuped_stream.monitor.tally import Tally
from cuped_stream.plan import ExperimentPlan
from cuped_stream.reading.batch import Batch


class Population:
    """A uniform sample of at most `limit` units: those with the smallest random tickets."""

    def __init__(self, experiment: ExperimentPlan, limit: int, random: np.random.Generator) -> None:
        self.experiment = experiment
        self.seen = 0
        self._limit, self._random = limit, random
        self._tickets: list[Floats] = []
        self._parts: dict[str, list[Floats]] = {name: [] for name in experiment.metrics}

    @property
    def size(self) -> int:
        return min(self.seen, self._limit)

    def add(self, batch: Batch, rows: Ints) -> None:
        self.seen += len(rows)
        self._tickets.append(self._random.random(len(rows)))
        for name, piece in self.experiment.metrics.items():
            self._parts[name].append(unit_columns(batch, piece.measure, rows))
        if sum(map(len, self._tickets)) > 2 * self._limit:
            self._thin()

    def columns(self) -> dict[str, Floats]:
        """For each metric its outcomes and covariates, one a row, with NaN for what is unusable."""
        self._thin()
        return {name: parts[0] for name, parts in self._parts.items()}

    def _thin(self) -> None:
        tickets = np.concatenate(self._tickets)
        kept = np.argsort(tickets)[: self._limit]
        self._tickets = [tickets[kept]]
        self._parts = {name: [np.hstack(parts).take(kept, axis=1)] for name, parts in self._parts.items()}


class Collector:
    """Gathers the units that a folder counts."""

    def __init__(self, folder: Folder, limit: int, random: np.random.Generator) -> None:
        self._folder, self._seen = folder, Tally()
        self._populations = [Population(experiment, limit, random) for experiment in folder.plan.experiments]

    def note(self, batch: Batch) -> None:
        if self._folder.ledger is None:
            _, arms = enrol(self._seen, self._folder.rules, batch, self._folder.plan.experiment_of_piece)
            for index, groups in arms.by_owner.items():
                self._populations[index].add(batch, arms.select(list(groups)).rows)

    def finish(self) -> list[Population]:
        for block in self._folder.ledger.all_blocks() if self._folder.ledger else ():
            self._populations[block.experiment].add(block.batch, np.flatnonzero(block.arms.codes >= 0))
        return [population for population in self._populations if population.size]
