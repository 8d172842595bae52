"""The records of final experiments. They are computed once, so that hundreds of them cost a round nothing."""

from collections import Counter
from collections.abc import Container, Iterator, Mapping, Sequence

from msgspec.structs import replace

from cuped_stream.common import clock
from cuped_stream.records import Health, Record
from cuped_stream.results.reporting import Records, report
from cuped_stream.service.coordination.shared_state import SharedState
from cuped_stream.service.roster import Roster
from cuped_stream.service.snapshots import add_snapshots, gaps_of_snapshots
from cuped_stream.state.coverage import Coverage, Suspicion
from cuped_stream.state.tally import Count, Tally


class FinalRecords:
    """Reads the final experiments' stored state under today's settings."""

    def __init__(
        self, roster: Roster, shared_state: SharedState, suspicions: Mapping[str, Sequence[Suspicion]]
    ) -> None:
        self._roster, self._shared_state, self._suspicions = roster, shared_state, suspicions
        self._records: Records = {}
        self._revisions: dict[str, int] | None = None
        """Those of the published snapshots that are in `_records`."""
        self._planned = {experiment.name: experiment for experiment in roster.plan.experiments}
        self._stored = {experiment.name: experiment for experiment in roster.final.experiments}

    def records(self, previous: Mapping[bytes, Record], live: Tally, folded: Container[str]) -> Records:
        """`folded` has the accumulators that some shard still folds, as it has not heard of their end."""
        if not self._roster.finals:
            return {}
        revisions = {shard: max(numbers) for shard, numbers in self._shared_state.revisions.items()}
        if revisions != self._revisions:
            self._revisions, self._records = revisions, self._report(previous)
        assert self._roster.watcher
        late = live.counted(self._roster.watcher.counts_id, Count.LATE)
        records = self._records.copy()
        for key, health in self._records.items():
            if isinstance(health, Health):
                records[key] = self._updated(health, previous.get(key), late, folded)
        return records

    def _updated(
        self, health: Health, old: Record | None, late: Counter[str], folded: Container[str]
    ) -> Record:
        """With the two fields that can still change. If neither has, it is the old record itself."""
        was_final = isinstance(old, Health) and old.final
        # Only once no shard folds it is every further row counted as late.
        is_final = was_final or self._stored[health.experiment].counts_id not in folded
        new = replace(health, final=is_final, late=late[self._roster.late_key(health.experiment)])
        if old is not None and replace(new, time=old.time) == old:
            return old
        return replace(new, time=clock.rfc3339(clock.now()))

    def _report(self, previous: Mapping[bytes, Record]) -> Records:
        plan, finals = self._roster.final, self._roster.finals.values()
        tally = Tally.sum(final.tally for final in finals)
        add_snapshots(tally, plan, self._shared_state)
        lacking = {accumulator: gap for final in finals for accumulator, gap in final.summary.gaps.items()}
        lacking |= dict(gaps_of_snapshots(plan, self._shared_state))
        warnings = {name: list(self._warnings(name)) for name in self._roster.finals}
        coverage = Coverage(lacking, ended=set(warnings), warnings=warnings, suspicions=self._suspicions)
        return report(plan, tally, previous, coverage)

    def _warnings(self, name: str) -> Iterator[str]:
        yield from self._roster.finals[name].summary.warnings
        planned, stored = self._planned[name], self._stored[name]
        absent = [f"metric {metric!r}" for metric in planned.metrics if metric not in stored.metrics]
        fields = planned.settings.segments
        absent += [f"segment field {field!r}" for field in fields if field not in stored.settings.segments]
        if absent:
            yield f"It became final without {', '.join(absent)} as now defined, so that has no results."
