"""The publisher's other job: putting the state before the lifecycle's rules, and storing what they decide."""

import logging
import secrets
import time

from cuped_stream.common import clock
from cuped_stream.results.reporting import Records
from cuped_stream.service.coordination.changelog import Name
from cuped_stream.service.coordination.control_records import pack_control_record
from cuped_stream.service.coordination.lifecycle_records import Final, Retention, pack_final
from cuped_stream.service.coordination.shared_state import SharedState
from cuped_stream.service.kafka.sender import Sender
from cuped_stream.service.lifecycle.decisions import Memory
from cuped_stream.service.lifecycle.inputs import Review, State, Times
from cuped_stream.service.lifecycle.rules import decide
from cuped_stream.service.review import watermark_of
from cuped_stream.service.scope import Scope

log = logging.getLogger(__name__)
_LEVELS = {"info": logging.INFO, "warning": logging.WARNING}


class Curator:
    """Reads the clocks, writes and logs for the lifecycle. It decides nothing itself."""

    def __init__(
        self, scope: Scope, shared_state: SharedState, sender: Sender, *, is_shuffle_capped: bool
    ) -> None:
        self._scope, self._shared_state, self._sender = scope, shared_state, sender
        self._is_shuffle_capped = is_shuffle_capped
        self.memory = Memory()
        self.is_busy = False
        """Whether a decision has just been made, or is about to be."""

    def curate(self, review: Review, records: Records) -> None:
        """Run the rules once, and send what they decide to the shards topic."""
        watermark = watermark_of(self._scope, review.checkpoints, self._shared_state.clock.time)
        times = Times(watermark, wall=clock.now(), monotonic=time.monotonic())
        decisions = decide(self._state(review, records), times, self.memory)
        self.memory, self.is_busy = decisions.memory, decisions.is_busy
        for name, record in decisions.writes:
            if isinstance(record, Final):
                # Two publishers may both write one, and their chunks must not mix.
                self._write((*name, secrets.token_hex(6)), pack_final(record))
            else:
                self._write(name, pack_control_record(record))
        for level, text in decisions.log_lines:
            log.log(_LEVELS[level], "%s", text)

    def _state(self, review: Review, records: Records) -> State:
        retention, cutoffs = Retention(), {}
        if self._scope.ledgers:
            retention = self._shared_state.retention(self._scope.shuffle_id)
            cutoffs = self._shared_state.cutoffs(self._scope.shuffle_id)
        return State(self._scope, review, records, retention, cutoffs, self._is_shuffle_capped)

    def _write(self, name: Name, data: bytes) -> None:
        self._shared_state.changelog.write(self._sender, name, data)
