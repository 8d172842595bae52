"""The records of a tally that keeps changing. Only the experiments that have changed are reported anew."""

from collections.abc import Mapping
from copy import copy

from cuped_stream.plan import Plan
from cuped_stream.records import Record
from cuped_stream.results.reporting import Records, report
from cuped_stream.state.coverage import Coverage
from cuped_stream.state.differences import changed_accumulators, changed_keys
from cuped_stream.state.tally import Tally


class Reporter:
    """Gives what `report` would. An experiment's records depend on nothing but its own state and coverage."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._basis: tuple[Tally, Coverage] | None = None
        self._records: dict[str, Records] = {experiment.name: {} for experiment in plan.experiments}

    def update(self, tally: Tally, coverage: Coverage, previous: Mapping[bytes, Record]) -> Records:
        """Returns the records of the experiments that changed. Its arguments must not change later."""
        names = self._changed(tally, coverage)
        self._basis = (tally, coverage)
        part = copy(self._plan)
        part.experiments = [experiment for experiment in self._plan.experiments if experiment.name in names]
        fresh = report(part, tally, previous, coverage)
        self._records |= {name: {} for name in names}
        for key, record in fresh.items():
            self._records[record.experiment][key] = record
        return fresh

    def records(self) -> Records:
        records: Records = {}
        for of_experiment in self._records.values():
            records |= of_experiment
        return records

    def _changed(self, tally: Tally, coverage: Coverage) -> set[str]:
        """The experiments whose state or coverage differs from that of the last update."""
        # With no stream to measure, whether an experiment has ended goes by the time of day.
        if self._basis is None or coverage.ended is None:
            return set(self._records)
        old_tally, old = self._basis
        accumulators = changed_accumulators(old_tally, tally) | changed_keys(old.gaps, coverage.gaps)
        accumulators |= old.behind ^ coverage.behind
        names = set(map(self._plan.experiment_of_accumulator.get, accumulators))
        names |= changed_keys(old.warnings, coverage.warnings)
        names |= changed_keys(old.suspicions, coverage.suspicions) | (old.unchecked ^ coverage.unchecked)
        names |= coverage.ended ^ (old.ended or set())
        return {name for name in self._records if name in names}
