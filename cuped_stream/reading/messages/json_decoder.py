"""JSON messages into columns. Each is parsed alone, so a bad one never touches its neighbours."""

import json
from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cuped_stream import limits
from cuped_stream.reading.batch import Batch
from cuped_stream.reading.columns.column import Column

_PARSE_ERRORS = (msgspec.MsgspecError, ValueError, RecursionError)


class _Shape:
    """The wanted keys of one JSON object. The parser skips all the others."""

    def __init__(self, paths: Iterable[str]) -> None:
        # A dotted path may also be one flat key, as it is in a table's header.
        self._leaves = list(paths)
        tails: dict[str, list[str]] = defaultdict(list)
        for path in self._leaves:
            head, dot, tail = path.partition(".")
            if dot:
                tails[head].append(tail)
        self._children = {head: _Shape(rest) for head, rest in tails.items()}
        keys = dict.fromkeys([*self._leaves, *self._children])
        self._slots = {key: f"slot{index}" for index, key in enumerate(keys)}
        try:
            self._type = self._define({slot: key for key, slot in self._slots.items()})
            self.decode = msgspec.json.Decoder(self._type).decode
        except ValueError:  # msgspec refuses keys with quotes, backslashes or control characters
            self._type = self._define({})
            self.decode = lambda text: self.adopt(msgspec.json.decode(text, type=dict))
        self.empty = self._type()

    def _define(self, names: dict[str, str]) -> type[Any]:
        """A struct with a slot for each key. `names` has each slot's key, or is empty if msgspec refused."""

        def kind(key: str) -> Any:
            if key in self._leaves or not names or not self._children[key]._is_typed:
                return Any
            return self._children[key]._type | list | str | float | bool | None

        self._is_typed = bool(names)
        fields = [(slot, kind(key), None) for key, slot in self._slots.items()]
        return msgspec.defstruct("Shape", fields, rename=names, gc=False)

    def adopt(self, value: object) -> Any:
        """The wanted keys of an object, of an array by index, or of an object inside a JSON string."""
        if isinstance(value, str):
            try:
                return self.decode(value)
            except _PARSE_ERRORS:
                value = parse_leniently(value)
        if isinstance(value, list | tuple):
            value = {str(index): item for index, item in enumerate(value)}
        return self._type(*map(value.get, self._slots)) if isinstance(value, dict) else self.empty

    def columns(self, rows: list[Any]) -> dict[str, list[Any]]:
        """Each path's values in these structs. A flat key such as "a.b" wins over a nested one."""
        cells = list(chain.from_iterable(map(msgspec.structs.astuple, rows)))
        by_key = {key: cells[index :: len(self._slots)] for index, key in enumerate(self._slots)}
        found = {path: by_key[path] for path in self._leaves}
        for head, child in self._children.items():
            kind, adopt, empty = child._type, child.adopt, child.empty
            nested = [
                value if type(value) is kind else empty if value is None else adopt(value)
                for value in by_key[head]
            ]
            for tail, values in child.columns(nested).items():
                flat = found[f"{head}.{tail}"]
                if flat.count(None) < len(flat):
                    values = [
                        deep if shallow is None else shallow
                        for shallow, deep in zip(flat, values, strict=True)
                    ]
                found[f"{head}.{tail}"] = values
        return found


class Unreadable(str):
    """Why a message could not be parsed."""


def parse_leniently(text: str | bytes) -> object:
    """Python's parser also takes what producers do send: NaN, Infinity, a lone surrogate, a BOM."""
    try:
        text = text if isinstance(text, str) else text.decode("utf-8-sig")
        return json.loads(text)
    except RecursionError:
        return Unreadable("too_deep")
    except ValueError:
        return Unreadable("invalid_json")


def parse_message(text: bytes | None) -> dict[str, Any] | Unreadable:
    value = parse_leniently(text or b"")
    if value is None:
        return Unreadable("delete_marker")  # as Kafka's console consumer prints a tombstone
    return value if isinstance(value, dict | Unreadable) else Unreadable("not_an_object")


class JsonDecoder:
    """Decodes any JSON object, one message at a time."""

    def __init__(self, paths: Iterable[str]) -> None:
        self._shape = _Shape(paths)

    def decode(self, messages: "pa.Array") -> Batch:
        """One row for each element of an Arrow binary array, readable or not."""
        texts: list[bytes | None] = messages.to_numpy(zero_copy_only=False).tolist()
        unreadable = dict(_screen(messages, texts))
        for row in unreadable:
            texts[row] = b"{}"
        rows: list[Any] = []
        parsed = map(self._shape.decode, texts)  # type: ignore[arg-type]
        while len(rows) < len(texts):
            try:
                rows.extend(parsed)  # keeps what came before an error, and resumes after it
            except (*_PARSE_ERRORS, TypeError):
                value = parse_message(texts[len(rows)])
                if isinstance(value, Unreadable):
                    unreadable[len(rows)] = str(value)
                rows.append(self._shape.adopt(value if isinstance(value, dict) else None))
        return self._batch(rows, unreadable)

    def adopt(self, objects: list[Any]) -> Batch:
        """As `decode`, from objects that are already parsed."""
        unreadable = {
            row: "not_an_object" for row, value in enumerate(objects) if not isinstance(value, dict)
        }
        rows = [self._shape.adopt(value if isinstance(value, dict) else None) for value in objects]
        return self._batch(rows, unreadable)

    def _batch(self, rows: list[Any], unreadable: dict[int, str]) -> Batch:
        columns = {path: Column(values) for path, values in self._shape.columns(rows).items()}
        return Batch(len(rows), columns, unreadable)


def _screen(messages: "pa.Array", texts: list[bytes | None]) -> Iterator[tuple[int, str]]:
    """Faults that the parser would not see, or only in the fields that it reads."""
    lengths = pc.binary_length(messages).to_numpy(zero_copy_only=False)
    for row in np.flatnonzero(lengths > limits.MESSAGE_BYTES).tolist():
        yield row, "too_large"
    try:
        messages.cast(pa.large_string() if pa.types.is_large_binary(messages.type) else pa.string())
    except pa.ArrowInvalid:
        for row, text in enumerate(texts):
            if text and not text.isascii() and text.decode(errors="replace").encode() != text:
                yield row, "invalid_json"
