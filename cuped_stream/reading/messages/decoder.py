"""Handing each message to the wire format that recognizes it."""

from collections.abc import Iterator
from contextlib import suppress

import msgspec
import numpy as np
import pyarrow as pa

from cuped_stream import limits
from cuped_stream.config.registry import Registry
from cuped_stream.reading.batch import Batch, Fields
from cuped_stream.reading.messages.arrays import bounds_of, some
from cuped_stream.reading.messages.connect import Connect
from cuped_stream.reading.messages.foreign import Foreign
from cuped_stream.reading.messages.json_format import Json
from cuped_stream.reading.messages.schemas.formats import Bare, Framed
from cuped_stream.reading.messages.snowplow import Snowplow
from cuped_stream.reading.messages.wire_format import (
    Codec,
    Dispatcher,
    Refusal,
    Share,
    WireFormat,
    WireSettings,
)

WIRE_FORMATS: tuple[type[WireFormat], ...] = (Bare, Framed, Snowplow, Connect, Foreign, Json)
"""The first that recognizes a message decodes it. JSON takes all that is left, so it stays last."""


class MessageDecoder(Dispatcher):
    """Turns a topic's messages into a batch, whichever formats they are in.

    It raises `RegistryError` while a schema cannot be fetched. The same messages may then be given again.
    """

    def __init__(self, settings: WireSettings, fields: Fields) -> None:
        super().__init__(settings, fields)
        self._formats = [kind(settings, fields) for kind in WIRE_FORMATS]

    def shares(self, messages: "pa.Array") -> Iterator[Share]:
        if not len(messages):
            return
        is_left = np.diff(bounds_of(messages)) <= limits.MESSAGE_BYTES
        if len(rows := np.flatnonzero(~is_left)):
            yield Refusal("too_large"), rows, some(messages, rows)
        if messages.null_count:
            rows = np.flatnonzero(messages.is_null().to_numpy(zero_copy_only=False))
            yield Refusal("delete_marker"), rows, some(messages, rows)
            is_left[rows] = False
        for wire_format in self._formats:
            if not is_left.any():
                return
            is_recognized = is_left & wire_format.recognizes(messages)
            if len(rows := np.flatnonzero(is_recognized)):
                yield wire_format, rows, some(messages, rows)
                is_left &= ~is_recognized

    def decode_in_full(self, messages: "pa.Array") -> Batch:
        """Decode every message, the unused ones too. It is slow."""
        return Codec.decode(self, messages)

    def as_json(self, messages: "pa.Array") -> list[bytes]:
        """Those that can be read, as JSON objects. A decoder that was given no fields keeps them all."""
        texts = []
        for row in self.rows(messages):
            with suppress(ValueError, RecursionError):  # a lone surrogate, or very deep nesting
                if isinstance(row, dict):
                    texts.append(msgspec.json.encode(row, enc_hook=str))
        return texts


def text_decoder(fields: Fields) -> MessageDecoder:
    """A decoder for the lines of a file, which need no registry."""
    return MessageDecoder(WireSettings(Registry()), fields)
