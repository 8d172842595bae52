"""Folds batches of either kind into one tally, in one process."""

from cuped_stream.monitor.events import extract_facts
from cuped_stream.monitor.observations import fold_observations
from cuped_stream.monitor.refolding import Refolder
from cuped_stream.monitor.screening import Intake, Rules
from cuped_stream.monitor.tally import Tally
from cuped_stream.plan import Plan
from cuped_stream.reading.batch import Batch
from cuped_stream.units.ledger import Ledger
from cuped_stream.units.streams import Streams


class Folder:
    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.rules = Rules(plan, since=None)
        self.ledger = Ledger(Streams(plan)) if plan.is_events else None
        self._refolder = Refolder(self.ledger) if self.ledger else None
        self._tally = Tally()

    def fold(self, batch: Batch) -> Intake:
        everything = self.plan.experiment_of_piece
        if self.ledger is None:
            return fold_observations(self._tally, self.rules, batch, everything)
        streams = self.ledger.streams
        extraction = extract_facts(
            self._tally, self.rules, streams, batch, everything, range(len(streams.all))
        )
        self.ledger.add(extraction.shipment)
        return extraction.intake

    def tally(self) -> Tally:
        """A copy of all that has been folded."""
        return Tally.sum([self._tally, *([self._refolder.tally()] if self._refolder else [])])
