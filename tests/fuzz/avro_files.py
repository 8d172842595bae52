"""Any bytes as an Avro container file: refused in plain words, or as many rows as fastavro reads."""

import tempfile
from io import BytesIO

import fastavro

from cuped_stream.errors import InputError
from cuped_stream.reading.batch import Fields
from cuped_stream.reading.files import FileOptions, read_batches
from tests.support.decoding import record


def _container(codec):
    schema = record("Row", arm={"type": "enum", "name": "Arm", "symbols": ["a"]}, y=["null", "double"])
    rows = [{"arm": "a", "y": 1.5}, {"arm": "a", "y": None}] * 2
    fastavro.writer(stream := BytesIO(), schema, rows, codec, sync_interval=10, sync_marker=b"s" * 16)
    return stream.getvalue()


SEEDS = list(map(_container, ["null", "deflate", "snappy", "zstandard"]))


def check(data):
    with tempfile.NamedTemporaryFile() as file:
        file.write(data)
        file.flush()
        try:
            rows = sum(
                batch.size for batch in read_batches(file.name, Fields(frozenset("y")), FileOptions("avro"))
            )
        except InputError:
            return
    try:
        expected = len(list(fastavro.reader(BytesIO(data))))
    except Exception:
        return  # it is stricter about what is never used here, such as defaults
    assert rows == expected
