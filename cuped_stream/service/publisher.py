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
from cuped_stream.service.kafka.bulk import Message, write_all
from cuped_stream.service.kafka.partitions import TopicPartition
from cuped_stream.service.kafka.topic_watch import TopicWatch
from cuped_stream.service.merging import Merger
from cuped_stream.service.review import Review, review_of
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
        self._store, self._results_table, self._sender = session.store, session.results_table, session.sender
        self._merger = Merger(scope, session.store)
        self._records: Records = session.results_table.records()
        self._encoded: dict[bytes, bytes] = {}
        self._compared = -1
        self._warned: set[tuple[str, str]] = set()
        self._unused_since: dict[Name, int] = {}
        self._sweep_at = 0.0
        self._topics = TopicWatch(session.cluster)
        self.follow(scope)

    def follow(self, scope: Scope) -> None:
        """Carry on under another config or roster."""
        is_capped = bool(scope.ledgers) and self._topics.is_shuffle_capped()
        self._scope, self._curator = scope, Curator(scope, self._store, self._sender, is_capped=is_capped)
        self._merger.follow(scope)
        self._final_records = FinalRecords(scope.roster, self._store)
        self._reporter = Reporter(scope.roster.live)
        self._basis: tuple[int, Coverage] | None = None
        self._review: Review | None = None

    def publish(self, ends: Mapping[TopicPartition, int]) -> None:
        started = time.monotonic()
        self._merger.look(ends)
        coverage = self._merger.coverage()
        if warnings := self._topics.warnings():
            coverage.warnings = {own.name: warnings for own in self._scope.roster.live.experiments}
        if is_new := self._basis != (self._store.version, coverage):
            self._basis = (self._store.version, coverage)
            self._review = review_of(self._scope, self._store, self._merger, coverage)
            self._report(self._review, coverage)
        # A predecessor that wakes from a freeze may overwrite results, so any change there is checked.
        has_lost = self._topics.has_lost_results()
        if is_new or has_lost or self._compared != self._results_table.version:
            self._compared = self._results_table.version
            self._write_differences(or_all=has_lost)
        self._live_status.records = self._records
        event_time, known_time = self._merger.clock(), self._store.clock
        self._live_status.vitals.event_time = event_time.time and event_time.time / SECOND
        if event_time != known_time:
            self._store.changelog.write(self._sender, CLOCK, pack_control_record(event_time))
        if self._review and self._scope.roster.watcher and (is_new or self._curator.is_busy):
            self._curator.decide(self._review, self._records)
            if self._scope.plan.config.discover:
                self._live_status.vitals.names_over_limit = len(self._curator.discoverer.over_limit)
        has_work = self._curator.is_busy or self._merger.is_building()
        if event_time == known_time and self._merger.has_closed_by(event_time) and not has_work:
            self._write_coverage()
        if time.monotonic() >= self._sweep_at:
            self._sweep()
        self._sender.confirm()
        self._live_status.vitals.published_at = time.time()
        if is_new:
            self._live_status.vitals.publishing_seconds = time.monotonic() - started

    def _report(self, review: Review, coverage: Coverage) -> None:
        previous, plan = self._records, self._scope.roster.live
        tally = Tally.sum([review.tally]) if self._store.revisions else review.tally
        add_snapshots(tally, plan, self._store)
        lacking = {**review.gaps, **dict(gaps_of_snapshots(plan, self._store))}
        fresh = self._reporter.update(
            tally, replace(coverage, gaps=lacking, warnings=review.warnings), previous
        )
        live = self._reporter.records()
        folded = {accumulator for own in review.checkpoints.values() for accumulator in own.progress}
        self._records = live | self._final_records.records(previous, tally, folded)
        self._encoded = {
            key: (previous.get(key) is record and self._encoded.get(key)) or encode_record(record)
            for key, record in self._records.items()
        }
        warnings = set()
        for key, record in live.items():
            if isinstance(record, Alert) and getattr(previous.get(key), "state", None) != record.state:
                log.warning(
                    "Alert %s of %r is %s. %s", record.kind, record.experiment, record.state, record.message
                )
            elif isinstance(record, Health):
                warnings |= {(record.experiment, warning) for warning in record.warnings}
        self._log_new(warnings)
        for (experiment, slot), points in self._live_status.history.observe(fresh.values()).items():
            if points is None:
                self._store.changelog.erase(self._sender, ("history", experiment, slot))
            else:
                self._store.changelog.write(self._sender, ("history", experiment, slot), pack_points(points))

    def _log_new(self, warnings: set[tuple[str, str]]) -> None:
        """A warning whose counts alone have changed is not new."""
        by_gist = {(name, "".join(filter(str.isalpha, text))): text for name, text in sorted(warnings)}
        for experiment, gist in sorted(by_gist.keys() - self._warned):
            log.warning("Experiment %r: %s", experiment, by_gist[experiment, gist])
        self._warned = set(by_gist)

    def _write_differences(self, *, or_all: bool) -> None:
        standing = self._results_table.values
        changes: list[Message] = [
            own for own in self._encoded.items() if or_all or standing.get(own[0]) != own[1]
        ]
        changes += [(key, None) for key in standing.keys() - self._encoded.keys()]
        write_all(self._cluster, self._sender, TopicPartition(self._cluster.own_topics.results, 0), changes)

    def _write_coverage(self) -> None:
        offsets = [
            (topic, index, offset) for (topic, index), offset in sorted(self._merger.covered().items())
        ]
        if (published := Published(self._scope.id, offsets)) != self._store.control_record(
            PUBLISHED, Published
        ):
            self._store.changelog.write(self._sender, PUBLISHED, pack_control_record(published))

    def _sweep(self) -> None:
        """Erase what has been of no use for days on end. A typo in the config is mended sooner."""
        now, self._sweep_at = clock.now(), time.monotonic() + _SECONDS_BETWEEN_SWEEPS
        unused = filter(self._is_unused, self._store.changelog.names())
        self._unused_since = {name: self._unused_since.get(name, now) for name in unused}
        for name, since in self._unused_since.items():
            if since < now - RETIREMENT:
                self._store.changelog.erase(self._sender, name)

    def _is_unused(self, name: Name) -> bool:
        match name:
            case ("shard", str(topic), str(topic_id), int(partition), str(variant), _, _):
                is_needed = self._merger.contributes(ShardId(topic, topic_id, partition, variant))
                return not is_needed or self._store.changelog.read(name) is None
            case ("history", str(experiment), _):
                return experiment not in {
                    *self._scope.roster.plan.config.experiments,
                    *self._scope.roster.ever_final,
                }
        return False
