"""A message with its values cut out: fixed text, and holes between."""

import re
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from cuped_stream.common.paths import parents_of
from cuped_stream.reading.messages.json_decoder import JsonDecoder

LONGEST_MESSAGE = 16_384
_MOST_HOLES = 256
_TOKEN = re.compile(rb'"(?P<text>[^"]*)"(?P<colon>\s*:)?|(?P<bare>[^\s"{}\[\],:]+)')
_decoder_of = lru_cache(maxsize=8)(JsonDecoder)


class Literal(NamedTuple):
    text: bytes
    quotes_before: int
    """How many of the message's quotes come before this text."""

    @property
    def words(self) -> list[tuple[np.uint64, np.uint64]]:
        """Mask and value of each 8 bytes, padded in front so that the text ends with a word."""
        padding = bytes(-len(self.text) % 8)
        masks = np.frombuffer(padding + b"\xff" * len(self.text), "<u8")
        values = np.frombuffer(padding + self.text, "<u8")
        return list(zip(masks, values, strict=True))


@dataclass(frozen=True)
class Stencil:
    literals: list[Literal]
    """One before each hole, and one after the last."""
    is_bare: list[bool]
    """For each hole: a number, true, false or null, as against the inside of a string."""
    holes: dict[str, int]
    """The hole of each wanted path that is there."""
    quotes: int
    controls: int
    """Tabs and line breaks, all of them in the fixed text."""


def cut_stencil(message: bytes, paths: tuple[str, ...]) -> Stencil | None:
    """None for a message that is invalid, or whose meaning could change with what stands in its holes."""
    if len(message) > LONGEST_MESSAGE or b"\\" in message:
        return None
    tokens = list(_TOKEN.finditer(message))
    values = [token for token in tokens if not token["colon"]]
    has_dotted_key = any(b"." in token["text"] for token in tokens if token["colon"])
    is_nested = message.count(b"{") + message.count(b"[") > 1
    if not 0 < len(values) <= _MOST_HOLES or (has_dotted_key and is_nested):
        return None
    is_bare = [token["bare"] is not None for token in values]
    literals, start = [], 0
    for token in values:
        value_start, value_end = token.span("text" if token["bare"] is None else "bare")
        literals.append(_literal(message, start, value_start))
        start = value_end
    literals.append(_literal(message, start, len(message)))
    # Fixed text is found by its quotes, and an array of numbers has none.
    if any(b'"' not in literal.text for literal in literals[:-1]):
        return None
    if (holes := _find_holes(literals, is_bare, paths)) is None:
        return None
    controls = sum(byte < 32 for literal in literals for byte in literal.text)
    return Stencil(literals, is_bare, holes, message.count(b'"'), controls)


def _literal(message: bytes, start: int, end: int) -> Literal:
    return Literal(message[start:end], message.count(b'"', 0, start))


def _find_holes(
    literals: list[Literal], is_bare: list[bool], paths: tuple[str, ...]
) -> dict[str, int] | None:
    """With each hole's number written into it, the general decoder says where a path leads."""
    fillings = [b"%d" % hole for hole in range(len(is_bare))]
    numbered = b"".join(
        literal.text + filling for literal, filling in zip(literals, [*fillings, b""], strict=True)
    )
    parents = parents_of(paths)
    batch = _decoder_of(frozenset(parents.union(paths))).decode(pa.array([numbered], pa.binary()))
    found = {path: column.values[0] for path, column in batch.columns.items()}
    # A path goes on into a string that holds JSON.
    if batch.unreadable or any(isinstance(found[parent], str) for parent in parents):
        return None
    if any(isinstance(found[path], dict | list) for path in paths):
        return None
    return {path: int(found[path]) for path in paths if found[path] is not None}
