"""The records of final experiments. They are computed once, so that hundreds of them cost a round nothing."""

from collections.abc import Container, Iterator, Mapping

from msgspec.structs import replace

from cuped_stream.common import clock
from cuped_stream.records import Health, Record
from cuped_stream.results.reporting import Records, report
from cuped_stream.service.coordination.shared_state import SharedState
from cuped_stream.service.roster import Roster
from cuped_stream.service.snapshots import add_snapshots, gaps_of_snapshots
from cuped_stream.state.coverage import Coverage
from cuped_stream.state.tally import Count, Tally


class FinalRecords:
    """Reads the final experiments' stored state under today's settings."""

    def __init__(self, roster: Roster, store: SharedState) -> None:
        self._roster, self._store = roster, store
        self._records: Records = {}
        self._revisions: object = None
        self._planned = {own.name: own for own in roster.plan.experiments}
        self._stored = {own.name: own for own in roster.final.experiments}

    def records(self, previous: Mapping[bytes, Record], live: Tally, folded: Container[str]) -> Records:
        """`folded` has the accumulators that some shard still folds, as it has not heard of their end."""
        if not self._roster.finals:
            return {}
        if self._revisions != (revisions := {name: max(own) for name, own in self._store.revisions.items()}):
            self._revisions, self._records = revisions, self._report(previous)
        assert self._roster.watcher
        records, late = self._records.copy(), live.counted(self._roster.watcher.counts_id, Count.LATE)
        for key, health in self._records.items():
            if isinstance(health, Health):
                old, counts_id = previous.get(key), self._stored[health.experiment].counts_id
                # Only from then on is every further row counted as late.
                is_final = counts_id not in folded or getattr(old, "final", False)
                new = replace(health, final=is_final, late=late[self._roster.late_key(health.experiment)])
                is_same = old is not None and replace(new, time=old.time) == old
                records[key] = old if old and is_same else replace(new, time=clock.rfc3339(clock.now()))
        return records

    def _report(self, previous: Mapping[bytes, Record]) -> Records:
        plan, finals = self._roster.final, self._roster.finals.values()
        tally = Tally.sum(own.tally for own in finals)
        add_snapshots(tally, plan, self._store)
        lacking = {accumulator: gap for own in finals for accumulator, gap in own.summary.gaps.items()}
        lacking |= dict(gaps_of_snapshots(plan, self._store))
        warnings = {name: list(self._warnings(name)) for name in self._roster.finals}
        return report(plan, tally, previous, Coverage(lacking, ended=set(warnings), warnings=warnings))

    def _warnings(self, name: str) -> Iterator[str]:
        yield from self._roster.finals[name].summary.warnings
        planned, stored = self._planned[name], self._stored[name]
        absent = [f"metric {own!r}" for own in planned.metrics if own not in stored.metrics]
        fields = planned.settings.segments
        absent += [f"segment field {own!r}" for own in fields if own not in stored.settings.segments]
        if absent:
            yield f"It became final without {', '.join(absent)} as now defined, so that has no results."
