"""Which values of a column meet a condition of `where`."""

import operator
from datetime import datetime

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cuped_stream.common.arrays import Bools
from cuped_stream.common.clock import instant_of
from cuped_stream.common.text import label_of
from cuped_stream.config.filters import Scalar, Tests
from cuped_stream.reading.columns.column import Column
from cuped_stream.reading.columns.times import NO_TIME


def is_any_of(column: Column, choices: tuple[Scalar, ...]) -> Bools:
    found = np.zeros(column.size, dtype=bool)
    if names := {label_of(choice) for choice in choices if isinstance(choice, str)}:
        labels = column.labels
        found |= labels.per_row([name in names for name in labels.names], False)
    if numbers := [float(choice) for choice in choices if not isinstance(choice, str)]:
        found |= np.isin(column.numbers.values, numbers)
    return found


def passes(column: Column, tests: Tests) -> Bools:
    passing = np.ones(column.size, dtype=bool)
    for test, bound in tests.bounds.items():
        compare = getattr(operator, test)
        if isinstance(bound, datetime):
            passing &= (column.times != NO_TIME) & compare(column.times, instant_of(bound))
        else:
            passing &= compare(column.usable_numbers, bound)
    barred: list[str | None] = []
    if isinstance(tests.none_of, Tests):
        passing &= ~passes(column, tests.none_of)
    elif tests.none_of:
        barred = [label_of(choice) for choice in tests.none_of if isinstance(choice, str)]
        numbers = tuple(choice for choice in tests.none_of if not isinstance(choice, str))
        passing &= ~is_any_of(column, numbers)
    if tests.exists is not None:
        absent = column.numbers.absent
        is_present = np.ones(column.size, dtype=bool) if absent is None else ~absent
        passing &= is_present == tests.exists
    if barred or tests.starts_with or tests.contains:
        passing &= _passes_as_text(column, tests, barred)
    return passing


def _passes_as_text(column: Column, tests: Tests, barred: list[str | None]) -> Bools:
    # Such fields, URLs for one, have too many values to be read as labels.
    text = column.texts.fill_null("")
    lower = pc.ascii_lower(text)
    is_truth = pc.is_in(lower, pa.array(["true", "false"]))
    if pc.any(is_truth).as_py():
        text = pc.if_else(is_truth, lower, text)
    found = pc.invert(pc.is_in(text, pa.array(barred, pa.string())))
    if tests.starts_with:
        is_whole = pc.is_in(text, pa.array([tests.whole_prefix], pa.string()))
        found = pc.and_(found, pc.or_(pc.starts_with(text, tests.starts_with), is_whole))
    if tests.contains:
        found = pc.and_(found, pc.match_substring(text, tests.contains))
    passing: Bools = found.to_numpy(zero_copy_only=False)
    return passing
