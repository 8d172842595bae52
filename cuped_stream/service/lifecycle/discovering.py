"""The publisher's list of discovered experiments, which all workers follow."""

import logging
from collections.abc import Iterator

from msgspec.structs import replace

from cuped_stream import limits
from cuped_stream.common import clock
from cuped_stream.common.text import label_of
from cuped_stream.folding.sightings import Sighting, end_of, merge_sightings
from cuped_stream.plan import ExperimentPlan
from cuped_stream.reading.columns.times import NO_TIME
from cuped_stream.service.coordination.lifecycle_records import Discovered
from cuped_stream.service.review import Review
from cuped_stream.service.roster import Roster
from cuped_stream.state.tally import Span

log = logging.getLogger(__name__)


class Discoverer:
    """Turns the names that the shards have seen into experiments, and ends those that have gone idle."""

    def __init__(self, roster: Roster) -> None:
        self.over_limit: list[str] = []
        """The matching names for which there is no room."""
        self._roster, self._discover = roster, roster.plan.config.discover
        self._live = {own.name: own for own in roster.live.experiments}
        self._named = {label_of(name) for name in roster.configured.config.experiments}

    def changes(self, review: Review) -> Iterator[tuple[str, Discovered]]:
        if self._discover is None:
            return
        # The shards have forgotten the name of one that was final and has been reset.
        roster = self._roster
        sightings = dict.fromkeys(roster.discovered, Sighting(NO_TIME, frozenset()))
        for checkpoint in review.checkpoints.values():
            merge_sightings(sightings, checkpoint.sightings)
        names = sorted(filter(self._discover.matches, sightings.keys() - self._named - roster.ever_final))
        for name in names:
            if old := roster.discovered.get(name):
                new = replace(old, controls=old.controls | sightings[name].controls)
                if old.end is None and (end := self._end(self._live[name], sightings[name], review)):
                    log.info(
                        "Experiment %r has had no exposure lately, and ends at %s.", name, clock.rfc3339(end)
                    )
                    new = replace(new, end=end)
                if new != old:
                    yield name, new
        unknown = [name for name in names if name not in roster.discovered]
        room = max(limits.EXPERIMENTS - len(self._live), 0)
        for name in unknown[:room]:
            log.info("Discovered experiment %r.", name)
            yield name, Discovered(clock.now(), sightings[name].controls)
        if unknown[room:] and not self.over_limit:
            log.warning(
                "The limit of %d live experiments is reached, so names such as %r are left out. "
                "Narrow discover.pattern, or set kafka.keep so that old experiments become final.",
                *(limits.EXPERIMENTS, unknown[room]),
            )
        self.over_limit = unknown[room:]

    def _end(self, experiment: ExperimentPlan, sighting: Sighting, review: Review) -> int | None:
        # Exposures that some shard has yet to read, or does not look for, would seem like silence.
        if not (self._discover and self._roster.watcher and review.is_agreed):
            return None
        if review.unsettled & (experiment.accumulator_ids | self._roster.watcher.accumulator_ids):
            return None
        entries = review.tally.spans.get((experiment.counts_id, Span.ENROLMENT), (sighting.last,))
        end = end_of(self._discover, max(sighting.last, entries[-1]), review.clock)
        is_in_range = end and (experiment.start or end - 1) < end < (experiment.end or end + 1)
        return end if is_in_range else None
