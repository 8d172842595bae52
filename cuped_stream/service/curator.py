"""The publisher's other job: storing the decisions about which experiments and events there are."""

import logging
import secrets

from msgspec.structs import replace

from cuped_stream.common.clock import length_of
from cuped_stream.ledger.streams import COPY_MARGIN
from cuped_stream.results.reporting import Records
from cuped_stream.service.coordination.changelog import Name
from cuped_stream.service.coordination.control_records import pack_control_record
from cuped_stream.service.coordination.lifecycle_records import pack_final, retention_name
from cuped_stream.service.coordination.shared_state import SharedState
from cuped_stream.service.kafka.sender import Sender
from cuped_stream.service.lifecycle.discovering import Discoverer
from cuped_stream.service.lifecycle.finalizing import Finalizer
from cuped_stream.service.lifecycle.retention import Retainer
from cuped_stream.service.review import Review
from cuped_stream.service.scope import Scope

log = logging.getLogger(__name__)


class Curator:
    """Writes to the shards topic. Nothing acts on a decision before it has been read back from there."""

    def __init__(self, scope: Scope, store: SharedState, sender: Sender, *, is_capped: bool) -> None:
        self.discoverer, self._finalizer = Discoverer(scope.roster), Finalizer(scope)
        keep = scope.plan.config.kafka.keep
        # A shuffle topic with a limited retention has no room for the margin.
        margin = COPY_MARGIN if scope.plan.input.event_id and not is_capped else 0
        self._retainer = Retainer(scope, length_of(keep), margin) if keep and scope.ledgers else None
        self._scope, self._store, self._sender = scope, store, sender
        self.is_busy = False
        """Whether a decision has just been made, or is about to be."""

    def decide(self, review: Review, records: Records) -> None:
        self.is_busy = False
        for name, discovered in self.discoverer.changes(review):
            self._write(("discovered", name), pack_control_record(discovered))
        for experiment, final in self._finalizer.finals(review, records):
            name, generation = experiment.name, self._scope.generation_of(experiment.name)
            self._write(
                ("final", name, experiment.counts_id, generation, secrets.token_hex(6)), pack_final(final)
            )
            log.info("Experiment %r is final.", name)
        self.is_busy |= bool(self._finalizer.waiting)
        if self._retainer:
            standing = self._store.retention(self._scope.shuffle_id)
            known = replace(standing, cutoffs=self._store.cutoffs(self._scope.shuffle_id))
            if (revised := self._retainer.revise(known, review)) != standing:
                self._write(retention_name(self._scope.shuffle_id), pack_control_record(revised))
            self.is_busy |= self._retainer.is_waiting

    def _write(self, name: Name, data: bytes) -> None:
        self._store.changelog.write(self._sender, name, data)
        self.is_busy = True
