"""Deciding which events the ledgers may let go of. It cannot be undone, so every doubt says no."""

import logging
import time
from collections.abc import Iterator

from msgspec.structs import replace

from cuped_stream.common import clock
from cuped_stream.reading.columns.times import EARLIEST
from cuped_stream.service.coordination.checkpoint import RETIREMENT
from cuped_stream.service.coordination.lifecycle_records import Hold, Retention
from cuped_stream.service.lifecycle.holds import holds_of, link_margin_of, reach_of
from cuped_stream.service.review import Review
from cuped_stream.service.roster import WATCHER_PREFIX
from cuped_stream.service.scope import Scope

log = logging.getLogger(__name__)


class Retainer:
    """Keeps each experiment's holds on old events, and raises the cutoffs as far as those allow."""

    def __init__(self, scope: Scope, keep: int, margin: int) -> None:
        self._scope, self._keep, self._margin = scope, keep, margin
        self._proposal: tuple[float, dict[str, int]] | None = None
        self._hidden: set[str] = set()

    @property
    def is_waiting(self) -> bool:
        return self._proposal is not None

    def revise(self, standing: Retention, review: Review) -> Retention:
        metrics = self._scope.plan.config.metrics.values()
        horizon = EARLIEST if review.clock is None else review.clock - self._keep - reach_of(*metrics)
        current = list(self._current_holds(standing, review, horizon))
        revised = replace(standing, holds=[*current, *self._hidden_holds(standing, current, review)])
        unknown = self._unknown_experiments(revised.holds, review)
        self._tell({own.experiment for own in revised.holds if own.hidden_since} | unknown)
        if review.clock is None or review.unsettled or unknown or not review.is_agreed:
            self._proposal = None
            return revised

        reported = (checkpoint.owner for checkpoint in review.checkpoints.values() if checkpoint.owner)
        streams = {*self._scope.streams.index_of, *standing.cutoffs}
        streams = streams.union(*(own.unused_streams for own in reported))
        allowed = {stream: horizon - link_margin_of(stream) for stream in streams}
        for hold in revised.holds:
            if hold.stream in allowed:
                allowed[hold.stream] = min(allowed[hold.stream], hold.earliest)
        if standing.scope == self._scope.id and _raised(standing.cutoffs, allowed) == standing.cutoffs:
            self._proposal = None
            return revised
        # Only what was allowed both now and a while ago, so that no single bad moment decides.
        proposed_at, proposed = self._proposal = self._proposal or (time.monotonic(), allowed)
        if time.monotonic() - proposed_at < review.patience:
            return revised
        agreed = {stream: min(own, proposed.get(stream, EARLIEST)) for stream, own in allowed.items()}
        self._proposal = None if agreed == allowed else (time.monotonic(), allowed)
        return replace(revised, scope=self._scope.id, cutoffs=_raised(standing.cutoffs, agreed))

    def _current_holds(self, standing: Retention, review: Review, horizon: int) -> Iterator[Hold]:
        known = {_claim(own): own.earliest for own in standing.holds}
        for experiment in self._scope.roster.live.experiments:
            is_settled = review.unsettled.isdisjoint(experiment.accumulator_ids)
            for hold, is_known in holds_of(self._scope.streams, experiment, review.tally, self._margin):
                if hold.start is None and hold.earliest > EARLIEST and not is_settled:
                    hold = replace(hold, earliest=min(hold.earliest, known.get(_claim(hold), hold.earliest)))
                # Until its first exposure, it holds whatever there was when it appeared.
                yield (
                    hold
                    if is_known
                    else replace(
                        hold, earliest=known.get(_claim(hold), horizon - link_margin_of(hold.stream))
                    )
                )

    def _hidden_holds(self, standing: Retention, current: list[Hold], review: Review) -> Iterator[Hold]:
        """A claim that the config no longer makes may be gone by a typo. Both clocks must outlast it."""
        claims = {_claim(own) for own in current}
        earliest = {(own.experiment, own.stream): own.earliest for own in current}
        for hold in standing.holds:
            is_covered = earliest.get((hold.experiment, hold.stream), hold.earliest + 1) <= hold.earliest
            if _claim(hold) in claims or is_covered or hold.experiment in self._scope.roster.finals:
                continue
            wall, event = hold.hidden_since or (clock.now(), None)
            event = review.clock if event is None else event
            has_waited = event is not None and (review.clock or EARLIEST) >= event + self._keep
            if not (has_waited and clock.now() >= wall + RETIREMENT):
                yield replace(hold, hidden_since=(wall, event))

    def _unknown_experiments(self, holds: list[Hold], review: Review) -> set[str]:
        """Those that have state but never had holds: only another worker, or an earlier config, knew them."""
        names = {
            progress.experiment
            for checkpoint in review.checkpoints.values()
            for progress in checkpoint.progress.values()
            if self._scope.is_current(progress) and not progress.experiment.startswith(WATCHER_PREFIX)
        }
        return names - {own.experiment for own in holds} - self._scope.roster.ever_final

    def _tell(self, hidden: set[str]) -> None:
        for name in sorted(hidden - self._hidden):
            log.info("The config has dropped some or all of experiment %r. Its events stay for now.", name)
        self._hidden = hidden


def _claim(hold: Hold) -> tuple[str, str, int | None, int]:
    return hold.experiment, hold.stream, hold.start, hold.reach


def _raised(cutoffs: dict[str, int], allowed: dict[str, int]) -> dict[str, int]:
    return cutoffs | {stream: own for stream, own in allowed.items() if own > cutoffs.get(stream, EARLIEST)}
