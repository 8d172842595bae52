"""Which version of a record counts.

Each message of a record gives a fact in a stream of versions: its time is that of the change, its value is
the version's number, and its id is the record's key. A message that passes a metric's filter also gives an
ordinary event, whose id names that version. So a version that fails the filter leaves the record no event.
"""

import numpy as np

from cuped_stream.common.arrays import Bools, Floats, Hashes, Ints, run_starts
from cuped_stream.ledger.events import Events
from cuped_stream.ledger.facts import is_among
from cuped_stream.ledger.links import pair_keys
from cuped_stream.reading.columns.ids import scramble

NO_NUMBER = -np.inf
"""The number of a version that has none. It comes before all that have one."""
_DELETES = np.uint64(1)
"""The bit of a key that marks a delete."""


def marked_keys(keys: Hashes, is_delete: Bools) -> Hashes:
    return np.where(is_delete, keys | _DELETES, keys & ~_DELETES)


def version_ids(keys: Hashes, change_times: Ints, numbers: Floats) -> Hashes:
    """Messages that tie get one id, so they are copies of one event, of which the content picks one."""
    number_bits = (numbers + 0.0).view(np.uint64)  # adding 0 turns -0 into 0
    return scramble(pair_keys(pair_keys(change_times, scramble(number_bits)), keys & ~_DELETES))


class Records:
    """Some units' versions, sorted by record and then from the last to the first."""

    def __init__(self, versions: Events) -> None:
        records = pair_keys(versions.unit, versions.id & ~_DELETES)
        # Within a record, the ids differ only in the mark of a delete, which thus wins a tie.
        order = np.lexsort(((versions.id & _DELETES) > 0, versions.value, versions.time, records))[::-1]
        self._versions, self._records = versions.where(order), records[order]
        self._ids = pair_keys(versions.unit, version_ids(versions.id, versions.time, versions.value))[order]

    def superseded(self, made_before: Ints | None) -> Hashes:
        """What `without` takes: all versions but each record's last, and that too if it is a delete.

        With `made_before`, which has a time for each unit, later versions are as if they had never been made.
        """
        versions = self._versions
        known: Ints = np.arange(len(self._ids))
        if made_before is not None:
            known = np.flatnonzero(versions.time < made_before[versions.unit])
        last = known[run_starts(self._records[known])]
        standing = np.sort(self._ids[last[(versions.id[last] & _DELETES) == 0]])
        ids = np.sort(self._ids)
        return ids[~is_among(ids, standing)]


def without(events: Events, superseded: Hashes) -> Events:
    """The events of no record all stay."""
    return events.where(~is_among(pair_keys(events.unit, events.id), superseded))
