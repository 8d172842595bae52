"""JSON, which is what a message is taken for when no other format recognizes it."""

from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa

from cuped_stream.common.arrays import Bools
from cuped_stream.reading.batch import Batch, Fields
from cuped_stream.reading.messages.json_decoder import JsonDecoder, parse_message
from cuped_stream.reading.messages.prefilter import Prefilter
from cuped_stream.reading.messages.stencils import StencilDecoder
from cuped_stream.reading.messages.wire_format import WireFormat, WireSettings


class Json(WireFormat):
    """One JSON object in each message."""

    def __init__(self, settings: WireSettings, fields: Fields) -> None:
        super().__init__(settings, fields)
        self._decoder = StencilDecoder(fields) if settings.fast_path else JsonDecoder(fields.paths)
        self._prefilter = Prefilter.of(chain(*settings.marks.values())) if settings.marks else None

    def recognizes(self, messages: "pa.Array") -> Bools:
        return np.ones(len(messages), bool)

    def rows(self, messages: "pa.Array") -> list[Any]:
        return list(map(parse_message, messages.to_pylist()))

    def unused(self, messages: "pa.Array") -> Bools | None:
        return self._prefilter.unused(messages) if self._prefilter else None

    def decode(self, messages: "pa.Array") -> Batch:
        return self._decoder.decode(messages)
