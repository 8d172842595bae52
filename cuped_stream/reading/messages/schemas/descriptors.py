"""From Protobuf schemas, as text or serialized, to descriptors. The grpcio-tools wheel holds protoc."""

import base64
import re
import subprocess
import sys
import tempfile
from contextlib import suppress
from importlib import import_module
from pathlib import Path

from google.protobuf.descriptor import FileDescriptor
from google.protobuf.descriptor_pb2 import FileDescriptorProto, FileDescriptorSet
from google.protobuf.descriptor_pool import DescriptorPool
from google.protobuf.message import DecodeError

from cuped_stream.common.text import printable
from cuped_stream.errors import RegistryError
from cuped_stream.reading.messages.schemas.schema import PROTOBUF, Schema, SchemaError, imports_of

_ROOT = "(root).proto"
# Registries take these imports as known, and list no reference for them. Names and numbers are Confluent's.
_META_OPTIONS = {
    "File": "file",
    "Message": "message",
    "Field": "field",
    "Enum": "enum",
    "EnumValue": "enum_value",
}
_CONFLUENT = {
    "confluent/type/decimal.proto": """package confluent.type;
        message Decimal { bytes value = 1; uint32 precision = 2; int32 scale = 3; }""",
    "confluent/types/decimal.proto": 'import public "confluent/type/decimal.proto";',
    "confluent/type/variant.proto": """package confluent.type;
        message Variant { bytes metadata = 1; bytes value = 2; }""",
    "confluent/meta.proto": """package confluent;
        import "google/protobuf/descriptor.proto";
        message Rule { string name = 1; string doc = 2; string expr = 3; string sql = 4; }
        message Meta { string doc = 1; map<string, string> params = 2; repeated string tags = 3;
                       repeated Rule rules = 4; }"""
    + "".join(
        f"extend google.protobuf.{kind}Options {{ Meta {name}_meta = 1088; }}"
        for kind, name in _META_OPTIONS.items()
    ),
}


def descriptor_of(schema: Schema) -> FileDescriptor:
    """The schema's file, in a pool of its own, since versions of one schema have the same names."""
    files: dict[str, FileDescriptorProto] = {}
    pool = DescriptorPool()
    try:
        _add(files, _ROOT, schema)
        for file in files.values():
            pool.Add(file)
    except (TypeError, ValueError, DecodeError, RecursionError) as error:
        raise SchemaError(f"it is not valid Protobuf ({str(error)[:200]})") from None
    found: FileDescriptor = pool.FindFileByName(_ROOT)
    return found


def is_serialized(schema: Schema) -> bool:
    """Python's serializer registers a descriptor in base64, which some registries hand back as it is."""
    return bool(re.fullmatch(r"[A-Za-z0-9+/]+=*", schema.text.strip()))


def _add(files: dict[str, FileDescriptorProto], name: str, schema: Schema) -> None:
    """Add the schema to `files` under that name, after all that it imports."""
    file = FileDescriptorProto.FromString(base64.b64decode(schema.text)) if is_serialized(schema) else None
    imports = imports_of(schema.text) if file is None else file.dependency
    for imported in imports:
        if imported not in files:
            _add(files, imported, _built_in(imported) or _referenced(schema, imported, name))
    files[name] = _compile(schema.text, name, files) if file is None else file
    files[name].name = name


def _referenced(schema: Schema, imported: str, name: str) -> Schema:
    if imported not in schema.references:
        raise SchemaError(f"{'it' if name == _ROOT else name} imports {imported!r}, which is not to be found")
    return schema.references[imported]


def _built_in(name: str) -> Schema | None:
    if name in _CONFLUENT:
        return Schema(PROTOBUF, f'syntax = "proto3"; {_CONFLUENT[name]}')
    if match := re.fullmatch(r"google/(protobuf|type|api|rpc)/([a-z_]+)\.proto", name):
        with suppress(ImportError):
            serialized = import_module(f"google.{match[1]}.{match[2]}_pb2").DESCRIPTOR.serialized_pb
            return Schema(PROTOBUF, base64.b64encode(serialized).decode())
    return None


def _compile(text: str, name: str, imports: dict[str, FileDescriptorProto]) -> FileDescriptorProto:
    """Run protoc in a process of its own, as it prints its complaints. No name in a schema becomes a path."""
    with tempfile.TemporaryDirectory(prefix="cuped-stream-") as scratch:
        folder = Path(scratch)
        (folder / _ROOT).write_bytes(text.encode(errors="replace"))
        (folder / "in").write_bytes(FileDescriptorSet(file=imports.values()).SerializeToString())
        arguments = ["--proto_path=.", "--descriptor_set_in=in", "--descriptor_set_out=out", _ROOT]
        command = [sys.executable, "-m", "grpc_tools.protoc", *arguments]
        done = subprocess.run(command, cwd=folder, capture_output=True, stdin=subprocess.DEVNULL, check=False)
        if not done.returncode:
            return FileDescriptorSet.FromString((folder / "out").read_bytes()).file[0]
    complaints = done.stderr.decode(errors="replace")
    if found := re.search(rf"^{re.escape(_ROOT)}:(?:(\d+):\d+:)? (?!warning)(.*)", complaints, re.MULTILINE):
        place = f"line {found[1] or 1}{'' if name == _ROOT else f' of {name}'}"
        raise SchemaError(f"it is not valid Protobuf ({place}: {found[2][:200].rstrip('.')})")
    # That is no fault of the schema, so its messages must wait and not be rejected.
    last = printable(complaints.strip().rpartition("\n")[2][:200])
    raise RegistryError(f"protoc ended with status {done.returncode} ({last}). Install grpcio-tools again.")
