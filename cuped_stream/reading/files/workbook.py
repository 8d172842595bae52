"""Excel workbooks, row by row. Cells keep their types, so a stored number needs no convention."""

import os
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from datetime import date, time, timedelta
from itertools import chain, islice
from typing import IO, Any

import openpyxl

from cuped_stream import limits
from cuped_stream.common.text import encodable, suggestion
from cuped_stream.errors import CupedError
from cuped_stream.reading.files.conventions import Conventions
from cuped_stream.reading.files.header import Likeness, best_header, choose_columns
from cuped_stream.reading.files.layout import SAMPLE_ROWS
from cuped_stream.reading.files.raw_table import (
    RawTable,
    Record,
    data_records,
    drop_totals,
    is_blank,
    note_title,
)
from cuped_stream.reading.files.request import Request, quoted
from cuped_stream.reading.files.source import check_growth

_EXCEL_ROWS = 1_048_576
_CELLS_AT_ONCE = 500_000

# They are about styles and extensions that it would lose on saving.
warnings.filterwarnings("ignore", module="openpyxl")


def read_workbook(file: IO[bytes], request: Request) -> Iterator[RawTable]:
    size = file.seek(0, os.SEEK_END)
    with _explaining_damage(request):
        with zipfile.ZipFile(file) as archive:
            _check_sizes(archive, size, request)
            _check_rows(archive, request)
        workbook = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
    with closing(workbook):
        for raw in _read_sheet(_choose_sheet(workbook.worksheets, request), request):
            request.consumed = max(request.consumed, file.tell())
            yield raw
    request.consumed = size


@contextmanager
def _explaining_damage(request: Request) -> Iterator[None]:
    try:
        yield
    except CupedError:
        raise
    except Exception as error:  # openpyxl lets through whatever a damaged part happens to raise
        raise request.error(
            f"this is no whole xlsx workbook ({str(error)[:200]}). Save it again, as xlsx or CSV."
        ) from None


def _check_sizes(archive: zipfile.ZipFile, size: int, request: Request) -> None:
    """The sizes that a zip declares can be trusted: Python reads no more than they say."""
    sizes = {member.filename: member.file_size for member in archive.infolist()}
    if "[Content_Types].xml" not in sizes:
        raise request.error(
            "this is a zip archive, and no xlsx workbook. Unzip it, or save it as xlsx or CSV."
        )
    check_growth(size, sum(sizes.values()), request)
    shared = sum(sizes[name] for name in sizes if "/worksheets/" not in name and name.endswith(".xml"))
    for part, found, limit in (
        ("the workbook is", sum(sizes.values()), limits.WORKBOOK_BYTES),
        ("its shared text and styles are", shared, limits.WORKBOOK_SHARED_BYTES),
    ):
        if found > limit:
            raise request.error(
                f"decompressed, {part} over the limit of {limit // limits.MIB:,} MiB. Save the sheet as CSV."
            )


def _check_rows(archive: zipfile.ZipFile, request: Request) -> None:
    """openpyxl holds a whole row's XML in memory."""
    for name in [name for name in archive.namelist() if "/worksheets/" in name]:
        with archive.open(name) as part:
            tags = 0
            while block := part.read(limits.MIB):
                tags = 0 if b"row>" in block else tags + block.count(b"<")
                if tags > limits.WORKBOOK_ROW_TAGS:
                    raise request.error(
                        f"a row is over the limit of {limits.WORKBOOK_ROW_TAGS:,} XML tags. Save it as CSV."
                    )


def _records(sheet: Any, request: Request) -> Iterator[Record]:
    with _explaining_damage(request):
        sheet.reset_dimensions()  # some programs declare too few rows
        for number, cells in enumerate(sheet.iter_rows(values_only=True), 1):
            if number > _EXCEL_ROWS:
                raise ValueError("it has more rows than a sheet can")
            if not is_blank(cells):
                yield number, [_plain(cell) for cell in cells]


def _plain(cell: object) -> object:
    if isinstance(cell, date | time):
        return cell.isoformat()
    return encodable(str(cell)) if isinstance(cell, str | timedelta) else cell


def _as_names(cells: Sequence[Any]) -> list[str]:
    return ["" if cell is None else str(cell) for cell in cells]


def _choose_sheet(sheets: list[Any], request: Request) -> Any:
    titles = ", ".join(quoted(sheet.title) for sheet in sheets[:20])
    if (wanted := request.options.sheet) is not None:
        for sheet in sheets:
            if sheet.title.strip().casefold() == wanted.strip().casefold():
                return sheet
        nearest = suggestion(wanted, [sheet.title for sheet in sheets])
        raise request.error(f"there is no sheet {quoted(wanted)}.{nearest} Give --sheet one of {titles}.")
    if not sheets:
        raise request.error("the workbook has no sheet of cells. Export it again.")
    if len(sheets) == 1:
        return sheets[0]
    scores = [_score(sheet, request) for sheet in sheets]
    top = max(scores)
    best = [sheet for sheet, score in zip(sheets, scores, strict=True) if score == top]
    if len(best) > 1 and top.wanted_names:
        raise request.error(
            f"the sheets {quoted(best[0].title)} and {quoted(best[1].title)} both have the wanted columns. "
            "Choose one with --sheet."
        )
    request.note("sheet", f"reading the sheet {quoted(best[0].title)}. --sheet chooses among {titles}.")
    return best[0]


def _score(sheet: Any, request: Request) -> Likeness:
    rows = [_as_names(cells) for _, cells in islice(_records(sheet, request), SAMPLE_ROWS)]
    likeness, _ = best_header(rows, request.fields.paths)
    return likeness._replace(regularity=0)  # that is too slight a reason to prefer a sheet


def _read_sheet(sheet: Any, request: Request) -> Iterator[RawTable]:
    def place(number: int) -> str:
        return f"{request.name}, sheet {quoted(sheet.title)}, row {number}"

    records = _records(sheet, request)
    if not (sample := list(islice(records, SAMPLE_ROWS))):
        return
    _, index = best_header([_as_names(cells) for _, cells in sample], request.fields.paths)
    number, header = sample[index]
    note_title(index, place(number), request)
    chosen = choose_columns(_as_names(header), request, place(number))
    conventions = Conventions(request)
    for group, is_last in _groups(chain(sample[index + 1 :], records)):
        group = data_records(group, header, place, request)
        if is_last:
            drop_totals(group, place, request)
        columns = {
            name: [cells[at] if at < len(cells) else None for _, cells in group]
            for name, at in chosen.items()
        }
        if group:
            places = [place(row_number) for row_number, _ in group]
            yield conventions.apply(RawTable(len(group), columns, places.__getitem__))


def _groups(records: Iterator[Record]) -> Iterator[tuple[list[Record], bool]]:
    """The records in groups of bounded size, each with whether it is the last."""
    group: list[Record] = []
    cell_count = 0
    for number, cells in records:
        if cell_count > _CELLS_AT_ONCE:
            yield group, False
            group, cell_count = [], 0
        group.append((number, cells))
        cell_count += len(cells)
    yield group, True
