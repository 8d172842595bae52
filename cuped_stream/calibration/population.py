"""Each experiment's units, held in memory to be assigned again and again."""

from collections.abc import Iterator

import numpy as np

from cuped_stream.common.arrays import Floats, Ints
from cuped_stream.common.grouped_rows import GroupedRows
from cuped_stream.folding.aggregator import Aggregator
from cuped_stream.folding.exploding import explode
from cuped_stream.folding.observations import screen_and_enrol
from cuped_stream.folding.unit_blocks import enrol_block
from cuped_stream.kinds import kind_of
from cuped_stream.kinds.trials import Assignment, Outcomes, Trials
from cuped_stream.kinds.unit_values import UnitValues
from cuped_stream.plan import ExperimentPlan
from cuped_stream.reading.batch import Batch
from cuped_stream.state.keys import Group, Stratum
from cuped_stream.state.tally import Tally


class Population:
    """A uniform sample of at most `limit` units: those with the smallest random tickets."""

    def __init__(self, experiment: ExperimentPlan, limit: int, random: np.random.Generator) -> None:
        self.experiment = experiment
        self.seen = 0
        self.strata: dict[Stratum, int] = {}
        """Each stratum's code."""
        self._limit = limit
        self._random = random
        # Each of these lists has a part for each batch, until `thin` joins them.
        self._tickets: list[Floats] = []
        self._stratum_codes: list[Ints] = []
        self._values: dict[str, list[UnitValues]] = {name: [] for name in experiment.metrics}

    @property
    def size(self) -> int:
        return min(self.seen, self._limit)

    def add(self, batch: Batch, groups: GroupedRows[Group]) -> None:
        codes = [self.strata.setdefault(group.stratum, len(self.strata)) for group in groups.names]
        self._stratum_codes.append(np.repeat(np.array(codes, np.intp), groups.sizes))
        self.seen += len(groups.rows)
        self._tickets.append(self._random.random(len(groups.rows)))
        for name, accumulator in self.experiment.metrics.items():
            measure = accumulator.measure
            self._values[name].append(kind_of(measure.metric).unit_values(batch, measure, groups.rows))
        if sum(map(len, self._tickets)) > 2 * self._limit:
            self.thin()

    def thin(self) -> None:
        """Keep the units with the smallest tickets, in one part."""
        tickets = np.concatenate(self._tickets)
        kept = np.argsort(tickets)[: self._limit]
        self._tickets = [tickets[kept]]
        self._stratum_codes = [np.concatenate(self._stratum_codes)[kept]]
        self._values = {
            name: [UnitValues.concatenate(parts).take(kept)] for name, parts in self._values.items()
        }

    def stratum_codes(self) -> Ints:
        """Each unit's stratum, once the sample has been thinned."""
        (codes,) = self._stratum_codes
        return codes

    def run_trials(self, metric: str, assignment: Assignment, runs: int, seed: int) -> Iterator[Outcomes]:
        """A/A runs on the units that have this metric's outcomes, once the sample has been thinned."""
        measure = self.experiment.metrics[metric].measure
        (values,) = self._values[metric]
        usable = np.flatnonzero(~np.isnan(values.columns[: len(measure.outcomes)]).any(axis=0))
        trials = Trials(self.experiment, assignment._replace(strata=assignment.strata[usable]), runs, seed)
        return kind_of(measure.metric).run_trials(measure, values.take(usable), trials)


class Collector:
    """Gathers the units that an aggregator counts."""

    def __init__(self, aggregator: Aggregator, limit: int, random: np.random.Generator) -> None:
        self._aggregator = aggregator
        self._plan = aggregator.plan
        self._counts = Tally()  # enrolling again must not count into the aggregator's own tally
        self._populations = [Population(experiment, limit, random) for experiment in self._plan.experiments]

    def observe(self, batch: Batch) -> None:
        """Take the units of a batch of rows. With raw events there are none until `finish`."""
        if self._aggregator.ledger is not None:
            return
        batch, everything = explode(self._plan, batch), self._plan.experiment_of_accumulator
        _, groups = screen_and_enrol(self._counts, self._aggregator.rules, batch, everything)
        for experiment, runs in groups.by_owner.items():
            self._populations[experiment].add(batch, groups.select(list(runs)))

    def finish(self) -> list[Population]:
        """The thinned sample of each experiment that has units."""
        if self._aggregator.ledger is not None:
            for block in self._aggregator.ledger.all_blocks():
                if len(rows := np.flatnonzero(block.arms.codes >= 0)):
                    groups = enrol_block(self._counts, self._plan, block, rows)
                    self._populations[block.experiment].add(block.batch, groups)
        populations = [population for population in self._populations if population.size]
        for population in populations:
            population.thin()
        return populations
