"""A schema as text, with those that it refers to, and which of its fields are wanted."""

import json
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from cuped_stream import limits
from cuped_stream.common.charsets import marked_encoding
from cuped_stream.common.text import printable
from cuped_stream.errors import ConfigError
from cuped_stream.reading.batch import Fields

AVRO, PROTOBUF, JSON = "AVRO", "PROTOBUF", "JSON"
TYPE_FIELD = "_type"
"""As a field of any record or message, this is the name of its type."""
DEEPEST_REFERENCES = 50
# Java's Avro takes comments, and a licence often heads a schema.
_LEADING_COMMENTS = re.compile(r"\A(?:\s|//.*|/\*(?s:.*?)\*/|```.*)*+|```\s*\Z")


class SchemaError(Exception):
    """A schema is there, but cannot be used. The text says why."""


@dataclass(frozen=True, eq=False)
class Schema:
    kind: str
    text: str
    references: Mapping[str, "Schema"] = field(default_factory=dict)
    """By the name under which the text imports them."""


class Wanted:
    """The names that a config's paths mention. Going by words holds for any syntax of paths."""

    def __init__(self, fields: Fields, *, everything: bool = False) -> None:
        self._words = {word for path in fields.paths for word in re.findall(r"\w+", path)}
        self._everything = everything or not fields.paths or any("{" in path for path in fields.paths)
        self.names_types = TYPE_FIELD in self._words
        self.names_outer_type = self.names_types or not fields.paths

    def __contains__(self, name: str) -> bool:
        return self._everything or name in self._words


def plain_marks(marks: Mapping[str, frozenset[str]] | None) -> list[tuple[list[str], frozenset[str]]]:
    """Each mark's path in parts, with its names. The list is empty unless all are only words and dots."""
    if not (marks and all(re.fullmatch(r"\w+(\.\w+)*", path) for path in marks)):
        return []
    return [(path.split("."), names) for path, names in marks.items()]


def read_schema_file(path: Path) -> Schema:
    """The kind is told from the content, since Avro schemas are often named .json."""
    text = _LEADING_COMMENTS.sub("", _text_of(path))
    if not text.startswith(("{", "[")):
        return _with_imports(path.resolve(), {}, 0)
    try:
        parsed = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise SchemaError(f"it is not valid JSON: {error}") from None
    return Schema(AVRO if isinstance(parsed, list) or "fields" in parsed else JSON, text)


def _with_imports(path: Path, seen: dict[Path, Schema], depth: int) -> Schema:
    """Imports are relative to a root that the file does not name, so each folder above it is tried."""
    if depth > DEEPEST_REFERENCES:
        raise SchemaError("its imports go round in a circle")
    if path not in seen:
        text, references = _text_of(path), {}
        for name in imports_of(text):
            candidates = (folder / name for folder in path.parents)
            if found := next(filter(Path.is_file, candidates), None):
                references[name] = _with_imports(found, seen, depth + 1)
        seen[path] = Schema(PROTOBUF, text, references)
    return seen[path]


def imports_of(proto_text: str) -> list[str]:
    """The imported files' names. Comments and strings are matched too, so that none is found in them."""
    pattern = (
        r"""//.*|/\*(?s:.*?)(?:\*/|\Z)|\bimport\s*(?:(?:public|weak)\s*)?["']([^"'\n\0]+)["']|"[^"\n]*\""""
    )
    return list(filter(None, re.findall(pattern, proto_text)))


def _text_of(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(limits.MESSAGE_BYTES + 1)
    except (OSError, ValueError) as error:
        raise SchemaError(f"it cannot be read: {getattr(error, 'strerror', error)}") from None
    if len(data) > limits.MESSAGE_BYTES:
        raise SchemaError(f"it is over {limits.MESSAGE_BYTES // limits.MIB} MiB")
    # Only comments and descriptions can be other than ASCII.
    return data.decode(marked_encoding(data) or "utf-8", errors="replace").removeprefix("\ufeff")


@contextmanager
def explaining_file(path: str) -> Iterator[None]:
    try:
        yield
    except SchemaError as error:
        advice = "Name an Avro schema or a .proto file"
        raise ConfigError(
            printable(f"registry.schema_file: {path} cannot be used: {error}. {advice}.")
        ) from None
