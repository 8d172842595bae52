"""Any bytes among messages that fit a stencil: each means exactly what the general decoder reads in it."""

import numpy as np
import pyarrow as pa

from cuped_stream.reading.batch import Fields
from cuped_stream.reading.messages.json_decoder import JsonDecoder
from cuped_stream.reading.messages.stencils import StencilDecoder

FIELDS = Fields(frozenset(["arm", "id", "p.k"]), frozenset(["y", "p.list.0", "id"]), frozenset(["t"]))
SEEDS = [
    b'{"arm":"a","id":17,"y":1.5,"t":1767225600,"other":-0.25e3}',
    b'{"arm": "caf\xc3\xa9", "y": "2.5", "p": {"k": true, "list": [3]}, "t": "2026-01-05T00:00:00Z"}\n',
    b'{"y":null,"arm":1,"y":false,"p.k":"flat","id":"007"}',
]
_GENERAL = JsonDecoder(FIELDS.paths)


def check(data):
    # Once to be matched against the seeds' stencils, and once to be cut into a stencil itself.
    for messages in ([*SEEDS, *SEEDS, data], [data, data, *SEEDS]):
        assert_decoded_alike(StencilDecoder(FIELDS, fewest_rows=1), messages)


def assert_decoded_alike(decoder, messages):
    array = pa.array([b"skipped", *messages], pa.binary())[1:]
    quick, general = decoder.decode(array), _GENERAL.decode(array)
    assert quick.unreadable == general.unreadable
    for rows in (np.arange(len(messages)), np.arange(1, len(messages), 2)):
        for path in FIELDS.paths:
            assert _meaning(path, quick[path].take(rows)) == _meaning(path, general[path].take(rows)), path


def _meaning(path, column):
    found = []
    if path in FIELDS.labels:
        found += [column.labels.per_row(column.labels.names, None), column.ids.hashes * column.ids.present]
    if path in FIELDS.numbers:
        absent = np.zeros(column.size, bool) if column.numbers.absent is None else column.numbers.absent
        found += [np.nan_to_num(column.usable_numbers, nan=1e99), absent]
    if path in FIELDS.times:
        found.append(column.times)
    return [array.tolist() for array in found]
