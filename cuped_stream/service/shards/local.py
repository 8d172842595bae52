"""A ledger's folder on the worker's disk. Losing it only slows a restart: Kafka holds everything."""

import logging
import math
import os
import re
import shutil
import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from cuped_stream.common.atomic import replacing
from cuped_stream.config.kafka import Kafka
from cuped_stream.errors import CupedError, FormatError
from cuped_stream.ledger.disk_format import LedgerPosition, read_first_version, read_ledger, write_ledger
from cuped_stream.ledger.ledger import Ledger
from cuped_stream.ledger.runs import FileRun
from cuped_stream.ledger.streams import Streams
from cuped_stream.plan.fingerprints import fingerprint
from cuped_stream.service.coordination.checkpoint import ShardId
from cuped_stream.service.kafka.cluster import OwnTopics
from cuped_stream.service.scope import Scope

log = logging.getLogger(__name__)
_SECONDS_BETWEEN = 30
# Writing takes at most this share of a shard's time.
_TIME_SHARE = 0.002
_ABANDONED_SECONDS = 600
# A file's name has at most 255 bytes.
_MOST_CHARACTERS_OF_A_TOPIC = 150


def state_folder(settings: Kafka) -> Path:
    cache = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "cuped-stream"
    return Path(os.path.expanduser(settings.state_dir or cache))  # noqa: PTH111


def ledger_folders(settings: Kafka) -> list[Path]:
    """The folders of this service's ledgers, whichever worker on this machine wrote them."""
    prefix = OwnTopics.of(settings).shuffle[:_MOST_CHARACTERS_OF_A_TOPIC]
    found = state_folder(settings).glob(f"{prefix}-*")
    return [
        folder for folder in found if re.fullmatch(r"-\d+-[0-9a-f]{16}", folder.name.removeprefix(prefix))
    ]


class Sweeper:
    """Deletes the folders of partitions that have moved to another machine, as nobody trims those."""

    def __init__(self) -> None:
        self._started = self._swept_at = time.monotonic()

    def sweep(self, settings: Kafka, owned: Iterable[Path]) -> None:
        now = time.monotonic()
        if now < self._swept_at + _ABANDONED_SECONDS / 10:
            return
        self._swept_at = now
        for folder in owned:
            with suppress(OSError):
                os.utime(folder)  # workers may share a state_dir
        if now <= self._started + _ABANDONED_SECONDS:
            return
        for folder in ledger_folders(settings):
            with suppress(OSError):
                if folder.stat().st_mtime < time.time() - _ABANDONED_SECONDS:
                    shutil.rmtree(folder)


class LocalCopy:
    """A ledger's folder on the worker's disk."""

    def __init__(self, shard: ShardId, scope: Scope) -> None:
        self._shard = shard = scope.on_disk(shard)
        self._prefix = f"{shard.topic[:_MOST_CHARACTERS_OF_A_TOPIC]}-{shard.partition}-"
        self.folder = state_folder(scope.plan.config.kafka) / f"{self._prefix}{fingerprint(shard)}"
        self._path = self.folder / "ledger"
        self._due_at = time.monotonic() + _SECONDS_BETWEEN
        self._saved_at = -math.inf
        self._turn = 0
        """Each save verifies one run, and they take turns."""

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._due_at

    def hasten(self) -> None:
        """Save soon, however long the last save took."""
        self._due_at = min(self._due_at, self._saved_at + _SECONDS_BETWEEN)

    def load(self, streams: Streams) -> tuple[Ledger, LedgerPosition] | None:
        definition = fingerprint(self._shard, streams.id, [stream.id for stream in streams.all])
        first_version = self.folder.with_name(f"{self._prefix}{definition}.ledger")
        for path, read in ((self._path, read_ledger), (first_version, read_first_version)):
            try:
                with path.open("rb") as stream:
                    return read(stream, streams, self.folder)
            except (FileNotFoundError, NotADirectoryError):
                continue
            except (OSError, FormatError) as error:
                log.warning("%s is not used (%s). The ledger is rebuilt from Kafka.", path, error)
        return None

    def start_afresh(self, streams: Streams) -> Ledger:
        shutil.rmtree(self.folder, ignore_errors=True)
        try:
            self._make_folder()
        except OSError as error:
            log.warning("Cannot use %s (%s). Events go to the temporary folder.", self.folder, error.strerror)
            return Ledger(streams)
        return Ledger(streams, self.folder)

    def save(self, ledger: Ledger, position: LedgerPosition) -> None:
        started = time.monotonic()
        fact_store = ledger.fact_store
        try:
            self._make_folder()
            fact_store.restore_files()
            for run in set(fact_store.runs) - fact_store.written_runs:
                run.sync()
            with replacing(self._path) as stream:
                write_ledger(stream, ledger, position)
            fact_store.written_runs = set(fact_store.runs)
            self._tidy({self._path, *(run.path for run in fact_store.runs if isinstance(run, FileRun))})
        except FormatError:
            raise
        except (OSError, CupedError) as error:
            log.warning("No local checkpoint was written, so a restart will be slower: %s", error)
        self._saved_at = now = time.monotonic()
        self._due_at = now + max(_SECONDS_BETWEEN, (now - started) / _TIME_SHARE)
        if fact_store.runs:  # a disk can go bad without a file's date changing
            self._turn += 1
            fact_store.runs[self._turn % len(fact_store.runs)].verify(thoroughly=True)

    def _make_folder(self) -> None:
        self.folder.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        self.folder.mkdir(mode=0o700, exist_ok=True)

    def _tidy(self, needed: set[Path | None]) -> None:
        """Delete merged runs, the drafts of a worker that was killed, and the copies of version 1."""
        paths = set(self.folder.iterdir())
        for pattern in (f"{self._prefix}*.ledger", f".{self._prefix}*.tmp"):
            paths.update(self.folder.parent.glob(pattern))
        for path in paths - needed:
            with suppress(OSError):
                path.unlink()
