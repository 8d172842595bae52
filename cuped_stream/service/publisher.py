"""The one worker that writes the results."""

import logging
import time
from collections.abc import Mapping
from dataclasses import replace

from cuped_stream.common import clock
from cuped_stream.common.clock import SECOND
from cuped_stream.records import Alert, Health, encode_record
from cuped_stream.results.history import pack_points
from cuped_stream.results.live_status import LiveStatus
from cuped_stream.results.reporter import Reporter
from cuped_stream.results.reporting import Records
from cuped_stream.service.coordination.changelog import Name
from cuped_stream.service.coordination.checkpoint import RETIREMENT, ShardId
from cuped_stream.service.coordination.control_records import CLOCK, PUBLISHED, Published, pack_control_record
from cuped_stream.service.curator import Curator
from cuped_stream.service.final_records import FinalRecords
from cuped_stream.service.inspector import Inspector
from cuped_stream.service.kafka.bulk import Message, write_all
from cuped_stream.service.kafka.partitions import TopicPartition
from cuped_stream.service.kafka.topic_watch import TopicWatch
from cuped_stream.service.lifecycle.inputs import Review
from cuped_stream.service.merging import Merger
from cuped_stream.service.review import review_of
from cuped_stream.service.scope import Scope
from cuped_stream.service.session import Session
from cuped_stream.service.snapshots import add_snapshots, gaps_of_snapshots
from cuped_stream.state.coverage import Coverage
from cuped_stream.state.tally import Tally

log = logging.getLogger(__name__)
_SECONDS_BETWEEN_SWEEPS = 3600


