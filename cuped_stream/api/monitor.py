"""The public monitor."""

from dataclasses import replace
from typing import Any

from cuped_stream.api.snapshot import Snapshot
from cuped_stream.config import Config
from cuped_stream.folding.aggregator import Aggregator
from cuped_stream.plan import Plan
from cuped_stream.reading.tables import batches_of
from cuped_stream.records import Record
from cuped_stream.results.reporting import Records, report


class Monitor:
    """Folds rows as they come, and gives the results so far. Use it from one thread at a time."""

    def __init__(self, config: Config) -> None:
        self._aggregator = Aggregator(Plan(config))
        self._records: Records = {}

    def update(self, rows: Any, *, source: str | None = None) -> None:
        """Fold a pandas, Polars or Arrow table, a dict of arrays or a list of dicts.

        `source` names the config's source that they are from. Without it, [input] reads them.
        A bad row raises nothing: it is counted in the health record.
        """
        for batch in batches_of(rows, self._aggregator.plan.for_source(source).fields.paths):
            self._aggregator.fold(replace(batch, source=source))

    def results(self) -> list[Record]:
        """Each experiment's comparisons, health and alerts. Alerts keep their state from call to call."""
        self._records = report(self._aggregator.plan, self._aggregator.tally(), self._records)
        return list(self._records.values())

    def snapshot(self, shard: str, *, revision: int | None = None) -> Snapshot:
        """All that has been folded, as one shard. Of two with one name, the higher revision wins a merge."""
        return Snapshot._of(self._aggregator.plan, self._aggregator.tally(), shard, revision)
