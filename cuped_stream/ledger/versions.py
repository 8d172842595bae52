"""Which version of a record counts.

Each message of a record gives a fact in a stream of versions: its time is that of the change, its value is
the version's number, and its id is the record's key. A message that passes a metric's filter also gives an
ordinary event, whose id names that version. So a version that fails the filter leaves the record no event.
"""

import numpy as np

from cuped_stream.common.arrays import Bools, Floats, Hashes, Ints, run_starts
from cuped_stream.ledger.events import Events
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


def without_superseded(events: Events, versions: Events, made_before: Ints | None) -> Events:
    """The events, less those of any version but its record's last. Those of no record all stay.

    With `made_before`, which has a time for each unit, later versions are as if they had never been made.
    """
    if not len(versions.unit):
        return events
    is_delete = (versions.id & _DELETES) > 0
    is_known = np.ones(len(is_delete), bool)
    if made_before is not None:
        is_known = versions.time < made_before[versions.unit]
    last = _last_of_each_record(versions, is_known)
    ids = pair_keys(versions.unit, version_ids(versions.id, versions.time, versions.value))
    is_standing = np.zeros(len(ids), bool)
    is_standing[last] = ~is_delete[last]
    # A message that came twice has the id of the version that stands.
    superseded = ids[~is_standing]
    superseded = superseded[~np.isin(superseded, ids[is_standing])]
    return events.where(~np.isin(pair_keys(events.unit, events.id), superseded))


def _last_of_each_record(versions: Events, among: Bools) -> Ints:
    rows = np.flatnonzero(among)
    candidates = versions.where(rows)
    records = pair_keys(candidates.unit, candidates.id & ~_DELETES)
    # Within a record, the ids differ only in the mark of a delete, which thus wins a tie.
    last_first = np.lexsort((candidates.id & _DELETES, candidates.value, candidates.time, records))[::-1]
    return rows[last_first[run_starts(records[last_first])]]
