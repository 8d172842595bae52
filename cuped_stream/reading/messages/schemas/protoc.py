"""Running protoc, which the grpcio-tools wheel holds."""

import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path

from google.protobuf.descriptor_pb2 import FileDescriptorProto, FileDescriptorSet

from cuped_stream.common.text import printable
from cuped_stream.errors import RegistryError
from cuped_stream.reading.messages.schemas.schema import SchemaError

ROOT = "(root).proto"
"""The name under which every text is compiled, so that no name in a schema becomes a path."""


def compile_text(text: str, name: str, imports: Iterable[FileDescriptorProto]) -> FileDescriptorProto:
    """A failure that is no fault of the schema is a `RegistryError`, so that its messages wait."""
    try:
        with ExitStack() as stack:
            (source, imported, compiled), descriptors = _scratch_files(stack, 3)
            source.write_bytes(text.encode(errors="replace"))
            imported.write_bytes(FileDescriptorSet(file=imports).SerializeToString())
            arguments = [
                f"--proto_path={ROOT}={source}",
                f"--descriptor_set_in={imported}",
                f"--descriptor_set_out={compiled}",
            ]
            # In a process of its own, as it prints its complaints.
            done = subprocess.run(
                [sys.executable, "-P", "-m", "grpc_tools.protoc", *arguments, ROOT],
                capture_output=True,
                stdin=subprocess.DEVNULL,
                pass_fds=descriptors,
                check=False,
            )
            if not done.returncode:
                return FileDescriptorSet.FromString(compiled.read_bytes()).file[0]
    except OSError as error:
        advice = "See to this machine, or name a folder that can be written in TMPDIR"
        raise RegistryError(printable(f"protoc cannot be run for a schema ({error}). {advice}.")) from None
    complaints = done.stderr.decode(errors="replace")
    either_name = f"{re.escape(ROOT)}|{re.escape(str(source))}"
    if found := re.search(rf"^(?:{either_name}):(?:(\d+):\d+:)? (?!warning)(.*)", complaints, re.MULTILINE):
        place = f"line {found[1] or 1}{'' if name == ROOT else f' of {name}'}"
        raise SchemaError(f"it is not valid Protobuf ({place}: {found[2][:200].rstrip('.')})")
    last = printable(complaints.strip().rpartition("\n")[2][:200])
    raise RegistryError(f"protoc ended with status {done.returncode} ({last}). Install grpcio-tools again.")


def _scratch_files(stack: ExitStack, count: int) -> tuple[list[Path], list[int]]:
    """Their paths, and what a child must inherit to open them. A container may have no folder to write in."""
    if not hasattr(os, "memfd_create"):
        folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="cuped-stream-"))
        return [Path(folder, str(number)) for number in range(count)], []
    descriptors = []
    for _ in range(count):
        descriptors.append(os.memfd_create("protoc"))
        stack.callback(os.close, descriptors[-1])
    return [Path(f"/proc/self/fd/{descriptor}") for descriptor in descriptors], descriptors
