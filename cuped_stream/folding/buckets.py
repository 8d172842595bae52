"""Cells by the bucket of the value, from which any percentile cap or quantile can be read later."""

import numpy as np

from cuped_stream.common.arrays import Floats, Ints, run_starts, stable_order
from cuped_stream.folding.grouped_rows import GroupedRows
from cuped_stream.state.strata import UNITS_BUCKET, bucket_name
from cuped_stream.state.tally import CellKey
from cuped_stream.stats import caps
from cuped_stream.stats.cells import Cells
from cuped_stream.stats.histograms import Histograms


def by_cap_bucket(
    values: Floats, groups: GroupedRows, keys: list[CellKey]
) -> tuple[GroupedRows, list[CellKey]]:
    """`values` has one for each of the groups' rows."""
    codes = (np.arange(len(keys)) * len(caps.EDGES)).repeat(groups.sizes) + caps.buckets_of(values)
    order = stable_order(codes, len(keys) * len(caps.EDGES))
    starts = run_starts(codes := codes.take(order))
    owners, buckets = np.divmod(codes[starts], len(caps.EDGES))
    keys = _with_buckets(keys, owners, buckets)
    return GroupedRows(groups.rows.take(order), starts, owners.tolist(), [key[2] for key in keys]), keys


def fold_histograms(
    histograms: Histograms, groups: GroupedRows, keys: list[CellKey]
) -> tuple[list[CellKey], Cells]:
    """`histograms` has a unit for each of the groups' rows."""
    owners, buckets, cells = histograms.fold(np.arange(len(keys)).repeat(groups.sizes))
    units = groups.count(histograms.entries > 0)
    counted = cells.blank(len(used := np.flatnonzero(units)))
    counted.count[:] = units[used]
    owners, buckets = np.append(owners, used), np.append(buckets, np.full(len(used), UNITS_BUCKET))
    return _with_buckets(keys, owners, buckets), Cells.concatenate([cells, counted])


def _with_buckets(keys: list[CellKey], owners: Ints, buckets: Ints) -> list[CellKey]:
    return [
        (accumulator, segment, bucket_name(group, bucket))
        for (accumulator, segment, group), bucket in zip(
            map(keys.__getitem__, owners.tolist()), buckets.tolist(), strict=True
        )
    ]
