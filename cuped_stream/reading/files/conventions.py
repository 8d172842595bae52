"""What only files spell in their own way: absent values, numbers and dates."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cuped_stream.common.text import WHITESPACE
from cuped_stream.reading.columns.column import Column
from cuped_stream.reading.columns.times import NO_TIME
from cuped_stream.reading.files.dates import DateSpelling
from cuped_stream.reading.files.decimals import DecimalMarks
from cuped_stream.reading.files.raw_table import Cells, RawTable
from cuped_stream.reading.files.request import Request

_ABSENT = (
    "",
    "na",
    "n/a",
    "n.a.",
    "#n/a",
    "<na>",
    "null",
    "(null)",
    "none",
    "nil",
    "nat",
    "\\n",
    "-",
    "–",
    "—",
    ".",
)
ABSENT_SPELLINGS = sorted({spell(word) for word in _ABSENT for spell in (str.lower, str.upper, str.title)})
_LABEL_SAMPLE = 4096


class Conventions:
    """Respells a file's parts in order, holding each column to the convention that it began with."""

    def __init__(self, request: Request, delimiter: str | None = None) -> None:
        self._fields = request.fields
        self._decimal_marks = DecimalMarks(request, delimiter)
        self._dates = {name: DateSpelling(name, request) for name in request.fields.times}

    def plain_numbers(self) -> set[str]:
        """The columns that a parser may read straight into floats."""
        return self._decimal_marks.pointed() - self._fields.labels - self._fields.times

    def repetitive_labels(self, raw: RawTable) -> set[str]:
        """The columns that are worth a dictionary: arms are, unit ids are not."""
        repetitive = set()
        for name in self._fields.labels - self._fields.numbers - self._fields.times:
            cells = raw.columns.get(name)
            if isinstance(cells, pa.StringArray):
                sample = cells[:_LABEL_SAMPLE]
                if len(sample.unique()) < len(sample) / 10:
                    repetitive.add(name)
        return repetitive

    def apply(self, raw: RawTable) -> RawTable:
        fields = self._fields
        texts = {}
        for name, cells in raw.columns.items():
            text = _text_of(cells) if name in fields.numbers or name in fields.times else None
            if text is not None:
                # In a label, NA is Namibia.
                texts[name] = text if name in fields.labels else _without_absent(text)
        numbers = {name: text for name, text in texts.items() if name in fields.numbers}
        for name, text in (texts | self._decimal_marks.respell(numbers, raw.locate)).items():
            if name in fields.times:
                text = self._respell_times(name, text, raw)
            raw.columns[name] = _merged(raw.columns[name], text)
        return raw

    def _respell_times(self, name: str, text: "pa.Array", raw: RawTable) -> "pa.Array":
        instants = Column(text).times
        unread = (instants == NO_TIME) & text.is_valid().to_numpy(zero_copy_only=False)
        if unread.any():
            return self._dates[name].respell(text, np.flatnonzero(unread), raw.locate)
        if name in self._fields.labels | self._fields.numbers or isinstance(raw.columns[name], list):
            return text
        return pa.array(instants, pa.timestamp("us"), mask=instants == NO_TIME)  # saves a second parse


def _text_of(cells: Cells) -> "pa.Array | None":
    if isinstance(cells, list):
        return pa.array([cell if isinstance(cell, str) else None for cell in cells], pa.string())
    if isinstance(cells, pa.DictionaryArray):
        cells = cells.dictionary_decode()
    is_text = isinstance(cells, pa.StringArray | pa.LargeStringArray | pa.StringViewArray)
    return cells.cast(pa.string()) if is_text else None


def _merged(cells: Cells, text: "pa.Array") -> Cells:
    if not isinstance(cells, list):
        return text
    merged: list[Any] = [
        new if isinstance(old, str) else old for old, new in zip(cells, text.to_pylist(), strict=True)
    ]
    return merged


def _without_absent(text: "pa.Array") -> "pa.Array":
    text = pc.utf8_trim(text, WHITESPACE)
    return pc.if_else(pc.is_in(pc.ascii_lower(text), pa.array(_ABSENT)), pa.scalar(None, pa.string()), text)
