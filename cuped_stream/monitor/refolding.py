"""A ledger's units as a tally. A block that changed is folded anew; nothing is ever subtracted."""

import numpy as np

from cuped_stream.monitor.groups import Groups
from cuped_stream.monitor.measuring import fold_metrics
from cuped_stream.monitor.observations import note_enrolment
from cuped_stream.monitor.tally import Count, Tally
from cuped_stream.units.histories import SEVERAL_ARMS
from cuped_stream.units.ledger import Ledger, UnitBlock


class Refolder:
    def __init__(self, ledger: Ledger, since: int | None = None) -> None:
        """Units first exposed before `since` are left to another shard."""
        self.ledger = ledger
        self._since = since
        self._plan = ledger.streams.plan
        self._blocks: dict[tuple[int, int], Tally] = {}

    def tally(self) -> Tally:
        for block in self.ledger.changed_blocks():
            self._blocks[block.experiment, block.number] = self._fold(block)
        total = Tally.sum(self._blocks.values())
        for layout, experiment in zip(self.ledger.streams.layouts, self._plan.experiments, strict=True):
            if refused := self.ledger.refused_arms[layout.arm]:
                total.counts[experiment.census, Count.REJECTED]["too_many_arms"] += refused
        return total

    def _fold(self, block: UnitBlock) -> Tally:
        tally, experiment = Tally(), self._plan.experiments[block.experiment]
        ours = (
            np.full(block.batch.size, True) if self._since is None else block.first_exposures >= self._since
        )
        rows = np.flatnonzero(ours & (block.arms.codes >= 0))
        if several := int((ours & (block.arms.codes == SEVERAL_ARMS)).sum()):
            tally.counts[experiment.census, Count.MULTIPLE_EXPOSURES][""] = several
        if len(rows):
            arms = Groups.of(rows, np.full(len(rows), block.experiment), block.arms.take(rows))
            tally.counts[experiment.census, Count.UNITS].update({arm: size for _, arm, size in arms})
            note_enrolment(tally, self._plan, arms, block.first_exposures, experiment.piece_ids)
            fold_metrics(tally, self._plan, block.batch, arms, experiment.piece_ids)
        return tally
