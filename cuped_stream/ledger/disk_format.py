"""A ledger as it is kept on disk, beside the files of its runs."""

from pathlib import Path
from typing import IO, Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from cuped_stream.errors import FormatError
from cuped_stream.ledger.basis import Basis
from cuped_stream.ledger.catalog import Catalog, Extent, KeptStream, lists_arms
from cuped_stream.ledger.facts import DTYPES
from cuped_stream.ledger.histories import ARM, CROSSED_PHASES
from cuped_stream.ledger.ledger import Ledger
from cuped_stream.ledger.runs import FileRun, Run, StoredRun
from cuped_stream.ledger.shuffle_format import Source, checked_facts
from cuped_stream.ledger.streams import Streams
from cuped_stream.ledger.unit_table import UnitTable
from cuped_stream.reading.columns.times import EARLIEST, LATEST
from cuped_stream.state import envelope
from cuped_stream.stats.histograms import Histograms

LEDGER_FORMAT = envelope.Format(b"LDGR", "ledger", version=2, compression_level=-1)


class LedgerPosition(msgspec.Struct, rename={"next_offsets": "marks"}):
    """Where in the shuffle a ledger stands."""

    offset: int
    next_offsets: list[tuple[Source, str, int]]
    """For each source and stream, the offset before which its facts are repeats."""
    gap: str | None


class _SavedTable(msgspec.Struct):
    basis: Basis
    columns: list[str]
    slot_count: int
    block_count: int
    histograms: dict[str, list[int]] = {}
    """For each column of `each`, the blocks whose three arrays follow the table's own."""


class _Header(msgspec.Struct):
    position: LedgerPosition
    streams: list[KeptStream]
    names: list[str]
    runs: list[StoredRun | None]
    """None for a run that is among the arrays."""
    tables: dict[str, _SavedTable]
    pending: set[str]
    aliases: str = ""
    """With two ids: their basis. Their two arrays come last."""


class _FirstHeader(msgspec.Struct):
    streams: list[str]
    position: LedgerPosition
    names: list[str]
    admitted: dict[int, set[str]]
    refused_arms: dict[int, int]


def write_ledger(stream: IO[bytes], ledger: Ledger, position: LedgerPosition) -> None:
    ledger.settle()
    arrays: envelope.Arrays = [ledger.backlog]
    for run in ledger.store.runs:
        arrays += () if isinstance(run, FileRun) else run.facts.columns
    tables = {}
    for arm, table in ledger.tables.items():
        tables[arm] = _SavedTable(
            ledger.bases[arm],
            table.columns,
            table.slot_count,
            len(table.blocks),
            {name: list(own) for name, own in table.histograms.items()},
        )
        arrays += [table.units, table.slots, *table.blocks]
        arrays += [array for blocks in table.histograms.values() for own in blocks.values() for array in own]
    arrays += [ledger.aliases.notable, ledger.aliases.states] if ledger.aliases.basis else []
    runs = [run.stored if isinstance(run, FileRun) else None for run in ledger.store.runs]
    header = _Header(
        position,
        ledger.catalog.kept,
        list(ledger.catalog.codes),
        runs,
        tables,
        ledger.pending,
        ledger.aliases.basis,
    )
    envelope.write(stream, LEDGER_FORMAT, header, arrays)


def read_ledger(stream: IO[bytes], streams: Streams, folder: Path) -> tuple[Ledger, LedgerPosition]:
    header, arrays = envelope.read(stream, LEDGER_FORMAT, _Header, limit=np.inf)
    ledger, holds_names = Ledger(streams, folder), np.array([own.holds_names for own in header.streams], bool)
    ledger.catalog = _catalog(streams, header.streams, header.names)
    if not ledger.catalog.serves(streams):
        raise FormatError("lacks events that the config now needs")
    (ledger.backlog,) = _take(arrays, 1)
    for stored in header.runs:
        if stored:
            ledger.store.runs.append(FileRun.open(stored, folder))
        else:
            ledger.store.runs.append(Run(checked_facts(_take(arrays, 5), holds_names, len(header.names))))
    if (ledger.backlog.dtype.str, ledger.backlog.ndim) != ("<u8", 1) or not all(ledger.store.runs):
        raise FormatError("holds facts that do not fit together")
    ledger.store.saved = set(ledger.store.runs)
    ledger.tables = {arm: _table(own, arrays, len(header.names)) for arm, own in header.tables.items()}
    ledger.bases, ledger.pending = {arm: own.basis for arm, own in header.tables.items()}, header.pending
    ledger.aliases.basis = header.aliases
    if header.aliases:
        notable, states = ledger.aliases.notable, ledger.aliases.states = _take(arrays, 2)
        if (notable.dtype.str, states.dtype.str, notable.ndim, notable.shape) != (
            "<u8",
            "<i8",
            1,
            states.shape,
        ):
            raise FormatError("holds aliases that do not fit together")
    ledger.follow(streams)
    return ledger, header.position


def read_first_version(stream: IO[bytes], streams: Streams, folder: Path) -> tuple[Ledger, LedgerPosition]:
    """Version 1 has no rows, and only the facts that its plan could use."""
    header, arrays = envelope.read(stream, LEDGER_FORMAT._replace(version=1), _FirstHeader, limit=np.inf)
    if header.streams != [own.id for own in streams.all]:
        raise FormatError("was kept for other events")
    kept = []
    for index, own in enumerate(streams.all):
        names, is_listed = header.admitted.get(index, set()) | own.reserved, lists_arms(streams, own)
        refused = header.refused_arms.get(index, 0)
        extent = Extent(own.first, own.end, names.copy() if is_listed or refused else None, is_listed)
        kept.append(KeptStream(own.id, own.holds_names, names, refused, extent))
    passed_over = {own for _, own, _ in header.position.next_offsets} - streams.index_of.keys()
    kept += [KeptStream(own, False, extent=Extent(LATEST, EARLIEST)) for own in sorted(passed_over)]
    ledger = Ledger(streams, folder)
    ledger.catalog = _catalog(streams, kept, header.names)
    while arrays:
        if len(run := checked_facts(_take(arrays, len(DTYPES)), streams.holds_names, len(header.names))):
            ledger.store.add_run(run)
    return ledger, header.position


def _catalog(streams: Streams, kept: list[KeptStream], names: list[str]) -> Catalog:
    catalog = Catalog(streams, kept, names)
    if len(catalog.codes) < len(names) or len(catalog.index_of) < len(kept):
        raise FormatError("holds a name twice")
    known = ((catalog.find(own.id), own) for own in streams.all)
    if any(ours and not ours.extent and ours.holds_names != own.holds_names for ours, own in known):
        raise FormatError("was kept for other events")
    return catalog


def _take(arrays: envelope.Arrays, count: int) -> list[NDArray[Any]]:
    if not 0 <= count <= len(arrays):
        raise FormatError("lacks some of its arrays")
    taken, arrays[:count] = arrays[:count], []
    return taken


def _table(saved: _SavedTable, arrays: envelope.Arrays, name_count: int) -> UnitTable:
    table = UnitTable(saved.columns)
    table.units, table.slots = _take(arrays, 2)
    table.blocks, table.slot_count = _take(arrays, saved.block_count), saved.slot_count
    for name, blocks in saved.histograms.items():
        table.histograms[name] = {block: Histograms(*_take(arrays, 3)) for block in blocks}
    if not table.fits_together() or not all(
        ((block[ARM] >= CROSSED_PHASES) & (block[ARM] < name_count)).all() for block in table.blocks
    ):
        raise FormatError("holds rows that do not fit together")
    table.change_all()
    return table
