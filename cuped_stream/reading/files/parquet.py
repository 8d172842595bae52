"""Parquet files, a few columns and rows at a time."""

import os
from collections.abc import Iterator
from functools import partial
from typing import IO

import pyarrow as pa
import pyarrow.parquet as pq

from cuped_stream import limits
from cuped_stream.reading.files.conventions import Conventions
from cuped_stream.reading.files.header import choose_columns
from cuped_stream.reading.files.piece import Piece
from cuped_stream.reading.files.request import Request
from cuped_stream.reading.files.source import check_growth

_BATCH_ROWS = 131_072
_BATCH_BYTES = 32 * limits.MIB
_PROBE_ROWS = 4096


def read_parquet(file: IO[bytes], request: Request) -> Iterator[Piece]:
    try:
        yield from _read(file, request)
    except (pa.ArrowException, OSError, UnicodeDecodeError) as error:
        cause = str(error).partition("\n")[0][:200].rstrip(". ")
        raise request.error(f"this is no whole Parquet file ({cause}). Copy or export it again.") from None


def _read(file: IO[bytes], request: Request) -> Iterator[Piece]:
    size = file.seek(0, os.SEEK_END)
    opened = partial(pq.ParquetFile, file, pre_buffer=False, buffer_size=limits.MIB)
    parquet = opened()
    names, metadata = parquet.schema_arrow.names, parquet.metadata
    chosen = {name: names[index] for name, index in choose_columns(names, request, request.name).items()}
    groups = [metadata.row_group(index) for index in range(metadata.num_row_groups)]
    check_growth(size, sum(group.total_byte_size for group in groups), request)
    widest = max((group.total_byte_size / max(group.num_rows, 1) for group in groups), default=0)
    share = max(len(chosen), 1) / max(len(names), 1)
    rows = max(1, min(_BATCH_ROWS, int(_BATCH_BYTES / max(widest * share, 1))))

    conventions = Conventions(request)
    if probe := next(_pieces(parquet, chosen, min(rows, _PROBE_ROWS), request), None):
        encoded = [chosen[name] for name in conventions.repetitive_labels(probe)]
        parquet = opened(metadata=metadata, read_dictionary=encoded)
    done = 0
    for piece in _pieces(parquet, chosen, rows, request):
        done += piece.size
        request.consumed = size * done // max(metadata.num_rows, done)
        yield conventions.apply(piece)


def _pieces(
    parquet: "pq.ParquetFile", chosen: dict[str, str], rows: int, request: Request
) -> Iterator[Piece]:
    def locate(first: int, row: int) -> str:
        return f"{request.name}, row {first + row}"

    first, stored_names = 1, list(dict.fromkeys(chosen.values()))
    for batch in parquet.iter_batches(rows, columns=stored_names, use_threads=False):
        batch.validate(full=True)  # the reader lets text through that is not UTF-8
        names = batch.schema.names
        columns = {name: batch.column(names.index(stored)) for name, stored in chosen.items()}
        if batch.num_rows:
            yield Piece(batch.num_rows, columns, partial(locate, first))
        first += batch.num_rows