class Publisher:
    """Merges all shards, and writes the records that have changed to the results topic.

    It publishes only what is checkpointed, so a crash can never take a published row back.
    """

    def __init__(self, scope: Scope, session: Session, live_status: LiveStatus) -> None:
        self._cluster, self._live_status = session.cluster, live_status
        self._shared_state = session.shared_state
        self._results_table = session.results_table
        self._sender = session.sender
        self._merger = Merger(scope, session.shared_state)
        self._records: Records = session.results_table.records()
        self._encoded: dict[bytes, bytes] = {}
        self._compared = -1
        """The version of the results table that was last compared with the records."""
        self._warned: set[tuple[str, str]] = set()
        self._unused_since: dict[Name, int] = {}
        self._sweep_at = 0.0
        self._topics = TopicWatch(session.cluster, scope.source_by_topic)
        self._inspector = Inspector(session.shared_state, session.sender)
        self.follow(scope)

    def follow(self, scope: Scope) -> None:
        """Carry on under another config or roster."""
        is_capped = bool(scope.ledgers) and self._topics.is_shuffle_capped()
        self._scope = scope
        self._curator = Curator(scope, self._shared_state, self._sender, is_shuffle_capped=is_capped)
        self._merger.follow(scope)
        self._inspector.follow(scope)
        self._final_records = FinalRecords(scope.roster, self._shared_state, self._inspector.suspicions)
        self._reporter = Reporter(scope.roster.live)
        self._basis: tuple[int, int, Coverage] | None = None
        """The shared state's version, the inspector's, and the coverage, that the records are of."""
        self._review: Review | None = None

    def publish(self, ends: Mapping[TopicPartition, int]) -> None:
        """One round: write the results that have changed, move the clock, and run the lifecycle."""
        started = time.monotonic()
        self._merger.look(ends)
        self._inspector.step(ends)
        coverage = self._merger.coverage()
        coverage.suspicions, coverage.unchecked = self._inspector.suspicions, self._inspector.unchecked
        if warnings := [*self._topics.warnings(), *self._inspector.warnings]:
            coverage.warnings = {
                experiment.name: warnings for experiment in self._scope.roster.live.experiments
            }
        basis = (self._shared_state.version, self._inspector.version, coverage)
        is_new = basis != self._basis
        if is_new:
            self._basis = basis
            self._review = review_of(self._scope, self._shared_state, self._merger, coverage)
            self._report(self._review, coverage)
        # A predecessor that wakes from a freeze may overwrite results, so any change there is checked.
        has_lost = self._topics.has_lost_results()
        if is_new or has_lost or self._compared != self._results_table.version:
            self._compared = self._results_table.version
            self._write_differences(or_all=has_lost)
        self._live_status.records = self._records
        is_clock_settled = self._keep_clock()
        if is_new or self._curator.is_busy:
            self._curate()
        if not self._inspector.is_settled:
            # An earlier run's entry would let `--until-caught-up` stop before the input has been checked.
            self._shared_state.changelog.erase(self._sender, PUBLISHED)
        elif is_clock_settled and not (self._curator.is_busy or self._merger.is_building()):
            self._write_coverage()
        if time.monotonic() >= self._sweep_at:
            self._sweep()
        self._sender.confirm()
        self._live_status.vitals.published_at = time.time()
        if is_new:
            self._live_status.vitals.publishing_seconds = time.monotonic() - started

    def _keep_clock(self) -> bool:
        """Store the clock if it has moved. True if it stands, and the ledgers have closed windows by it."""
        reached = self._merger.clock()
        self._live_status.vitals.event_time = None if reached.time is None else reached.time / SECOND
        if reached != self._shared_state.clock:
            self._shared_state.changelog.write(self._sender, CLOCK, pack_control_record(reached))
            return False
        return self._merger.has_closed_by(reached)

    def _curate(self) -> None:
        if self._review and self._scope.roster.watcher:
            # A final experiment is not looked at again, so none becomes final before its first look.
            live = self._scope.roster.live_by_name
            unsettled = {*self._review.unsettled, *(live[name].counts_id for name in self._inspector.unseen)}
            self._curator.curate(replace(self._review, unsettled=unsettled), self._records)
            if self._scope.plan.config.discover:
                self._live_status.vitals.names_over_limit = len(self._curator.memory.over_limit)

    def _report(self, review: Review, coverage: Coverage) -> None:
        previous, plan = self._records, self._scope.roster.live
        # Snapshots are added to a copy, since the review must stay without them.
        tally = Tally.sum([review.tally]) if self._shared_state.revisions else review.tally
        add_snapshots(tally, plan, self._shared_state)
        lacking = {**review.gaps, **dict(gaps_of_snapshots(plan, self._shared_state))}
        fresh = self._reporter.update(
            tally, replace(coverage, gaps=lacking, warnings=review.warnings), previous
        )
        self._inspector.observe(fresh.values())
        live = self._reporter.records()
        folded = {
            accumulator for checkpoint in review.checkpoints.values() for accumulator in checkpoint.progress
        }
        self._records = live | self._final_records.records(previous, tally, folded)
        self._encode(previous)
        self._log_changes(live, previous)
        for (experiment, slot), points in self._live_status.history.observe(fresh.values()).items():
            name = ("history", experiment, slot)
            if points is None:
                self._shared_state.changelog.erase(self._sender, name)
            else:
                self._shared_state.changelog.write(self._sender, name, pack_points(points))

    def _encode(self, previous: Records) -> None:
        """Encode the records, except those that are the very same as before."""
        encoded = {}
        for key, record in self._records.items():
            is_unchanged = previous.get(key) is record and key in self._encoded
            encoded[key] = self._encoded[key] if is_unchanged else encode_record(record)
        self._encoded = encoded

    def _log_changes(self, live: Records, previous: Records) -> None:
        warnings = set()
        for key, record in live.items():
            if isinstance(record, Alert) and getattr(previous.get(key), "state", None) != record.state:
                log.warning(
                    "Alert %s of %r is %s. %s", record.kind, record.experiment, record.state, record.message
                )
            elif isinstance(record, Health):
                warnings |= {(record.experiment, warning) for warning in record.warnings}
        self._log_new(warnings)

    def _log_new(self, warnings: set[tuple[str, str]]) -> None:
        """A warning whose counts alone have changed is not new."""
        by_gist = {(name, "".join(filter(str.isalpha, text))): text for name, text in sorted(warnings)}
        for experiment, gist in sorted(by_gist.keys() - self._warned):
            log.warning("Experiment %r: %s", experiment, by_gist[experiment, gist])
        self._warned = set(by_gist)

    def _write_differences(self, *, or_all: bool) -> None:
        standing = self._results_table.values
        changes: list[Message] = [
            (key, value) for key, value in self._encoded.items() if or_all or standing.get(key) != value
        ]
        changes += [(key, None) for key in standing.keys() - self._encoded.keys()]
        write_all(self._cluster, self._sender, TopicPartition(self._cluster.own_topics.results, 0), changes)

    def _write_coverage(self) -> None:
        """Say how far the results cover the input, for workers that run until they have caught up."""
        offsets = [
            (topic, index, offset) for (topic, index), offset in sorted(self._merger.covered().items())
        ]
        published = Published(self._scope.id, offsets)
        if published != self._shared_state.control_record(PUBLISHED, Published):
            self._shared_state.changelog.write(self._sender, PUBLISHED, pack_control_record(published))

    def _sweep(self) -> None:
        """Erase what has been of no use for days on end. A typo in the config is mended sooner."""
        now = clock.now()
        self._sweep_at = time.monotonic() + _SECONDS_BETWEEN_SWEEPS
        unused = filter(self._is_unused, self._shared_state.changelog.names())
        self._unused_since = {name: self._unused_since.get(name, now) for name in unused}
        for name, since in self._unused_since.items():
            if since < now - RETIREMENT:
                self._shared_state.changelog.erase(self._sender, name)

    def _is_unused(self, name: Name) -> bool:
        match name:
            case ("shard", str(topic), str(topic_id), int(partition), str(variant), _, _):
                is_needed = self._merger.contributes(ShardId(topic, topic_id, partition, variant))
                return not is_needed or self._shared_state.changelog.read(name) is None
            case ("history", str(experiment), _) | ("suspected", str(experiment)):
                roster = self._scope.roster
                return (
                    experiment not in roster.plan.config.experiments and experiment not in roster.ever_final
                )
        return False
