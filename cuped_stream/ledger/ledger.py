"""Keeps units' facts, and brings the rows of the units that they touch up to date."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from cuped_stream.common.arrays import Bools, Hashes, Ints
from cuped_stream.ledger.aliases import Aliases
from cuped_stream.ledger.basis import Basis, columns_of
from cuped_stream.ledger.catalog import Catalog
from cuped_stream.ledger.events import ByStream
from cuped_stream.ledger.fact_store import FactStore, distinct
from cuped_stream.ledger.facts import LINK_PREFIX, NO_NAME, FactBatch, Facts, concern, is_among
from cuped_stream.ledger.histories import ARM, FIRST_TOTAL, LINKED, TIME, UNEXPOSED, Histories
from cuped_stream.ledger.links import AliasFacts
from cuped_stream.ledger.runs import Run
from cuped_stream.ledger.stream_ids import without_origin
from cuped_stream.ledger.streams import Streams
from cuped_stream.ledger.unit_table import UnitTable
from cuped_stream.reading.batch import Batch
from cuped_stream.reading.columns.column import Column
from cuped_stream.reading.columns.labels import Labels
from cuped_stream.state.redefinition import Redefinition
from cuped_stream.stats.histograms import Histograms

_FACTS_IN_A_STEP = 1 << 19
_MOST_UNITS_CHANGED_AT_ONCE = 100_000
"""These are computed in one step, which holds up the worker. With more, the backlog does it in many."""


class ManyValues(Column):
    """How many values each unit has, with the values themselves beside it."""

    def __init__(self, counts: Column, histograms: Histograms) -> None:
        super().__init__(counts.values)
        self.histograms = histograms


class UnitBlock(NamedTuple):
    """The rows of some of an experiment's units, which are folded together."""

    experiment: int
    number: int
    arms: Labels
    """The code is SEVERAL_ARMS or UNEXPOSED for a unit that does not count."""
    first_exposures: Ints
    batch: Batch


