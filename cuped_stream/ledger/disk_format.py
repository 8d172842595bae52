"""A ledger as it is kept on disk, beside the files of its runs."""

from pathlib import Path
from typing import IO, Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from cuped_stream.common.arrays import Floats
from cuped_stream.errors import FormatError
from cuped_stream.ledger.basis import Basis
from cuped_stream.ledger.catalog import Catalog, Extent, KeptStream, lists_arms
from cuped_stream.ledger.facts import DTYPES
from cuped_stream.ledger.histories import ARM, CROSSED_PHASES
from cuped_stream.ledger.ledger import Ledger
from cuped_stream.ledger.runs import FileRun, Run, RunHeader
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


class _TableHeader(msgspec.Struct):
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
    runs: list[RunHeader | None]
    """None for a run that is among the arrays."""
    tables: dict[str, _TableHeader]
    pending: set[str]
    aliases: str = ""
    """With two ids, the basis of the aliases, whose two arrays come last."""


class _FirstHeader(msgspec.Struct):
    streams: list[str]
    position: LedgerPosition
    names: list[str]
    admitted: dict[int, set[str]]
    refused_arms: dict[int, int]


def write_ledger(file: IO[bytes], ledger: Ledger, position: LedgerPosition) -> None:
    ledger.settle()
    arrays: envelope.Arrays = [ledger.backlog]
    for run in ledger.fact_store.runs:
        if not isinstance(run, FileRun):
            arrays += run.facts.columns
    tables = {}
    for arm, table in ledger.tables.items():
        tables[arm] = _TableHeader(
            ledger.bases[arm],
            table.columns,
            table.slot_count,
            len(table.blocks),
            {column: list(by_block) for column, by_block in table.histograms.items()},
        )
        arrays += table.arrays
    if ledger.aliases.basis:
        arrays += [ledger.aliases.notable, ledger.aliases.states]
    runs = [run.header if isinstance(run, FileRun) else None for run in ledger.fact_store.runs]
    header = _Header(
        position,
        ledger.catalog.kept,
        list(ledger.catalog.codes),
        runs,
        tables,
        ledger.pending,
        ledger.aliases.basis,
    )
    envelope.write(file, LEDGER_FORMAT, header, arrays)


def read_ledger(file: IO[bytes], streams: Streams, folder: Path) -> tuple[Ledger, LedgerPosition]:
    header, arrays = envelope.read(file, LEDGER_FORMAT, _Header, limit=np.inf)
    ledger = Ledger(streams, folder)
    ledger.catalog = _catalog(streams, header.streams, header.names)
    if not ledger.catalog.serves(streams):
        raise FormatError("lacks events that the config now needs")
    (ledger.backlog,) = _take(arrays, 1)
    holds_names = np.array([kept.holds_names for kept in header.streams], bool)
    for run_header in header.runs:
        if run_header:
            ledger.fact_store.runs.append(FileRun.open(run_header, folder))
        else:
            facts = checked_facts(_take(arrays, len(DTYPES)), holds_names, len(header.names))
            ledger.fact_store.runs.append(Run(facts))
    if not _is_column(ledger.backlog, "<u8") or any(len(run) == 0 for run in ledger.fact_store.runs):
        raise FormatError("holds facts that do not fit together")
    ledger.fact_store.written_runs = set(ledger.fact_store.runs)
    ledger.tables = {arm: _table(table, arrays, len(header.names)) for arm, table in header.tables.items()}
    ledger.bases = {arm: table.basis for arm, table in header.tables.items()}
    ledger.pending = header.pending
    ledger.aliases.basis = header.aliases
    if header.aliases:
        notable, states = _take(arrays, 2)
        if not (_is_column(notable, "<u8") and _is_column(states, "<i8") and len(notable) == len(states)):
            raise FormatError("holds aliases that do not fit together")
        ledger.aliases.notable, ledger.aliases.states = notable, states
    ledger.follow(streams)
    return ledger, header.position


def read_first_version(file: IO[bytes], streams: Streams, folder: Path) -> tuple[Ledger, LedgerPosition]:
    """Version 1 has no rows, and only the facts that its plan could use."""
    header, arrays = envelope.read(file, LEDGER_FORMAT._replace(version=1), _FirstHeader, limit=np.inf)
    if header.streams != [stream.id for stream in streams.all]:
        raise FormatError("was kept for other events")
    ledger = Ledger(streams, folder)
    ledger.catalog = _catalog(streams, _streams_of_first_version(header, streams), header.names)
    while arrays:
        facts = checked_facts(_take(arrays, len(DTYPES)), streams.holds_names, len(header.names))
        if len(facts):
            ledger.fact_store.add_run(facts)
    return ledger, header.position


def _streams_of_first_version(header: _FirstHeader, streams: Streams) -> list[KeptStream]:
    """Each is whole only as far as the plan needed it. Of those that it passed over, nothing is whole."""
    kept = []
    for index, stream in enumerate(streams.all):
        names = header.admitted.get(index, set()) | stream.reserved
        refused = header.refused_arms.get(index, 0)
        is_listed = lists_arms(streams, stream)
        whole_names = names.copy() if is_listed or refused else None
        extent = Extent(stream.first, stream.end, whole_names, is_listed)
        kept.append(KeptStream(stream.id, stream.holds_names, names, refused, extent))
    seen_ids = {stream_id for _, stream_id, _ in header.position.next_offsets}
    for stream_id in sorted(seen_ids - streams.index_of.keys()):
        kept.append(KeptStream(stream_id, holds_names=False, extent=Extent(first=LATEST, end=EARLIEST)))
    return kept


def _catalog(streams: Streams, kept_streams: list[KeptStream], names: list[str]) -> Catalog:
    catalog = Catalog(streams, kept_streams, names)
    if len(catalog.codes) < len(names) or len(catalog.index_of) < len(kept_streams):
        raise FormatError("holds a name twice")
    for kept, stream in catalog.used_by(streams):
        if not kept.extent and kept.holds_names != stream.holds_names:
            raise FormatError("was kept for other events")
    return catalog


def _take(arrays: envelope.Arrays, count: int) -> list[NDArray[Any]]:
    """Remove the next arrays from the list, and return them."""
    if not 0 <= count <= len(arrays):
        raise FormatError("lacks some of its arrays")
    taken = arrays[:count]
    del arrays[:count]
    return taken


def _is_column(array: NDArray[Any], dtype: str) -> bool:
    return array.dtype.str == dtype and array.ndim == 1


def _table(header: _TableHeader, arrays: envelope.Arrays, name_count: int) -> UnitTable:
    table = UnitTable(header.columns)
    table.slot_count = header.slot_count
    table.units, table.slots = _take(arrays, 2)
    table.blocks = _take(arrays, header.block_count)
    for column, blocks in header.histograms.items():
        table.histograms[column] = {block: Histograms(*_take(arrays, 3)) for block in blocks}

    def has_known_arms(block: Floats) -> bool:
        return bool(((block[ARM] >= CROSSED_PHASES) & (block[ARM] < name_count)).all())

    if not (table.fits_together() and all(map(has_known_arms, table.blocks))):
        raise FormatError("holds rows that do not fit together")
    table.change_all()
    return table
