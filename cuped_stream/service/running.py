"""The service from start to stop, through whatever the broker does."""

import logging
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack

from kafka import TopicPartition

from cuped_stream import clock
from cuped_stream.errors import BrokerError, CupedError
from cuped_stream.monitor.board import Board, Vitals
from cuped_stream.plan import Plan
from cuped_stream.service.clients import TIMEOUT_SECONDS, Clients, PassingError
from cuped_stream.service.membership import FrozenError
from cuped_stream.service.session import Session
from cuped_stream.service.worker import Worker

log = logging.getLogger(__name__)
_RETRY_SECONDS = 1
_SHORTEST_FEED_SECONDS, _LONGEST_POLL_SECONDS = 0.05, 0.5
# Folding costs about the same for ten rows as for a thousand, so a trickle is left to gather.
_TRICKLE_BYTES, _TRICKLE_SECONDS = 500_000, 0.1
_FOLDING_PER_ROUND, _MOST_INTERVALS = 8, 3
_LOG_SECONDS = 10


class Service:
    def __init__(self, plan: Plan, board: Board, stop: threading.Event, *, until_caught_up: bool) -> None:
        self._plan, self._board, self._stop, self._until_caught_up = plan, board, stop, until_caught_up
        self._clients = Clients(plan.config.kafka)
        self._interval = plan.config.kafka.interval.total_seconds()
        self._started = clock.now()
        self._first_ends: Mapping[TopicPartition, int] | None = None
        self._progress = _ProgressLog(board.vitals)

    def run(self, on_start: Callable[[], None]) -> None:
        """A failure at the start is raised, since it is likely a mistake. Later ones are waited out."""
        complaint, patience = None, time.monotonic() + 2 * TIMEOUT_SECONDS
        while not self._stop.is_set():
            with ExitStack() as stack:
                try:
                    with self._clients.explaining():
                        self._work(stack, on_start)
                    break
                except BrokerError as error:
                    may_pass = isinstance(error, PassingError) and time.monotonic() < patience
                    if self._first_ends is None and not may_pass:
                        raise
                    if self._board.trouble is None or str(error) != complaint:
                        log.warning("%s Starting again from the checkpoints.", complaint := str(error))
                    self._board.trouble = str(error)
                    self._board.is_publisher &= not isinstance(error, FrozenError)
            self._board.heartbeat = time.monotonic()
            self._stop.wait(_RETRY_SECONDS)
        if self._until_caught_up and self._stop.is_set():
            raise CupedError(
                "Stopped before it had caught up. Run it again: it goes on from its checkpoints."
            )

    def _work(self, stack: ExitStack, on_start: Callable[[], None]) -> None:
        session = Session(stack, self._plan, self._clients, self._board.history)
        worker = Worker(stack, session, self._board, self._started)
        on_start()
        while True:
            started, is_last = time.monotonic(), self._stop.is_set()
            worker.round()
            self._progress.note()
            if is_last:
                log.info("Checkpointed. Stopping.")
                break
            if self._is_done(session, worker):
                log.info("Caught up: the results cover all that was in the input at the start.")
                break
            self._feed(worker, started)
        self._board.is_publisher, self._board.trouble = False, "Stopping."
        worker.close_shards()

    def _feed(self, worker: Worker, round_started: float) -> None:
        """Until the next round is due. Under a backlog, slow rounds come less often."""
        now = time.monotonic()
        due, spent = max(round_started + self._interval, now + _SHORTEST_FEED_SECONDS), now - round_started
        due_if_busy = now + max(spent, min(_FOLDING_PER_ROUND * spent, _MOST_INTERVALS * self._interval))
        longest = _TRICKLE_SECONDS if self._until_caught_up else _LONGEST_POLL_SECONDS
        while (left := due - time.monotonic()) > 0 and not (self._stop.is_set() or worker.is_pressed):
            size = worker.feed(min(left, longest))
            if size >= _TRICKLE_BYTES:
                due = max(due, min(due_if_busy, time.monotonic() + _TRICKLE_SECONDS))
            elif size:
                self._stop.wait(min(due - time.monotonic(), _TRICKLE_SECONDS))
            elif self._until_caught_up:
                due = min(due, time.monotonic() + _TRICKLE_SECONDS)

    def _is_done(self, session: Session, worker: Worker) -> bool:
        if self._first_ends is None:
            inputs = self._plan.config.kafka.topics
            self._first_ends = {place: end for place, end in session.ends.items() if place.topic in inputs}
        # A topic that was created again may be shorter than it was.
        ends = {
            place: min(end, session.ends[place])
            for place, end in self._first_ends.items()
            if place in session.ends
        }
        return self._until_caught_up and worker.has_published(ends)


class _ProgressLog:
    def __init__(self, vitals: Vitals) -> None:
        self._vitals = vitals
        self._at, self._messages, self._lag = time.monotonic(), 0, -1

    def note(self) -> None:
        vitals, now, lag = self._vitals, time.monotonic(), sum(self._vitals.lag.values())
        is_due = now >= self._at + _LOG_SECONDS or self._lag < 0
        if vitals.lag and is_due and (lag or self._lag or vitals.messages > self._messages):
            rate = (vitals.messages - self._messages) / (now - self._at)
            read = f"Read {vitals.messages:,} messages ({rate:,.0f} a second)"
            log.info("%s, rejected %s, %s behind.", read, f"{sum(vitals.rejected.values()):,}", f"{lag:,}")
            self._at, self._messages, self._lag = now, vitals.messages, lag