class Ledger:
    """Holds the facts of some units, and gives one row for each exposed unit of each experiment.

    With a folder it keeps every fact that it is given, so that it can follow another plan later.
    """

    def __init__(self, streams: Streams, folder: Path | None = None) -> None:
        self.fact_store = FactStore(folder)
        self.catalog = Catalog(streams)
        self.tables: dict[str, UnitTable] = {}
        """By the id of each experiment's stream of arms."""
        self.bases: dict[str, Basis] = {}
        self.backlog: Hashes = np.empty(0, np.uint64)
        """The units whose rows have not been computed since the plan changed."""
        self.pending: set[str] = set()
        """The accumulators that are not right until the backlog is empty."""
        self.forgotten: Hashes = np.empty(0, np.uint64)
        self.aliases = Aliases()
        self.follow(streams)

    @property
    def streams(self) -> Streams:
        return self.catalog.streams

    def add(self, fact_batch: FactBatch) -> None:
        if self.fact_store.folder is None and fact_batch.holds_names is None:
            fact_batch = fact_batch._replace(facts=self.catalog.in_range(fact_batch.facts))
        facts = self.catalog.admit(fact_batch.without(self.forgotten))
        touched = None
        if self.streams.plan.input.alias and len(facts):
            is_of_alias = self.aliases.note(facts, self.catalog)
            touched = facts.unit[~is_of_alias]
        self.fact_store.add(facts, touched)

    def follow(self, streams: Streams) -> None:
        """Change to another plan. What it shares with the last one stays right throughout."""
        self.catalog.follow(streams)
        tables, bases, outdated = {}, {}, []
        for layout, experiment in zip(streams.layouts, streams.plan.experiments, strict=True):
            arm_stream_id = streams.all[layout.arm].id
            basis, columns = Basis.of(experiment, streams, layout), columns_of(streams, layout)
            bases[arm_stream_id] = basis
            tables[arm_stream_id], unready = self._table_for(arm_stream_id, basis, columns)
            # Rows that a release got wrong stand until they are computed again, and lack nothing meanwhile.
            old = self.bases.get(arm_stream_id, basis)
            needs_correcting = (basis.corrected & old.accumulators) - old.corrected
            if (unready or needs_correcting) and self.catalog.indices_of([arm_stream_id]):
                outdated.append(arm_stream_id)
                self.pending |= unready
        self.tables, self.bases = tables, bases
        self.backlog = distinct([self.backlog, self._ids_in(outdated)])
        self.aliases.recount(self._ids_in(self.aliases.follow(streams)))
        if not len(self.backlog):
            self.pending = set()

    def forget(self, sorted_units: Hashes) -> None:
        """From now on they have no rows, and their facts are refused. `Purge` removes those that are kept."""
        newly_forgotten = np.setdiff1d(sorted_units, self.forgotten)
        self.forgotten = sorted_units
        if len(newly_forgotten) and self.streams.plan.input.alias:
            stream_ids = {without_origin(kept.id) for kept in self.catalog.kept}
            link_streams = [stream_id for stream_id in stream_ids if stream_id.startswith(LINK_PREFIX)]
            linked = self._ids_in(link_streams, linked_with=newly_forgotten)
            self.fact_store.touch(linked)
            self.aliases.recount(np.append(linked, newly_forgotten))
        for table in self.tables.values():
            _remove(table, sorted_units)

    def unused_streams(self) -> list[str]:
        """The ids of the streams that have facts here, but no place in the plan."""
        kept = {self.catalog.kept[stream].id for run in self.fact_store.runs for stream in run.spans}
        return sorted(set(map(without_origin, kept)) - self.streams.index_of.keys())

    def work_off_backlog(self) -> None:
        """Compute the rows of the next units in the backlog, in one step of bounded size."""
        done = self._compute_rows(self.backlog, _FACTS_IN_A_STEP)
        self.backlog = self.backlog[done:].copy()
        if not len(self.backlog):
            self.pending = set()

    def settle(self) -> None:
        """Bring the rows of the units that have new facts up to date."""
        if self.streams.plan.input.alias:
            self.fact_store.touch(self.aliases.take_touched_units(self.streams, self._read))
            self.aliases.count(self.streams, self._read)
        self._compute_rows(self.fact_store.take_touched())

    def changed_blocks(self) -> Iterator[UnitBlock]:
        self.settle()
        for experiment, table in enumerate(self.tables.values()):
            changed = sorted(table.changed)
            table.changed = set()
            yield from (self._block(experiment, table, number) for number in changed)

    def all_blocks(self) -> Iterator[UnitBlock]:
        self.settle()
        for experiment, table in enumerate(self.tables.values()):
            yield from (self._block(experiment, table, number) for number in range(len(table.blocks)))

    def _ids_in(self, stream_ids: list[str], linked_with: Hashes | None = None) -> Hashes:
        """The units or aliases that have a fact in one of these streams.

        With `linked_with`, only links to those ids count.
        """
        kept_streams = self.catalog.indices_of(stream_ids)

        def is_wanted(facts: Facts) -> Bools:
            found = np.isin(facts.stream, kept_streams)
            return found if linked_with is None else found & is_among(facts.id, linked_with)

        runs = [run for run in self.fact_store.runs if not run.spans.keys().isdisjoint(kept_streams)]
        return self.fact_store.units_where(runs, is_wanted)

    def _table_for(
        self, arm_stream_id: str, basis: Basis, columns: list[str]
    ) -> tuple[UnitTable, frozenset[str]]:
        """An experiment's table under a new basis, and the accumulators that need all its rows computed."""
        old_basis, table = self.bases.get(arm_stream_id), self.tables.get(arm_stream_id)
        if old_basis is None or table is None or not self._try_carry_over(arm_stream_id, old_basis, basis):
            return UnitTable(columns), basis.accumulators
        has_columns = set(columns) <= set(table.columns)
        table.rearrange(columns)
        if basis != old_basis:
            table.change_all()
        added = basis.accumulators - old_basis.accumulators
        if not has_columns:
            # If none was added, another release wrote these rows, with other columns.
            return table, added if added else basis.accumulators
        was_ready = self.pending.isdisjoint(old_basis.accumulators)
        return table, frozenset() if was_ready else added

    def _try_carry_over(self, arm_stream_id: str, old: Basis, new: Basis) -> bool:
        """Keep the rows under the new definition if only a few change, and say whether that was so.

        Those few are removed now, and computed again at the next `settle`.
        """
        change = Redefinition(old.definition, new.definition)
        exposures = [self.catalog.kept[index] for index in self.catalog.indices_of([arm_stream_id])]
        if not (change.settings and exposures):
            return True
        if self.streams.plan.input.alias:
            return False  # an alias's facts are kept under its id, so `_units_changed` would miss its unit
        if (since := change.since) is None:
            return False  # any row may differ
        arms = change.arms_let_in_or_out(name for kept in exposures for name in kept.names)
        stale = self._units_changed(arm_stream_id, since, arms)
        if len(stale) > _MOST_UNITS_CHANGED_AT_ONCE:
            return False
        _remove(self.tables[arm_stream_id], stale)
        self.fact_store.touch(stale)
        return True

    def _units_changed(self, arm_stream_id: str, since: int, arm_names: set[str]) -> Hashes:
        """The units that were exposed to one of these arms, or to any and have a fact from `since` on."""
        exposure_streams = self.catalog.indices_of([arm_stream_id])
        units_with_rows = self.tables[arm_stream_id].units
        codes = [self.catalog.codes[name] for name in arm_names if name in self.catalog.codes]

        def may_hold_any(run: Run) -> bool:
            has_late_facts = any(last >= since for _, last in run.spans.values())
            return has_late_facts or (bool(codes) and not run.spans.keys().isdisjoint(exposure_streams))

        def may_matter(facts: Facts) -> Bools:
            is_exposure = np.isin(facts.stream, exposure_streams)
            matters: Bools = is_exposure & np.isin(facts.value, codes)
            is_late = facts.time >= since
            matters[is_late] |= is_exposure[is_late] | is_among(facts.unit[is_late], units_with_rows)
            return matters

        return self.fact_store.units_where(
            [run for run in self.fact_store.runs if may_hold_any(run)], may_matter
        )

    def _compute_rows(self, sorted_units: Hashes, most_facts: float = np.inf) -> int:
        """Stops after the slice that reaches `most_facts`. Returns how many of the units it got to."""
        streams, name_ranks = self.streams, self.catalog.name_ranks()
        done = 0
        for units, owners, facts in self._read(sorted_units):
            if streams.plan.input.alias:
                alias_facts = AliasFacts(streams, owners, facts, self._read, name_ranks)
                for part in alias_facts.slices(owners):
                    self._put_rows(
                        units,
                        Histories(ByStream(streams, owners[part], facts[part], name_ranks), alias_facts),
                    )
            else:
                self._put_rows(units, Histories(ByStream(streams, owners, facts, name_ranks), None))
            done += len(units)
            most_facts -= max(len(facts), len(units))
            if most_facts <= 0:
                return done
        return len(sorted_units)

    def _read(self, sorted_ids: Hashes) -> Iterator[tuple[Hashes, Ints, Facts]]:
        """As `FactStore.facts_of`, but only what the plan can use, pointing to its streams."""
        for ids, owners, kept_facts in self.fact_store.facts_of(sorted_ids):
            usable, facts = self.catalog.for_plan(kept_facts)
            if len(self.forgotten):
                usable &= ~concern(kept_facts, (kept.id for kept in self.catalog.kept), self.forgotten)
            yield (ids, owners, facts) if usable.all() else (ids, owners[usable], facts[usable])

    def _put_rows(self, units: Hashes, histories: Histories) -> None:
        streams = self.streams
        for layout, experiment, table in zip(
            streams.layouts, streams.plan.experiments, self.tables.values(), strict=True
        ):
            exposed: Ints = np.empty(0, np.intp)
            if rows := histories.rows(layout, experiment):
                exposed = rows.units
                table.put(units[exposed], rows.columns, rows.histograms)
            unexposed = histories.unexposed(layout, exposed)
            if len(unexposed):
                _remove(table, units[unexposed])

    def _block(self, experiment: int, table: UnitTable, number: int) -> UnitBlock:
        """One block of a table, as a batch with a column for each total and each field."""
        layout, names = self.streams.layouts[experiment], list(self.catalog.codes)
        block = table.blocks[number]
        unit_count = block.shape[1]
        numeric_paths = [*layout.totals, *layout.numbers]
        columns = {
            path: Column(pa.array(block[place])) for place, path in enumerate(numeric_paths, FIRST_TOTAL)
        }
        for place, (path, total) in enumerate(layout.totals.items(), FIRST_TOTAL):
            if total.aggregate == "each":
                columns[path] = ManyValues(columns[path], table.histograms_of(place, number))
        if layout.links:
            columns[LINKED] = Column(pa.array(block[-1]))
        for place, path in enumerate(layout.names, FIRST_TOTAL + len(numeric_paths)):
            # A field may be both a number and a name, so its names are set beside its numbers.
            column = columns.setdefault(path, Column(pa.nulls(unit_count)))
            codes = np.nan_to_num(block[place], nan=-1).astype(np.intp)
            codes[codes == self.catalog.codes.get(NO_NAME, -1)] = -1
            column.labels = Labels(codes, names)
        arms = Labels(block[ARM].astype(np.intp), names)
        return UnitBlock(experiment, number, arms, block[TIME].astype(np.int64), Batch(unit_count, columns))


def _remove(table: UnitTable, units: Hashes) -> None:
    blank = np.zeros(len(table.columns))
    blank[ARM] = UNEXPOSED
    table.remove(units, blank)
