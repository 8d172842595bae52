"""The fields that every raw event has."""

from collections.abc import Container

import numpy as np

from cuped_stream.common.arrays import Bools, Hashes, Ints
from cuped_stream.common.text import label_of
from cuped_stream.ledger.facts import NO_ID
from cuped_stream.ledger.links import pair_keys
from cuped_stream.plan import Plan
from cuped_stream.reading.batch import Batch
from cuped_stream.reading.columns.ids import read_ids
from cuped_stream.reading.columns.labels import Labels


def event_names(plan: Plan, batch: Batch) -> Labels:
    """Each row's event. The source's `name` is that of the rows which carry none."""
    field = plan.input.event
    carried = batch[field].labels if field else Labels(np.full(batch.size, -1), [])
    name = label_of(plan.source.name) if plan.source else None
    if name is None:
        return carried
    names = list(dict.fromkeys([*carried.names, name]))
    return Labels(np.where(carried.codes < 0, names.index(name), carried.codes), names)


def named(plan: Plan, batch: Batch, events: Container[str | None]) -> Bools:
    labels = event_names(plan, batch)
    return labels.per_row([name in events for name in labels.names], False)


def within_names(plan: Plan, batch: Batch, rows: Ints, ids: Hashes) -> Hashes:
    """The rows' ids, made to differ between events of different names."""
    names = event_names(plan, batch).take(rows)
    return pair_keys(read_ids([*names.names, ""]).hashes.take(names.codes), ids)


def event_ids(plan: Plan, batch: Batch, rows: Ints) -> Hashes:
    if plan.input.event_id is None:
        return np.full(len(rows), NO_ID, np.uint64)
    ids = batch[plan.input.event_id].take(rows).ids
    return np.where(ids.present & ~plan.placeholders.among(ids.hashes), ids.hashes, np.uint64(NO_ID))
