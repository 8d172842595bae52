"""The number that each event of a stream keeps."""

from typing import NamedTuple

import numpy as np

from cuped_stream import limits
from cuped_stream.common.arrays import Floats, Ints
from cuped_stream.common.text import label_of
from cuped_stream.config.aggregate import Factor, Factors
from cuped_stream.folding.event_fields import event_names
from cuped_stream.folding.metrics import example_of
from cuped_stream.ledger.facts import BLANK, as_values
from cuped_stream.ledger.layout import Stream
from cuped_stream.plan import Plan
from cuped_stream.reading.batch import Batch
from cuped_stream.reading.columns.labels import Labels


class Amounts(NamedTuple):
    """Some events' numbers, and what was wrong with them."""

    values: Floats
    """BLANK where the field is absent, and NaN where it is unusable."""
    blanks: int = 0
    example: str | None = None
    """One of the unusable values."""


def read_amounts(plan: Plan, batch: Batch, stream: Stream, rows: Ints) -> Amounts:
    if stream.path is None or not len(rows):
        return Amounts(np.zeros(len(rows)))
    column = batch[stream.path].take(rows)
    if stream.content == "hashes":
        ids = column.ids
        return Amounts(np.where(ids.present, as_values(ids.hashes), BLANK), int((~ids.present).sum()))
    values, blanks = column.usable_numbers, 0
    if (absent := column.numbers.absent) is not None:
        values, blanks = np.where(absent, BLANK, values), int(absent.sum())
    unusable = np.flatnonzero(np.isnan(values))
    amounts = Amounts(values, blanks, example_of(column, unusable) if len(unusable) else None)
    return amounts if stream.times is None else _multiplied(amounts, plan, batch, stream.times, rows)


def _multiplied(amounts: Amounts, plan: Plan, batch: Batch, times: Factor, rows: Ints) -> Amounts:
    """An absent value stays absent, whatever its factor."""
    places = np.flatnonzero(np.isfinite(amounts.values))
    factors, fault = _factors(plan, batch, times, rows[places])
    products = amounts.values[places] * factors
    if (is_too_large := np.abs(products) > limits.MAGNITUDE).any():
        products[is_too_large] = np.nan
        fault = fault or "a product that is too large"
    values = amounts.values.copy()
    values[places] = products
    return Amounts(values, amounts.blanks, min(filter(None, [amounts.example, fault]), default=None))


def _factors(plan: Plan, batch: Batch, times: Factor, rows: Ints) -> tuple[Floats | float, str | None]:
    """Each row's factor or NaN, and what one of the rows with NaN has instead."""
    if isinstance(times, float):
        return times, None
    if isinstance(times, Factors):
        is_by_event = plan.config.input.names_events_by(times.field)
        labels = event_names(plan, batch).take(rows) if is_by_event else batch[times.field].take(rows).labels
        factor_of = {label_of(name): factor for name, factor in times.by.items()}
        factors = labels.per_row([factor_of.get(name, np.nan) for name in labels.names], np.nan)
        return factors, _fault(times.field, labels.take(np.flatnonzero(np.isnan(factors))))
    column = batch[times].take(rows)
    factors = column.usable_numbers
    return factors, _fault(times, column.take(np.flatnonzero(np.isnan(factors))).labels)


def _fault(field: str, without_factor: Labels) -> str | None:
    """It is chosen so that the order of arrival does not matter."""
    names = [*without_factor.names, "null"]
    name = min((names[code] for code in np.unique(without_factor.codes).tolist()), default=None)
    return name and f"no factor for {field} = {name[: limits.EXAMPLE_CHARACTERS]}"
