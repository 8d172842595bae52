"""The service from start to stop, through whatever the broker does."""

import logging
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack

from cuped_stream.common import clock
from cuped_stream.config import Config
from cuped_stream.errors import BrokerError, CupedError
from cuped_stream.plan import Plan
from cuped_stream.results.live_status import LiveStatus, Vitals
from cuped_stream.service.kafka.clients import TIMEOUT_SECONDS, Clients, PassingError
from cuped_stream.service.kafka.partitions import TopicPartition
from cuped_stream.service.memory import MemoryTidier
from cuped_stream.service.reloading import ConfigFile
from cuped_stream.service.session import Session
from cuped_stream.service.worker import Worker

log = logging.getLogger(__name__)
_RETRY_SECONDS = 1
_SHORTEST_FEED_SECONDS = 0.05
_LONGEST_POLL_SECONDS = 0.5
# Folding costs about the same for ten rows as for a thousand, so a trickle is left to gather.
_TRICKLE_BYTES = 500_000
_TRICKLE_SECONDS = 0.1
# Under a backlog, a worker folds for this many times as long as its last round took, up to a few intervals.
_FOLDING_PER_ROUND = 8
_MOST_INTERVALS = 3
_LOG_SECONDS = 10


class Service:
    """Runs a worker, and starts it again from the checkpoints after any broker error."""

    def __init__(
        self,
        plan: Plan,
        live_status: LiveStatus,
        stop: threading.Event,
        *,
        until_caught_up: bool,
        config_file: ConfigFile | None = None,
    ) -> None:
        self._config_file = config_file
        self._plan, self._live_status = plan, live_status
        self._stop, self._until_caught_up = stop, until_caught_up
        self._clients = Clients(plan.config.kafka)
        self._started = clock.now()
        self._first_ends: Mapping[TopicPartition, int] | None = None
        """The input's ends in the first round. None until a round has succeeded."""
        self._progress = _ProgressLog(live_status.vitals)
        self._memory = MemoryTidier()

    @property
    def _interval(self) -> float:
        return self._plan.config.kafka.interval.total_seconds()

    def run(self, on_start: Callable[[], None]) -> None:
        """A failure at the start is raised, since it is likely a mistake. Later ones are waited out."""
        complaint = None
        patient_until = time.monotonic() + 2 * TIMEOUT_SECONDS
        while not self._stop.is_set():
            with ExitStack() as stack:
                try:
                    with self._clients.explaining():
                        if self._work(stack, on_start):
                            break
                    continue
                except BrokerError as error:
                    may_pass = isinstance(error, PassingError) and time.monotonic() < patient_until
                    if self._first_ends is None and not may_pass:
                        raise
                    if self._live_status.trouble is None or str(error) != complaint:
                        complaint = str(error)
                        log.warning("%s Starting again from the checkpoints.", complaint)
                    self._live_status.trouble = str(error)
                    # Another worker may take over meanwhile, and stale series would stand beside its own.
                    self._live_status.is_publisher = False
            self._live_status.heartbeat = time.monotonic()
            self._stop.wait(_RETRY_SECONDS)
            self._reload(lambda _: None)
        if self._until_caught_up and self._stop.is_set():
            raise CupedError(
                "Stopped before it had caught up. Run it again: it goes on from its checkpoints."
            )

    def _work(self, stack: ExitStack, on_start: Callable[[], None]) -> bool:
        """False if a reload has brought other topics, for which the worker must join the group anew."""
        session = Session(stack, self._plan, self._clients, self._live_status.history)
        worker = Worker(stack, session, self._live_status, self._started)
        on_start()
        while True:
            started, is_last = time.monotonic(), self._stop.is_set()
            plan = self._reload(session.check_reloaded_config)
            if session.serves(plan):
                session.plan = plan
            worker.round()
            if session.plan is not plan and not is_last:
                log.info("The input topics have changed. Going on from the checkpoints.")
                self._live_status.is_publisher = False
                worker.close_shards()
                return False
            self._progress.log_if_due()
            self._memory.tidy_if_due()
            if is_last:
                log.info("Checkpointed. Stopping.")
                break
            if self._is_done(session, worker):
                log.info("Caught up: the results cover all that was in the input at the start.")
                break
            self._feed(worker, started)
        self._live_status.is_publisher, self._live_status.trouble = False, "Stopping."
        worker.close_shards()
        return True

    def _reload(self, check: Callable[[Config], None]) -> Plan:
        if self._config_file:
            self._plan = self._config_file.reload(self._live_status, check)
            self._live_status.interval_seconds = self._interval
        return self._plan

    def _feed(self, worker: Worker, round_started: float) -> None:
        """Fold what arrives until the next round is due. Under a backlog, slow rounds come less often."""
        now = time.monotonic()
        spent = now - round_started
        due = max(round_started + self._interval, now + _SHORTEST_FEED_SECONDS)
        due_if_busy = now + max(spent, min(_FOLDING_PER_ROUND * spent, _MOST_INTERVALS * self._interval))
        longest_poll = _TRICKLE_SECONDS if self._until_caught_up else _LONGEST_POLL_SECONDS
        while True:
            left = due - time.monotonic()
            if left <= 0 or self._is_interrupted(worker):
                return
            size = worker.feed(min(left, longest_poll))
            if size >= _TRICKLE_BYTES:
                due = max(due, min(due_if_busy, time.monotonic() + _TRICKLE_SECONDS))
            elif size:
                self._stop.wait(min(due - time.monotonic(), _TRICKLE_SECONDS))
            elif self._until_caught_up:
                due = min(due, time.monotonic() + _TRICKLE_SECONDS)

    def _is_interrupted(self, worker: Worker) -> bool:
        if self._stop.is_set() or worker.needs_round_now:
            return True
        return self._config_file is not None and self._config_file.is_due

    def _is_done(self, session: Session, worker: Worker) -> bool:
        if self._first_ends is None:
            inputs = self._plan.config._source_by_topic
            self._first_ends = {
                topic_partition: end
                for topic_partition, end in session.ends.items()
                if topic_partition.topic in inputs
            }
        # A topic that was created again may be shorter than it was.
        ends = {
            topic_partition: min(end, session.ends[topic_partition])
            for topic_partition, end in self._first_ends.items()
            if topic_partition in session.ends
        }
        return self._until_caught_up and worker.has_published(ends)


class _ProgressLog:
    """Logs how much has been read: once at the start, and then now and again while anything happens."""

    def __init__(self, vitals: Vitals) -> None:
        self._vitals = vitals
        self._logged_at = time.monotonic()
        self._logged_messages = 0
        self._logged_lag: int | None = None

    def log_if_due(self) -> None:
        vitals, now = self._vitals, time.monotonic()
        lag, new_messages = sum(vitals.lag.values()), vitals.messages - self._logged_messages
        is_due = self._logged_lag is None or now >= self._logged_at + _LOG_SECONDS
        has_news = new_messages > 0 or lag > 0 or self._logged_lag != 0
        if vitals.lag and is_due and has_news:
            rate = new_messages / (now - self._logged_at)
            read = f"Read {vitals.messages:,} messages ({rate:,.0f} a second)"
            log.info("%s, rejected %s, %s behind.", read, f"{sum(vitals.rejected.values()):,}", f"{lag:,}")
            self._logged_at, self._logged_messages, self._logged_lag = now, vitals.messages, lag
