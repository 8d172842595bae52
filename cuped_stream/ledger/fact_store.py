"""All kept facts, in runs sorted by unit, so that one unit's facts are found without a scan."""

from collections.abc import Callable, Iterator
from itertools import pairwise
from pathlib import Path

import numpy as np

from cuped_stream.common.arrays import Bools, Hashes, Ints, ranges, run_starts
from cuped_stream.ledger.facts import Facts
from cuped_stream.ledger.runs import FileRun, Run

# Runs merge while they are small. The cap bounds the memory and the pause that one merge takes.
_LONGEST_RUN = 3 << 19
_LONGEST_RUN_IN_MEMORY = 1 << 17
_FACTS_AT_ONCE = 1 << 18
_LOOKUPS_AT_ONCE = 1 << 19


class FactStore:
    """All the facts that a ledger keeps. Their files go to `folder`, or else to the temporary one."""

    def __init__(self, folder: Path | None = None) -> None:
        self.folder = folder
        self.runs: list[Run] = []
        self.written_runs: set[Run] = set()
        """The runs that the ledger's copy on disk names. Their files stay until that is written again."""
        self._touched: list[Hashes] = []

    def __len__(self) -> int:
        return sum(map(len, self.runs))

    def add(self, facts: Facts, touched: Hashes | None = None) -> None:
        """`touched` are the units whose rows the facts may change. By default that is all their units."""
        if len(facts):
            self.add_run(facts[np.argsort(facts.unit)], touched)

    def add_run(self, facts: Facts, touched: Hashes | None = None) -> None:
        """Add facts that are sorted by unit, merged with as many of the latest runs as are small."""
        self.touch(facts.unit[run_starts(facts.unit)] if touched is None else touched)
        merging: list[Run] = []
        size = len(facts)
        for run in reversed(self.runs):
            if len(run) > 2 * size or size + len(run) > _LONGEST_RUN:
                break
            merging.insert(0, run)
            size += len(run)
        if merging:
            facts = _merged([*map(self._read, merging), facts])
        self._replace(merging, facts)

    def touch(self, units: Hashes) -> None:
        self._touched = gathered(self._touched, units)

    def take_touched(self) -> Hashes:
        """The units that have had new facts since the last call."""
        touched = distinct(self._touched)
        self._touched = []
        return touched

    def facts_of(self, sorted_units: Hashes) -> Iterator[tuple[Hashes, Ints, Facts]]:
        """The units' facts, in slices of bounded size.

        Each slice has some of the units, each fact's index into those, and all their facts.
        """
        if not (len(sorted_units) and self.runs):
            return
        for run in self.runs:
            run.verify()
        facts_since_release = 0
        for units, owners, facts in _slices_of([run.facts for run in self.runs], sorted_units):
            facts_since_release += len(facts)
            if facts_since_release > _LONGEST_RUN:
                facts_since_release = 0
                for run in self.runs:
                    run.release()
            yield units, owners, facts

    def units_where(self, runs: list[Run], test: Callable[[Facts], Bools]) -> Hashes:
        """The units that have a fact in these runs that passes the test."""
        units = np.empty(0, np.uint64)
        for run in runs:
            run.verify()
            units = distinct([units, run.facts.unit[test(run.facts)]])
            run.release()
        return units

    def remove(self, run: Run, test: Callable[[Facts], Bools]) -> None:
        """Take the facts that pass the test out of one run."""
        run.verify()
        if (unwanted := test(run.facts)).any():
            self._replace([run], self._read(run)[~unwanted])
        run.release()

    def restore_files(self) -> None:
        """Write again those that someone has deleted, such as another worker that shares the folder."""
        for run in list(self.runs):
            if isinstance(run, FileRun) and run.path and not run.path.exists():
                self._replace([run], self._read(run))

    def _read(self, run: Run) -> Facts:
        """Facts that are about to get a new checksum must match their old one."""
        run.verify(thoroughly=True)
        return run.facts

    def _replace(self, old: list[Run], facts: Facts) -> None:
        new = Run(facts)
        # What was on disk stays there, or the remains of trimmed runs would add up in memory.
        was_on_disk = any(isinstance(run, FileRun) for run in old)
        if len(new) > _LONGEST_RUN_IN_MEMORY or (len(new) > 0 and was_on_disk):
            new = FileRun.write(new, self.folder)
        place = self.runs.index(old[0]) if old else len(self.runs)
        self.runs[place : place + len(old)] = [new] if len(new) else []
        for run in set(old) - self.written_runs:
            run.discard()


def _slices_of(runs: list[Facts], sorted_units: Hashes) -> Iterator[tuple[Hashes, Ints, Facts]]:
    units_at_once = max(_LOOKUPS_AT_ONCE // len(runs), 1)
    for start in range(0, len(sorted_units), units_at_once):
        units = sorted_units[start : start + units_at_once]
        # Each has a row for each run, and a column for each unit.
        firsts = np.array([run.unit.searchsorted(units) for run in runs])
        lengths = np.array([run.unit.searchsorted(units, "right") for run in runs]) - firsts
        slice_of_unit = np.cumsum(lengths.sum(axis=0)) // _FACTS_AT_ONCE
        for cut, next_cut in pairwise([*run_starts(slice_of_unit).tolist(), len(units)]):
            part = slice(cut, next_cut)
            found = zip(runs, firsts[:, part], lengths[:, part], strict=True)
            facts = Facts.concatenate([run[ranges(first, length)] for run, first, length in found])
            owners = np.tile(np.arange(len(units[part])), len(runs)).repeat(lengths[:, part].ravel())
            yield units[part], owners, facts


def _merged(runs: list[Facts]) -> Facts:
    # A stable sort finds the sorted runs and only merges them. One column at a time keeps the peak low.
    order = np.argsort(np.concatenate([run.unit for run in runs]), kind="stable")
    parts_by_column = zip(*(run.columns for run in runs), strict=True)
    return Facts(*(np.concatenate(parts).take(order) for parts in parts_by_column))


def gathered(parts: list[Hashes], more: Hashes) -> list[Hashes]:
    """The parts and one more. Once they have doubled they become one part, which has no repeats."""
    parts = [*parts, more]
    has_doubled = sum(map(len, parts)) > 2 * len(parts[0]) + _FACTS_AT_ONCE
    return [distinct(parts)] if has_doubled else parts


def distinct(parts: list[Hashes]) -> Hashes:
    """The ids in all the parts, sorted and each once."""
    units = np.concatenate([np.empty(0, np.uint64), *parts])
    units.sort()
    return units[run_starts(units)]
