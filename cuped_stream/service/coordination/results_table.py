"""What the results topic holds now."""

from contextlib import suppress

import msgspec

from cuped_stream.records import Record, decode_record


class ResultsTable:
    """The latest value of each key on the results topic."""

    def __init__(self) -> None:
        self.values: dict[bytes, bytes] = {}
        self.version = 0
        self._records: dict[bytes, Record] = {}
        self._stale: dict[bytes, None] = {}
        """The keys that have changed since `records` was last called, in order."""

    def absorb(self, key: bytes | None, value: bytes | None) -> None:
        if key is None:
            return
        self.version += 1
        self._stale[key] = None
        if value is None:
            self.values.pop(key, None)
        else:
            self.values[key] = value

    def records(self) -> dict[bytes, Record]:
        """Those that can be read. The mapping is replaced when they change, never altered."""
        if self._stale:
            records = self._records.copy()
            for key in self._stale:
                record = _decode(self.values.get(key))
                if record is None:
                    records.pop(key, None)
                else:
                    records[key] = record
            self._records, self._stale = records, {}
        return self._records


def _decode(value: bytes | None) -> Record | None:
    with suppress(msgspec.MsgspecError, ValueError, RecursionError):
        record: Record = decode_record(value or b"")
        return record
    return None
