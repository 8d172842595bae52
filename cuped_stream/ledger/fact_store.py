"""All kept facts, in runs sorted by unit, so that one unit's facts are found without a scan."""

from collections.abc import Callable, Iterator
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
        self.saved: set[Run] = set()
        """Those that the ledger's saved copy names. Their files stay until it is saved again."""
        self._touched: list[Hashes] = []

    def __len__(self) -> int:
        return sum(map(len, self.runs))

    def add(self, facts: Facts, touched: Hashes | None = None) -> None:
        """`touched` are the units whose rows they may change, if not all of theirs."""
        if len(facts):
            self.add_run(facts[np.argsort(facts.unit)], touched)

    def add_run(self, facts: Facts, touched: Hashes | None = None) -> None:
        self.touch(facts.unit[run_starts(facts.unit)] if touched is None else touched)
        count, size = 0, len(facts)
        while count < len(self.runs) and len(self.runs[-count - 1]) <= min(2 * size, _LONGEST_RUN - size):
            count += 1
            size += len(self.runs[-count])
        old = self.runs[len(self.runs) - count :]
        self._replace(old, _merged([*(self._read(run) for run in old), facts]) if old else facts)

    def touch(self, units: Hashes) -> None:
        self._touched.append(units)
        if sum(map(len, self._touched)) > 2 * len(self._touched[0]) + _FACTS_AT_ONCE:
            self._touched = [distinct(self._touched)]

    def take_touched(self) -> Hashes:
        """The units that have had new facts since the last call."""
        touched, self._touched = distinct(self._touched), []
        return touched

    def facts_of(self, sorted_units: Hashes) -> Iterator[tuple[Hashes, Ints, Facts]]:
        """In slices: some of the units, each fact's index into them, and all their facts."""
        if not (len(sorted_units) and self.runs):
            return
        for run in self.runs:
            run.verify()
        runs, step, read = [run.facts for run in self.runs], max(_LOOKUPS_AT_ONCE // len(self.runs), 1), 0
        for start in range(0, len(sorted_units), step):
            units = sorted_units[start : start + step]
            firsts = np.array([run.unit.searchsorted(units) for run in runs])
            lengths = np.array([run.unit.searchsorted(units, "right") for run in runs]) - firsts
            cuts = run_starts(np.cumsum(lengths.sum(axis=0)) // _FACTS_AT_ONCE).tolist()
            for part in map(slice, cuts, [*cuts[1:], None]):
                found = zip(runs, firsts[:, part], lengths[:, part], strict=True)
                facts = Facts.concatenate([run[ranges(first, length)] for run, first, length in found])
                owners = np.tile(np.arange(len(units[part])), len(runs)).repeat(lengths[:, part].ravel())
                if (read := read + len(facts)) > _LONGEST_RUN:
                    read = 0
                    for run in self.runs:
                        run.release()
                yield units[part], owners, facts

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
        if len(new) > _LONGEST_RUN_IN_MEMORY or (len(new) and any(isinstance(own, FileRun) for own in old)):
            new = FileRun.write(new, self.folder)
        place = self.runs.index(old[0]) if old else len(self.runs)
        self.runs[place : place + len(old)] = [new] if len(new) else []
        for run in set(old) - self.saved:
            run.discard()


def _merged(runs: list[Facts]) -> Facts:
    # A stable sort finds the sorted runs and only merges them. One column at a time keeps the peak low.
    order = np.argsort(np.concatenate([run.unit for run in runs]), kind="stable")
    return Facts(
        *(np.concatenate(parts).take(order) for parts in zip(*(r.columns for r in runs), strict=True))
    )


def distinct(parts: list[Hashes]) -> Hashes:
    units = np.concatenate([np.empty(0, np.uint64), *parts])
    units.sort()
    return units[run_starts(units)]
