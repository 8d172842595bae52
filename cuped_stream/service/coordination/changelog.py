"""The shards topic as named entries of any size."""

from dataclasses import dataclass, field

import msgspec

from cuped_stream.service.kafka.clients import BATCH_BYTES
from cuped_stream.service.kafka.sender import Sender

Name = tuple[str | int, ...]
_decode_key = msgspec.json.Decoder(Name).decode


@dataclass
class _Entry:
    keys: set[bytes] = field(default_factory=set)
    chunks: dict[int, bytes] = field(default_factory=dict)
    count: int = 0
    """How many chunks its latest version has."""


class Changelog:
    """The shards topic as named entries of any size.

    A record's key is its entry's name, its chunk's index and the number of chunks.
    """

    def __init__(self, topic: str) -> None:
        self.topic = topic
        self.changed: set[Name] = set()
        self._entries: dict[Name, _Entry] = {}
        self._keys: set[bytes] = set()

    def absorb(self, key: bytes | None, value: bytes | None) -> None:
        if value is None and key not in self._keys:
            return  # the first release left millions of these a day
        try:
            *parts, index, count = _decode_key(key or b"")
        except (msgspec.MsgspecError, ValueError):
            return  # not written by this service
        if not (key and parts and isinstance(index, int) and isinstance(count, int) and 0 <= index < count):
            return
        name = tuple(parts)
        entry = self._entries.setdefault(name, _Entry())
        self.changed.add(name)
        if value is None:
            entry.keys.discard(key)
            self._keys.discard(key)
            if count == entry.count:
                entry.chunks.pop(index, None)
            if not entry.keys:
                del self._entries[name]
            return
        if count != entry.count:
            entry.chunks, entry.count = {}, count
        entry.keys.add(key)
        self._keys.add(key)
        entry.chunks[index] = value

    def names(self) -> list[Name]:
        return list(self._entries)

    def size_of(self, name: Name) -> int:
        return sum(map(len, self._entries[name].chunks.values()))

    def read(self, name: Name) -> bytes | None:
        """None unless all its chunks are there."""
        entry = self._entries.get(name)
        if entry is None or len(entry.chunks) < entry.count:
            return None
        return b"".join(entry.chunks[index] for index in range(entry.count))

    def write(self, sender: Sender, name: Name, data: bytes) -> None:
        starts = range(0, len(data), BATCH_BYTES)
        for index, start in enumerate(starts):
            key = msgspec.json.encode([*name, index, len(starts)])
            sender.send(self.topic, 0, key, data[start : start + BATCH_BYTES])

    def erase(self, sender: Sender, name: Name) -> None:
        if name not in self._entries:
            return
        for key in sorted(self._entries[name].keys):
            sender.send(self.topic, 0, key, None)
