"""Messages through the decoder, and what its columns then mean."""

import numpy as np
import pyarrow as pa

from cuped_stream.config.registry import Registry
from cuped_stream.reading.batch import Fields
from cuped_stream.reading.columns.times import NO_TIME
from cuped_stream.reading.messages.decoder import MessageDecoder
from cuped_stream.reading.messages.wire_format import WireSettings


def decoder_of(*paths, is_patient=True, **registry):
    return MessageDecoder(WireSettings(Registry(**registry), is_patient=is_patient), Fields(frozenset(paths)))


def decode(messages, *paths, **registry):
    return decoder_of(*paths, **registry).decode(binary(messages))


def binary(messages):
    return pa.array(messages, pa.binary())


def labels(batch, path):
    codes, names = batch[path].labels
    return [None if code == -1 else names[code] for code in codes]


def numbers(batch, path):
    """None where absent, and "NaN" where unusable."""
    values, absent = batch[path].numbers
    absent = np.zeros(batch.size, bool) if absent is None else absent
    spelled = ["NaN" if np.isnan(value) else value for value in values.tolist()]
    return [None if is_absent else value for value, is_absent in zip(spelled, absent, strict=True)]


def times(batch, path):
    return [
        None if instant == NO_TIME else str(np.datetime64(instant, "us"))
        for instant in batch[path].times.tolist()
    ]


def record(name, **fields):
    """An Avro schema."""
    return {
        "type": "record",
        "name": name,
        "fields": [{"name": key, "type": kind} for key, kind in fields.items()],
    }
