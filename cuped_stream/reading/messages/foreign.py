"""Framings that cannot be read here. They are told apart so that a rejection can say what to change."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cuped_stream.common.arrays import Bools
from cuped_stream.reading.messages.arrays import byte_at, some
from cuped_stream.reading.messages.wire_format import Dispatcher, Refusal, Share, WireFormat

# Each as a pattern for a message's bytes.
_FRAMES = {
    "glue_frame": r"(?s)^\x03[\x00\x05].{16}",  # a version, the compression and a UUID
    "avro_single_object": r"(?s)^\xc3\x01.{8}",  # a marker and the schema's fingerprint
    "apicurio_frame": r"(?s)^\x00{5}.{4}",  # an id of 8 bytes, where Confluent's frame would name schema 0
}
_FIRST_BYTES = (0x00, 0x03, 0xC3)
# JSON has no control characters but white space. Hardly any Avro or Protobuf is without them.
_NO_FRAME = {"no_frame": r"(?s)^(?:[\x02-\x08]|[^\x00\x01{].*[\x00-\x08])"}


class Foreign(Dispatcher, WireFormat):
    """Another product's frame or, where a registry is expected to be named, binary data with no frame."""

    def recognizes(self, messages: "pa.Array") -> Bools:
        firsts = byte_at(messages, 0)
        rows = np.flatnonzero(firsts != ord("{"))
        if not self.settings.registry.url:
            rows = rows[np.isin(firsts[rows], _FIRST_BYTES)]
        is_foreign = np.zeros(len(messages), bool)
        if len(rows):
            for _, places, _ in self.shares(some(messages, rows)):
                is_foreign[rows[places]] = True
        return is_foreign

    def shares(self, messages: "pa.Array") -> Iterator[Share]:
        for reason, is_match in _matches(
            messages, _FRAMES | (_NO_FRAME if self.settings.registry.url else {})
        ):
            if len(rows := np.flatnonzero(is_match)):
                yield Refusal(reason), rows, some(messages, rows)


def foreign_frames(messages: "pa.Array") -> dict[int, str]:
    """The reason for each row that has one of the frames."""
    return {
        row: reason
        for reason, is_match in _matches(messages, _FRAMES)
        for row in np.flatnonzero(is_match).tolist()
    }


def _matches(messages: "pa.Array", patterns: dict[str, str]) -> Iterator[tuple[str, Bools]]:
    """Which messages have each reason. The first that fits a message is its only one."""
    is_left = np.ones(len(messages), bool)
    for reason, pattern in patterns.items():
        is_match = pc.match_substring_regex(messages, pattern).fill_null(False).to_numpy(zero_copy_only=False)
        yield reason, is_match & is_left
        is_left &= ~is_match
