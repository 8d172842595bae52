"""A table's columns, from a glance at its file."""

import io
from contextlib import ExitStack, suppress
from pathlib import Path

import pyarrow as pa

from cuped_stream.errors import InputError
from cuped_stream.reading.batch import Fields
from cuped_stream.reading.files.delimited import read_delimited
from cuped_stream.reading.files.lines import text_blocks
from cuped_stream.reading.files.request import FileOptions, Request
from cuped_stream.reading.files.source import Source, open_source

_NOT_DELIMITED = (b"{", b"[", b"PK\x03\x04", b"Obj\x01")
_ROWS_SEEN = 100


def columns_of(path: str, fields: Fields, options: FileOptions) -> dict[str, bool] | None:
    """For each column of a CSV or Parquet file, whether it is nested. None if a glance cannot tell."""
    if path == "-" or not Path(path).is_file():  # a pipe cannot be read twice
        return None
    request = Request(path, fields, options, every_column=True)
    # Whatever is wrong with the file is for its reader to report.
    with suppress(InputError, OSError, ValueError, StopIteration, pa.ArrowException), ExitStack() as stack:
        head = open_source(request, stack).head
        if head.startswith(b"PAR1"):
            return _of_parquet(path)
        if options.format in (None, "csv") and not head.lstrip().startswith(_NOT_DELIMITED):
            blocks = text_blocks(Source(io.BytesIO(head).read), request)
            columns = next(read_delimited(blocks, request)).columns
            # The reader refuses to be asked for a name that two columns have. Here the second is "name (7)".
            repeated = {name.rpartition(" (")[0] for name in columns}
            return {name: _is_nested(cells) for name, cells in columns.items() if name not in repeated}
    return None


def _of_parquet(path: str) -> dict[str, bool]:
    import pyarrow.parquet as pq  # it is slow to import

    with pq.ParquetFile(path, pre_buffer=False, buffer_size=io.DEFAULT_BUFFER_SIZE) as parquet:
        rows = next(parquet.iter_batches(_ROWS_SEEN, use_threads=False))
    names = rows.schema.names
    return {name: _is_nested(rows[name]) for name in names if names.count(name) == 1}


def _is_nested(cells: "pa.Array") -> bool:
    if pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type):
        return any(str(cell).startswith(('{"', '[{"')) for cell in cells[:_ROWS_SEEN].to_pylist())
    return bool(pa.types.is_nested(cells.type))
