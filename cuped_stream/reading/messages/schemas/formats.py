"""The two wire formats with a schema: messages that name theirs, and messages that name none."""

import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from uuid import UUID

import numpy as np
import pyarrow as pa

from cuped_stream.common.arrays import Bools, Ints
from cuped_stream.reading.batch import Fields
from cuped_stream.reading.messages.arrays import bounds_of, by_prefix, byte_at, some, without_prefix
from cuped_stream.reading.messages.foreign import Foreign, foreign_frames
from cuped_stream.reading.messages.json_decoder import Unreadable
from cuped_stream.reading.messages.json_format import Json
from cuped_stream.reading.messages.schemas.codec_cache import UNKNOWN, CodecCache
from cuped_stream.reading.messages.schemas.registry import RegistryClient, SchemaId
from cuped_stream.reading.messages.schemas.schema import (
    AVRO,
    JSON,
    PROTOBUF,
    Schema,
    SchemaError,
    explaining_file,
    read_schema_file,
)
from cuped_stream.reading.messages.wire_format import (
    Codec,
    Dispatcher,
    Refusal,
    Share,
    WireFormat,
    WireSettings,
)

log = logging.getLogger(__name__)
# By its first byte: a frame holds an id of 4 bytes, or a GUID of 16.
_FRAME_BYTES = {0: 5, 1: 17}
_NO_REGISTRY = Refusal("no_registry")
_IDS_LOGGED = 10


class Framed(Dispatcher, WireFormat):
    """Confluent's frame, and then a body in the schema that the frame names."""

    def __init__(self, settings: WireSettings, fields: Fields) -> None:
        super().__init__(settings, fields)
        registry = settings.registry
        files = registry.schema_file if isinstance(registry.schema_file, dict) else {}
        self._from_files: dict[SchemaId, Codec] = {
            id: _open_file(path, settings, fields, is_framed=True) for id, path in files.items()
        }
        self._codec_cache = None
        if registry.url:
            self._codec_cache = CodecCache(RegistryClient(registry), self._open, settings.is_patient)
        self._json = Json(settings, fields)
        self._foreign = Foreign(settings, fields)
        self._logged: set[SchemaId] = set()

    def recognizes(self, messages: "pa.Array") -> Bools:
        return _is_framed(messages)

    def shares(self, messages: "pa.Array") -> Iterator[Share]:
        firsts = byte_at(messages, 0)
        groups: dict[SchemaId, tuple[Ints, int]] = {}
        for first, size in _FRAME_BYTES.items():
            framed = np.flatnonzero(firsts == first)
            for frame, places in by_prefix(some(messages, framed), size):
                groups[_schema_id(frame)] = framed[places], size
        codecs = self._codecs(list(groups))
        for id, (rows, size) in groups.items():
            if id == 0 and codecs[id] in (UNKNOWN, _NO_REGISTRY):
                is_foreign = self._foreign.recognizes(some(messages, rows))
                if is_foreign.any():
                    yield self._foreign, rows[is_foreign], some(messages, rows[is_foreign])
                if not len(rows := rows[~is_foreign]):
                    continue
            bodies = without_prefix(some(messages, rows), size)
            # A GUID comes from a header, and JSON with a header is still JSON to those who have no registry.
            is_json = (
                isinstance(id, UUID) and not self._codec_cache and (byte_at(bodies, 0) == ord("{")).any()
            )
            if not is_json and codecs[id] in (UNKNOWN, _NO_REGISTRY):
                self._log(id)
            yield self._json if is_json else codecs[id], rows, bodies

    def _codecs(self, ids: list[SchemaId]) -> dict[SchemaId, Codec]:
        others = [id for id in ids if id not in self._from_files]
        if self._codec_cache:
            return self._codec_cache.codecs(others) | self._from_files
        lacking: Codec = UNKNOWN if self._from_files else _NO_REGISTRY
        return dict.fromkeys(others, lacking) | self._from_files

    def _log(self, id: SchemaId) -> None:
        if id not in self._logged and len(self._logged) < _IDS_LOGGED:
            self._logged.add(id)
            log.warning("Messages name schema %s, which is in no registry or schema file of the config.", id)

    def _open(self, schema: Schema) -> Codec:
        return _open_codec(schema, self.settings, self.fields, is_framed=True)


class Bare(WireFormat):
    """Bodies with no frame. Nothing tells them from other messages, so all are read in the one schema."""

    def __init__(self, settings: WireSettings, fields: Fields) -> None:
        super().__init__(settings, fields)
        path = settings.registry.schema_file
        self._codec = _open_file(path, settings, fields, is_framed=False) if isinstance(path, str) else None

    def recognizes(self, messages: "pa.Array") -> Bools:
        if self._codec is None or isinstance(self._codec, Json):
            return np.zeros(len(messages), bool)
        is_valid: Bools = messages.is_valid().to_numpy(zero_copy_only=False)
        return is_valid

    def rows(self, messages: "pa.Array") -> list[Any]:
        assert self._codec
        rows = self._codec.rows(messages)
        if unread := [row for row, value in enumerate(rows) if isinstance(value, Unreadable)]:
            for place, reason in _likely_frames(some(messages, np.array(unread))).items():
                rows[unread[place]] = Unreadable(reason)
        return rows


def _likely_frames(messages: "pa.Array") -> dict[int, str]:
    # Many bodies start with one zero, so it takes two, or a GUID's frame, to suggest a registry.
    has_likely_frame = _is_framed(messages) & ((byte_at(messages, 0) == 1) | (byte_at(messages, 1) == 0))
    return dict.fromkeys(np.flatnonzero(has_likely_frame).tolist(), "no_registry") | foreign_frames(messages)


def _schema_id(frame: bytes) -> SchemaId:
    return int.from_bytes(frame[1:]) if frame[0] == 0 else UUID(bytes=frame[1:])


def _is_framed(messages: "pa.Array") -> Bools:
    firsts, lengths = byte_at(messages, 0), np.diff(bounds_of(messages))
    is_framed: Bools = np.logical_or.reduce(
        [(firsts == first) & (lengths >= size) for first, size in _FRAME_BYTES.items()]
    )
    return is_framed


def _open_codec(schema: Schema, settings: WireSettings, fields: Fields, *, is_framed: bool) -> Codec:
    # Those who send JSON never wait for these libraries to be imported.
    if schema.kind == AVRO:
        from cuped_stream.reading.messages.schemas.avro import Avro

        return Avro(settings, fields, schema)
    if schema.kind == PROTOBUF:
        from cuped_stream.reading.messages.schemas.protobuf import open_protobuf

        return open_protobuf(settings, fields, schema, is_framed=is_framed)
    if schema.kind == JSON:
        return Json(settings, fields)
    raise SchemaError(f"its type, {schema.kind[:40]!r}, is none of {AVRO}, {PROTOBUF} and {JSON}")


def _open_file(path: str, settings: WireSettings, fields: Fields, *, is_framed: bool) -> Codec:
    with explaining_file(path):
        return _open_codec(read_schema_file(Path(path)), settings, fields, is_framed=is_framed)
