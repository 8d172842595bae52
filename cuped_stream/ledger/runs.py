"""Runs of facts that are sorted by unit: small ones in memory, and the rest in mapped Arrow files."""

import mmap
import os
import secrets
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import IO, Annotated

import crc32c
import msgspec
import numpy as np
import pyarrow as pa

from cuped_stream import limits
from cuped_stream.errors import CupedError, FormatError
from cuped_stream.ledger.facts import Facts
from cuped_stream.reading.columns.slices import from_numpy

SUFFIX = ".facts"
_COLUMNS = ("unit", "time", "id", "stream", "value")

Spans = dict[int, tuple[int, int]]
"""For each stream, its first and its last time."""


class DamagedRunError(FormatError):
    """A run's file is no longer what was written."""


class RunHeader(msgspec.Struct):
    """What a ledger remembers of a run's file."""

    name: Annotated[str, msgspec.Meta(pattern=r"^[0-9a-f]{16}\Z")]
    checksum: int
    spans: Spans


class Run:
    """Facts that are sorted by unit. They never change."""

    def __init__(self, facts: Facts) -> None:
        self.facts = facts

    def __len__(self) -> int:
        return len(self.facts)

    @cached_property
    def spans(self) -> Spans:
        stream, time = self.facts.stream, self.facts.time
        sizes = np.bincount(stream)
        firsts, lasts = np.full(len(sizes), time.max()), np.full(len(sizes), time.min())
        np.minimum.at(firsts, stream, time)
        np.maximum.at(lasts, stream, time)
        return {index: (int(firsts[index]), int(lasts[index])) for index in np.flatnonzero(sizes).tolist()}

    def verify(self, *, thoroughly: bool = False) -> None:
        """Raise DamagedRunError if its facts may have changed."""

    def release(self) -> None:
        """Give back the memory that reading it took."""

    def sync(self) -> None:
        """Make its file last through a power cut."""

    def discard(self) -> None:
        """Delete its file."""


class FileRun(Run):
    """A run in a file. It is mapped only to read: a full disk kills a process that writes to a map."""

    def __init__(self, file: IO[bytes], path: Path | None, header: RunHeader) -> None:
        self.path, self.header, self.spans = path, header, header.spans
        self._identity = self._identity_now(os.fstat(file.fileno()))
        self._map = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        table = pa.ipc.open_file(pa.py_buffer(self._map)).get_batch(0)
        super().__init__(Facts(*(table[name].to_numpy() for name in _COLUMNS)))

    @classmethod
    def write(cls, run: Run, folder: Path | None) -> "FileRun":
        """With no folder the file has no name, so it goes with the process, however that ends."""
        name = secrets.token_hex(8)
        path = folder / f"{name}{SUFFIX}" if folder else None
        table = pa.record_batch(list(map(from_numpy, run.facts.columns)), _COLUMNS)
        with _new_file(path) as file:
            with pa.ipc.new_file(file, table.schema) as writer:
                writer.write_batch(table)
            file.flush()
            return cls(file, path, RunHeader(name, _checksum(file), run.spans))

    @classmethod
    def open(cls, header: RunHeader, folder: Path) -> "FileRun":
        path = folder / f"{header.name}{SUFFIX}"
        try:
            with path.open("rb") as file:
                if _checksum(file) == header.checksum:
                    return cls(file, path, header)
        except (OSError, ValueError, KeyError) as error:
            raise DamagedRunError(f"needs {path.name}, which cannot be read ({error})") from None
        raise DamagedRunError(f"needs {path.name}, which is cut short or corrupt")

    def verify(self, *, thoroughly: bool = False) -> None:
        if self.path is None:
            return
        with suppress(FileNotFoundError):  # the map outlives the name
            identity = self._identity_now(self.path.stat())
            if identity != self._identity:
                self._identity = identity
                thoroughly = True
        if self._map.size() < len(self._map):
            raise DamagedRunError(f"{self.path} was cut short")
        if thoroughly:
            is_whole = crc32c.crc32c(self._map) == self.header.checksum
            self.release()
            if not is_whole:
                raise DamagedRunError(f"{self.path} is corrupt")

    def release(self) -> None:
        self._map.madvise(mmap.MADV_DONTNEED)

    def sync(self) -> None:
        if self.path:
            with self.path.open("rb") as file:
                os.fsync(file.fileno())

    def discard(self) -> None:
        if self.path:
            with suppress(OSError):
                self.path.unlink()

    @staticmethod
    def _identity_now(status: os.stat_result) -> tuple[int, int]:
        return status.st_size, status.st_ctime_ns


@contextmanager
def _new_file(path: Path | None) -> Iterator[IO[bytes]]:
    try:
        if path:
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with path.open("x+b") if path else tempfile.TemporaryFile(prefix="cuped-") as file:
            yield file
    except OSError as error:
        if path:
            with suppress(OSError):
                path.unlink()
        setting = "kafka.state_dir" if path else "TMPDIR"
        folder = path.parent if path else os.environ.get("TMPDIR", "the temporary folder")
        raise CupedError(
            f"Cannot write events to {folder}: {error.strerror or error}. "
            f"Make room there, or set {setting} to another folder."
        ) from error


def _checksum(file: IO[bytes]) -> int:
    file.seek(0)
    checksum = 0
    block = memoryview(bytearray(limits.MIB))
    while size := file.readinto(block):  # type: ignore[attr-defined]
        checksum = crc32c.crc32c(block[:size], checksum)
    return checksum
