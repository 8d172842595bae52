"""Taking expired facts, and those of forgotten units, out of a ledger's runs, one run at a time."""

from collections.abc import Mapping
from weakref import WeakSet

import numpy as np

from cuped_stream.common.arrays import Bools
from cuped_stream.ledger.facts import LINK_PREFIX, Facts, concern, is_among
from cuped_stream.ledger.ledger import Ledger
from cuped_stream.ledger.runs import Run
from cuped_stream.ledger.stream_ids import without_origin
from cuped_stream.reading.columns.times import EARLIEST


class Purge:
    """Removes the facts that one set of cutoffs and forgotten units rules out.

    Rows stay as they are, since no live one uses these facts.
    """

    def __init__(self, ledger: Ledger, cutoffs: Mapping[str, int]) -> None:
        self.cutoffs = cutoffs
        self._ledger = ledger
        self._clean = WeakSet[Run]()

    @property
    def is_due(self) -> bool:
        has_work = bool(self.cutoffs) or len(self._ledger.forgotten) > 0
        return has_work and any(run not in self._clean for run in self._ledger.fact_store.runs)

    def step(self) -> bool:
        """Purge the next run that needs it. Returns whether there was one."""
        ledger = self._ledger
        stream_ids = [kept.id for kept in ledger.catalog.kept]
        cutoffs = np.array(
            [self.cutoffs.get(without_origin(stream_id), EARLIEST) for stream_id in stream_ids]
        )

        def is_unwanted(facts: Facts) -> Bools:
            return (facts.time < cutoffs.take(facts.stream)) | concern(facts, stream_ids, ledger.forgotten)

        def has_unwanted(run: Run) -> bool:
            """Only links need a scan: the run knows its spans, and is sorted by unit."""
            if any(first < cutoffs[stream] for stream, (first, _) in run.spans.items()):
                return True
            has_links = any(stream_ids[stream].startswith(LINK_PREFIX) for stream in run.spans)
            if has_links and len(ledger.forgotten):
                return bool(is_unwanted(run.facts).any())
            return bool(is_among(ledger.forgotten, run.facts.unit).any())

        for run in ledger.fact_store.runs:
            if run in self._clean:
                continue
            run.verify()
            if has_unwanted(run):
                if ledger.streams.plan.input.alias:
                    ledger.aliases.note(run.facts[is_unwanted(run.facts)], ledger.catalog, have_expired=True)
                ledger.fact_store.remove(run, is_unwanted)
                return True
            self._clean.add(run)
        return False
