"""A ledger's units as a tally. A block that changed is folded anew; nothing is ever subtracted."""

from weakref import WeakKeyDictionary

from cuped_stream.folding.unit_blocks import closed_counts, fold_block
from cuped_stream.ledger.ledger import Ledger
from cuped_stream.ledger.unit_table import UnitTable
from cuped_stream.state.tally import Count, Tally


class UnitAggregator:
    """Keeps a tally of a ledger's units, by folding again the blocks of units that changed."""

    def __init__(self, ledger: Ledger, since: int | None = None) -> None:
        """Units first exposed before `since` are left to another shard."""
        self.ledger = ledger
        self._since = since
        self._watermark: int | None = None
        self._blocks: WeakKeyDictionary[UnitTable, dict[int, Tally]] = WeakKeyDictionary()
        """A table's tallies go when the ledger drops it."""

    def tally(self, watermark: int | None = None) -> Tally:
        """`watermark` is the event time up to which all input has been read, if that is known."""
        streams, tables = self.ledger.streams, list(self.ledger.tables.values())
        if watermark != self._watermark:
            # A block in which a unit's window has closed since has changed too.
            for block in self.ledger.all_blocks():
                if closed_counts(streams, block, watermark) != closed_counts(streams, block, self._watermark):
                    tables[block.experiment].changed.add(block.number)
        self._watermark = watermark
        for block in self.ledger.changed_blocks():
            blocks = self._blocks.setdefault(tables[block.experiment], {})
            blocks[block.number] = fold_block(streams, block, self._since, watermark)
        aliases = self.ledger.aliases
        total = Tally.sum(tally for table in tables for tally in self._blocks.get(table, {}).values())
        for layout, experiment in zip(streams.layouts, streams.plan.experiments, strict=True):
            if refused := self.ledger.catalog.refused_arms(streams.all[layout.arm]):
                total.counts[experiment.counts_id, Count.REJECTED]["too_many_arms"] += refused
            for kind, count in ((Count.UNLINKED, aliases.unlinked_events), (Count.CROWDED, aliases.crowded)):
                if count:
                    total.counts[experiment.counts_id, kind][""] = count
        return total
