"""Dates in a JSON file that are written as a table may have them. The service would not read those."""

import codecs

import msgspec
import numpy as np
import pyarrow as pa

from cuped_stream.reading.batch import Batch
from cuped_stream.reading.columns.times import NO_TIME
from cuped_stream.reading.files.dates import DateSpelling
from cuped_stream.reading.files.json_text import Messages
from cuped_stream.reading.files.request import Request

_encode = msgspec.json.encode


class JsonTimes:
    """Respells them in ISO 8601 within the rows' text, so that `analyze` and `produce` agree."""

    def __init__(self, request: Request) -> None:
        self._request = request
        self._dates = {path: DateSpelling(path, request) for path in request.fields.times}

    def respell(self, part: Messages, batch: Batch) -> bool:
        """`batch` is the part, decoded. Returns whether any row was changed."""
        changes = [self._respell(path, part, batch) for path in self._dates]
        return any(changes)

    def _respell(self, path: str, part: Messages, batch: Batch) -> bool:
        unread = np.flatnonzero(batch[path].times == NO_TIME)
        codes, names = batch[path].take(unread).labels
        has_text = codes >= 0
        rows = unread[has_text].tolist()
        cells = [names[code] for code in codes[has_text].tolist()]
        if not rows:
            return False
        respelled = self._dates[path].respell(
            pa.array(cells), np.arange(len(rows)), lambda index: self._request.line(part.lines[rows[index]])
        )
        is_changed = False
        for row, old, new in zip(rows, cells, respelled.to_pylist(), strict=True):
            if new != old:
                part.texts[row] = _with_time(part.texts[row], path, old, new)
                is_changed = True
        return is_changed


def _with_time(text: bytes, path: str, old: str, new: str) -> bytes:
    if not text.removeprefix(codecs.BOM_UTF8).lstrip().startswith(b"{"):
        return text  # Snowplow's TSV
    key = _encode(path.rpartition(".")[2])
    for gap in (b":", b": "):
        if text.count(key) == 1 and key + gap + _encode(old) in text:
            return text.replace(key + gap + _encode(old), key + gap + _encode(new))
    # A flat key wins over a nested one, and the last of a repeated key counts.
    return b"%s,%s:%s}" % (text.rstrip().removesuffix(b"}"), _encode(path), _encode(new))
