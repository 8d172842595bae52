"""Folding in one process, as files, the demo, the Python API and Spark do."""

from cuped_stream.folding.events import extract_facts
from cuped_stream.folding.observations import fold_observations
from cuped_stream.folding.screening import FoldResult, Rules
from cuped_stream.folding.units import UnitAggregator
from cuped_stream.ledger.ledger import Ledger
from cuped_stream.ledger.streams import Streams
from cuped_stream.plan import Plan
from cuped_stream.reading.batch import Batch
from cuped_stream.state.tally import Tally
from cuped_stream.state.watermark import Watermark


class Aggregator:
    """Folds batches of rows or of raw events into one tally."""

    def __init__(self, plan: Plan) -> None:
        plan.config._require_experiments()
        self.plan = plan
        self.rules = Rules(plan, since=None)
        self.ledger = Ledger(Streams(plan)) if plan.is_events else None
        self._unit_aggregator = UnitAggregator(self.ledger) if self.ledger else None
        self._tally = Tally()
        self.watermark = Watermark()

    def fold(self, batch: Batch) -> FoldResult:
        everything = self.plan.experiment_of_accumulator
        if self.ledger is None:
            return fold_observations(self._tally, self.rules, batch, everything)
        streams = self.ledger.streams
        extraction = extract_facts(
            self._tally, self.rules, streams, batch, everything, range(len(streams.all))
        )
        self.ledger.add(extraction.fact_batch)
        self.watermark = self.watermark.after(extraction.times)
        return extraction.result

    def tally(self) -> Tally:
        """A copy of all that has been folded."""
        if self._unit_aggregator is None:
            return Tally.sum([self._tally])
        return Tally.sum([self._tally, self._unit_aggregator.tally(self.watermark.time)])
