"""Noticing that the config's file has changed, and judging whether a running worker can take it."""

import logging
import stat
import time
from collections.abc import Callable
from pathlib import Path

from cuped_stream.config import Config
from cuped_stream.errors import ConfigError, CupedError
from cuped_stream.plan import Plan
from cuped_stream.results.live_status import LiveStatus

log = logging.getLogger(__name__)
_RELOADED_KAFKA_KEYS = ("interval", "keep")
# An editor may write a file in pieces, and its first half can be a valid config.
_QUIET_SECONDS = 0.3
_NO_FILE = ()
"""The identity of a pipe, or of anything else that is not a regular file."""


class ConfigFile:
    """The config that a worker runs, which follows its file."""

    def __init__(self, path: str, requests: list[int]) -> None:
        """Whatever is put into `requests` asks for a reload, even if the file seems unchanged."""
        self._path, self._requests = path, requests
        self._seen = self._identity()
        self._read = self._seen
        """The file's identity when it was last read."""
        self._seen_since = time.monotonic()
        self.plan = Plan(Config.load(path))

    @property
    def is_due(self) -> bool:
        identity = self._identity()
        if identity != self._seen:
            self._seen, self._seen_since = identity, time.monotonic()
        is_quiet = time.monotonic() - self._seen_since >= _QUIET_SECONDS
        return bool(self._requests) or (self._seen != self._read and is_quiet)

    def reload(self, live_status: LiveStatus, check: Callable[[Config], None]) -> Plan:
        """The plan to run from now on. `check` raises for a config that the broker cannot serve."""
        if not self.is_due:
            return self.plan
        self._requests.clear()
        try:
            config = self._load()
            check(config)
        except CupedError as error:
            self._read = self._seen
            live_status.config_trouble = (
                f"The config was not reloaded, and the last good one runs on. {error}"
            )
            log.error("%s", live_status.config_trouble)
            return self.plan
        self._read = self._seen
        live_status.config_trouble = None
        if config == self.plan.config and repr(config) == repr(self.plan.config):  # == ignores the order
            log.info("Read the config again. Nothing in it has changed.")
        else:
            log.info("Reloaded the config.%s", _summary(self.plan.config, config))
            self.plan = Plan(config)
        return self.plan

    def _load(self) -> Config:
        if self._seen == _NO_FILE:
            raise ConfigError(f"{self._path} is no file, so it can be read only once. Restart the worker.")
        config = Config.load(self._path)
        if keys := _keys_that_need_a_restart(self.plan.config, config):
            raise ConfigError(
                f"A change to {', '.join(keys)} needs a restart. Restart the worker, or undo it."
            )
        return config

    def _identity(self) -> tuple[int, ...] | None:
        """Changes whenever the file does that the path leads to, through any links. None if there is none."""
        try:
            status = Path(self._path).stat()
        except OSError:
            return None
        is_file = stat.S_ISREG(status.st_mode)
        return (
            (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns) if is_file else _NO_FILE
        )


def _keys_that_need_a_restart(old: Config, new: Config) -> list[str]:
    keys = [
        f"{section}.{key}"
        for section in ("kafka", "http")
        for key, value in getattr(old, section)
        if value != getattr(getattr(new, section), key) and key not in _RELOADED_KAFKA_KEYS
    ]
    if old.input.kind != new.input.kind:
        keys.append("input.kind")
    return keys


def _summary(old: Config, new: Config) -> str:
    sentences = []
    for kind in ("experiments", "metrics", "sources", "attributes"):
        before, after = getattr(old, kind), getattr(new, kind)
        changed = {name for name in before.keys() & after.keys() if before[name] != after[name]}
        for verb, names in (
            ("Added", after.keys() - before.keys()),
            ("Changed", changed),
            ("Removed", before.keys() - after.keys()),
        ):
            if names:
                sentences.append(f" {verb} {kind}: {', '.join(map(repr, sorted(names)))}.")
    if old.kafka.keep != new.kafka.keep:
        sentences.append(" Changed kafka.keep, which decides what is deleted.")
    return "".join(sentences)
