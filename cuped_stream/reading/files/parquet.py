"""Parquet files, a few columns and rows at a time."""

import os
from collections.abc import Iterator
from functools import partial
from typing import IO

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from cuped_stream import limits
from cuped_stream.reading.columns.column import Column
from cuped_stream.reading.columns.times import NO_TIME
from cuped_stream.reading.files.conventions import Conventions
from cuped_stream.reading.files.header import choose_columns
from cuped_stream.reading.files.raw_table import RawTable
from cuped_stream.reading.files.request import Request
from cuped_stream.reading.files.source import check_growth

_BATCH_ROWS = 131_072
_BATCH_BYTES = 32 * limits.MIB
_PROBE_ROWS = 4096
_TEXT_TYPES = (pa.string(), pa.large_string(), pa.binary(), pa.large_binary())


def read_parquet(file: IO[bytes], request: Request) -> Iterator[RawTable]:
    try:
        yield from _read(file, request)
    except (pa.ArrowException, OSError, UnicodeDecodeError) as error:
        cause = str(error).partition("\n")[0][:200].rstrip(". ")
        raise request.error(f"this is no whole Parquet file ({cause}). Copy or export it again.") from None


def _read(file: IO[bytes], request: Request) -> Iterator[RawTable]:
    size = file.seek(0, os.SEEK_END)
    opened = partial(pq.ParquetFile, file, pre_buffer=False, buffer_size=limits.MIB)
    parquet = opened()
    names, metadata = parquet.schema_arrow.names, parquet.metadata
    chosen = {name: names[index] for name, index in choose_columns(names, request, request.name).items()}
    groups = [metadata.row_group(index) for index in range(metadata.num_row_groups)]
    check_growth(size, sum(group.total_byte_size for group in groups), request)
    widest = max((group.total_byte_size / max(group.num_rows, 1) for group in groups), default=0)
    share = max(len(chosen), 1) / max(len(names), 1)
    rows = _rows_that_fit(widest * share)
    # The metadata counts a text once, however many rows repeat it.
    all_encoded = opened(metadata=metadata, read_dictionary=_text_columns(parquet, chosen))
    if probe := next(_pieces(all_encoded, chosen, min(rows, _PROBE_ROWS), request), None):
        rows = min(rows, _rows_that_fit(sum(map(_mean_length, probe.columns.values()))))

    conventions = Conventions(request)
    if probe := next(_pieces(parquet, chosen, min(rows, _PROBE_ROWS), request), None):
        encoded = [chosen[name] for name in conventions.repetitive_labels(probe)]
        parquet = opened(metadata=metadata, read_dictionary=encoded)
    done = 0
    for raw in _pieces(parquet, chosen, rows, request):
        done += raw.size
        request.consumed = size * done // max(metadata.num_rows, done)
        yield conventions.apply(raw)


def _rows_that_fit(row_bytes: float) -> int:
    return max(1, min(_BATCH_ROWS, int(_BATCH_BYTES / max(row_bytes, 1))))


def _text_columns(parquet: "pq.ParquetFile", chosen: dict[str, str]) -> list[str]:
    wanted = set(chosen.values())
    texts = (column.path for column in parquet.schema if column.physical_type == "BYTE_ARRAY")
    return [path for path in texts if path in wanted]


def _mean_length(cells: "pa.Array") -> float:
    if not (isinstance(cells, pa.DictionaryArray) and cells.type.value_type in _TEXT_TYPES):
        return 0
    return float(pc.mean(pc.binary_length(cells.dictionary).take(cells.indices)).as_py() or 0)


def _plain(cells: "pa.Array") -> "pa.Array":
    if isinstance(cells, pa.UuidArray):
        return pa.array([None if uuid is None else str(uuid) for uuid in cells.to_pylist()], pa.string())
    if pa.types.is_date(cells.type) or pa.types.is_timestamp(cells.type):
        # Databases write infinity as a date that Python cannot hold.
        return pc.if_else(Column(cells).times == NO_TIME, pa.scalar(None, cells.type), cells)
    return cells.storage if isinstance(cells, pa.ExtensionArray) else cells


def _pieces(
    parquet: "pq.ParquetFile", chosen: dict[str, str], rows: int, request: Request
) -> Iterator[RawTable]:
    def locate(first: int, row: int) -> str:
        return f"{request.name}, row {first + row}"

    first, stored_names = 1, list(dict.fromkeys(chosen.values()))
    for batch in parquet.iter_batches(rows, columns=stored_names, use_threads=False):
        batch.validate(full=True)  # the reader lets text through that is not UTF-8
        names = batch.schema.names
        columns = {name: _plain(batch.column(names.index(stored))) for name, stored in chosen.items()}
        if batch.num_rows:
            yield RawTable(batch.num_rows, columns, partial(locate, first))
        first += batch.num_rows
