"""The messages of a batch that are versions of records. `ledger/versions.py` says what becomes of them."""

from collections.abc import Collection, Iterator

import numpy as np

from cuped_stream.common.arrays import Bools, Floats, Hashes, Ints
from cuped_stream.common.clock import instant_of
from cuped_stream.common.paths import choices_of
from cuped_stream.config.source import Changes
from cuped_stream.folding.event_fields import named, within_names
from cuped_stream.folding.screening import UNKNOWN, Rejection
from cuped_stream.ledger.facts import NO_ID, Facts
from cuped_stream.ledger.streams import COPY_MARGIN, Streams
from cuped_stream.ledger.versions import NO_NUMBER, marked_keys, version_ids
from cuped_stream.plan import Plan
from cuped_stream.reading.batch import Batch
from cuped_stream.reading.columns.ids import Ids, read_ids
from cuped_stream.reading.columns.times import NO_TIME

BARE_DELETE = "delete_without_unit"
# In a delete that has only its key, Debezium writes this for each number that may not be null.
_ZERO = read_ids(["0"]).hashes


class Versions:
    """Reads the versions in one batch. No filter applies to them, since any version supersedes the last."""

    def __init__(self, plan: Plan, changes: Changes, streams: Streams, batch: Batch) -> None:
        self._plan, self._changes, self._streams, self._batch = plan, changes, streams, batch
        self.rejections: list[Rejection] = []
        self._is_delete = batch.matches(changes.deleted) if changes.deleted else np.zeros(batch.size, bool)
        self.is_event = ~self._is_delete
        """For each row of the batch, whether it may count as an event."""
        self._rows = self._rows_of_records()
        keys = batch[changes.key].take(self._rows).ids
        self._times, self._numbers = self._change_times(), self._version_numbers()
        is_valid = np.ones(len(self._rows), bool)
        for reason, faulty in (
            ("no_key", ~keys.present),
            ("unreadable_version", (self._times == NO_TIME) | np.isnan(self._numbers)),
            (BARE_DELETE, self._are_bare_deletes()),
        ):
            self._reject(self._rows[faulty & is_valid], reason)
            is_valid &= ~faulty
        self._is_valid = is_valid
        # Tables number their rows alike, so each event's name has keys of its own.
        keys_by_name = within_names(plan, batch, self._rows, keys.hashes)
        self._keys = marked_keys(keys_by_name, self._is_delete[self._rows])
        self._ids = np.full(batch.size, NO_ID, np.uint64)
        self._ids[self._rows] = version_ids(self._keys, self._times, self._numbers)
        # Versions are kept only so much longer than events, and no event may outlast its version.
        event_times = batch[str(plan.input.time)].take(self._rows).times
        is_ahead = is_valid & self.is_event[self._rows] & (event_times > self._times + COPY_MARGIN)
        self._reject(self._rows[is_ahead], "dated_ahead")

    def event_ids(self, rows: Ints, otherwise: Hashes) -> Hashes:
        return np.where(self._ids[rows] == NO_ID, otherwise, self._ids[rows])

    def known_from(self, rows: Ints, times: Ints) -> Ints:
        """When these rows' contents were so: at their own times, or at a later change."""
        changed = np.full(self._batch.size, NO_TIME)
        changed[self._rows] = self._times
        known_from: Ints = np.maximum(times, changed[rows])
        return known_from

    def explained(self, unreadable: list[Rejection]) -> Iterator[Rejection]:
        """A tombstone only follows a delete. But where no message says `deleted`, it is the delete."""
        for rejection in unreadable:
            if rejection.reason != "delete_marker":
                yield rejection
            elif not self._changes.deleted:
                yield rejection._replace(reason=BARE_DELETE)

    def facts(self, wanted: Collection[int]) -> Iterator[tuple[Facts, Ints]]:
        """The facts of the `wanted` streams of versions, each with its row."""
        fields = self._plan.input
        units, has_unit = self._holders(str(fields.unit), self._is_valid)
        aliases, _ = self._holders(fields.alias, self._is_valid & ~has_unit)
        for index in sorted(wanted):
            stream = self._streams.all[index]
            if stream.content != "versions":
                continue
            places, holders = units if stream.kind == "outcome" else aliases
            is_its = named(self._plan, self._batch, stream.events)[self._rows[places]]
            places, holders = places[is_its], holders[is_its]
            streams = np.full(len(places), index)
            facts = Facts(holders, self._times[places], self._keys[places], streams, self._numbers[places])
            yield facts, self._rows[places]

    def _rows_of_records(self) -> Ints:
        """A message with neither a key nor a time of change is a plain event, as a tracker's is."""
        batch, changes = self._batch, self._changes
        events = {
            event for stream in self._streams.all if stream.content == "versions" for event in stream.events
        }
        is_named = named(self._plan, batch, events)
        is_named[list(batch.unreadable)] = False
        rows = np.flatnonzero(is_named)
        if batch.origins is not None:
            rows = rows[np.diff(batch.origins[rows], prepend=-1) > 0]
        if changes.time_field is None or (self._plan.source and self._plan.source.name):
            return rows
        has_time = batch[changes.time_field].take(rows).times != NO_TIME
        is_version: Bools = batch[changes.key].take(rows).ids.present | has_time
        return rows[is_version]

    def _change_times(self) -> Ints:
        time = self._changes.time
        if isinstance(time, str):
            return self._batch[time].take(self._rows).times
        return np.full(len(self._rows), instant_of(time))

    def _version_numbers(self) -> Floats:
        if self._changes.version is None:
            return np.full(len(self._rows), NO_NUMBER)
        column = self._batch[self._changes.version].take(self._rows)
        absent = column.numbers.absent
        return column.usable_numbers if absent is None else np.where(absent, NO_NUMBER, column.usable_numbers)

    def _are_bare_deletes(self) -> Bools:
        """The deletes that do not say whose record they end. One with its whole row may well be a guest's."""
        fields = self._plan.input
        is_bare = self._is_delete[self._rows]
        rows = self._rows[is_bare]
        paths = [path for field in (fields.unit, fields.alias) if field for path in choices_of(field)]
        is_whole = np.zeros(len(rows), bool)
        for path in paths:
            ids = self._ids_in(path, rows)
            is_whole |= ids.present & (ids.hashes != _ZERO)
        # A time beside the id, in `before` say, shows that the row is there.
        parents = {_parent_of(path) for path in paths}
        for path in set(choices_of(str(fields.time))) - set(choices_of(self._changes.time_field or "")):
            if _parent_of(path) in parents:
                is_whole |= self._batch[path].take(rows).times > 0
        is_bare[is_bare] = ~is_whole
        return is_bare

    def _holders(self, field: str | None, among: Bools) -> tuple[tuple[Ints, Hashes], Bools]:
        """Each different id in the field's paths, after its place in `_rows`; and which places have any.

        All but a message's first get the version without its event. So a record that moves from
        `before.customer_id` to `after.customer_id` leaves the former.
        """
        places, holders = [np.empty(0, np.intp)], [np.empty(0, np.uint64)]
        seen: list[Ids] = []
        has_any = np.zeros(len(self._rows), bool)
        for path in choices_of(field) if field else ():
            ids = self._ids_in(path, self._rows)
            is_new = among & ids.present
            for earlier in seen:
                is_new &= ids.hashes != earlier.hashes
            seen.append(ids)
            has_any |= is_new
            places.append(np.flatnonzero(is_new))
            holders.append(ids.hashes[is_new])
        # Within a stream, the facts' offsets must rise.
        order = np.argsort(np.concatenate(places), kind="stable")
        return (np.concatenate(places)[order], np.concatenate(holders)[order]), has_any

    def _ids_in(self, path: str, rows: Ints) -> Ids:
        ids = self._batch[path].take(rows).ids
        return Ids(ids.hashes, ids.present & ~self._plan.placeholders.among(ids.hashes))

    def _reject(self, rows: Ints, reason: str) -> None:
        self.rejections += [Rejection(row, reason, UNKNOWN) for row in rows.tolist()]
        self.is_event[rows] = False


def _parent_of(path: str) -> str:
    parent, _, _ = path.rpartition(".")
    return parent
