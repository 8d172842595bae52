"""Symmetric tensors of summed products, and how they change when their variables do."""

import numpy as np

from cuped_stream.common.arrays import Floats, Ints

_SHORT_RUN = 256
_NARROW = 12
# A matrix product is slow on so few columns.
_THIN = 4
_UNITS_AT_ONCE = 8192


def power_sums(columns: Floats, starts: Ints, order: int) -> tuple[Floats, ...]:
    """For each run of units, the sums of the products of 2 to `order` columns."""
    width, units = columns.shape
    if order == 2 and width <= _NARROW and units < _SHORT_RUN * len(starts):
        # With many short runs, a pass for each pair of columns beats a matrix product for each run.
        second = np.empty((len(starts), width, width))
        for row in range(width):
            sums = np.add.reduceat(columns[row] * columns[row:], starts, axis=1).T
            second[:, row, row:] = second[:, row:, row] = sums
        return (second,)
    runs = np.split(columns, starts[1:], axis=1)
    second = np.array([np.vecdot(run[:, None], run) if width <= _THIN else run @ run.T for run in runs])
    if order == 2:
        return (second,)
    thirds, fourths = zip(*map(_higher_sums, runs), strict=True)
    return second, np.array(thirds), np.array(fourths)


def _higher_sums(run: Floats) -> tuple[Floats, Floats]:
    """The third and fourth sums, from the products of each different pair of columns."""
    width, unit_count = run.shape
    left, right = np.triu_indices(width)
    pair_count = len(left)
    pair_of = np.empty((width, width), dtype=np.intp)
    pair_of[left, right] = pair_of[right, left] = np.arange(pair_count)
    third, fourth = np.zeros((pair_count, width)), np.zeros((pair_count, pair_count))
    for start in range(0, unit_count, _UNITS_AT_ONCE):
        units = run[:, start : start + _UNITS_AT_ONCE]
        pairs = units[left] * units[right]
        third += pairs @ units.T
        fourth += pairs @ pairs.T
    return third[pair_of], fourth[pair_of][:, :, pair_of]


def recentered(comoments: tuple[Floats, ...], count: Ints, shift: Floats) -> tuple[Floats, ...]:
    """The sums of orders 2 to 4 for z + shift, from those of centered z: a binomial expansion."""
    units = np.asarray(count)[..., None, None]
    square = shift[..., :, None] * shift[..., None, :]
    second, third, fourth = comoments
    # Each term is written with the shift in one place, and `_with_shift` puts it in every place.
    inner = third + _with_shift(second / 2 + units * square / 12, shift)
    return (
        second + units * square,
        third + _with_shift(second + units * square / 3, shift),
        fourth + _with_shift(inner, shift),
    )


def _with_shift(tensor: Floats, shift: Floats) -> Floats:
    """The sum of the outer products that put `shift` on each axis in turn."""
    rank = tensor.ndim - shift.ndim + 1
    product = tensor[..., None] * np.expand_dims(shift, tuple(range(-rank - 1, -1)))
    total: Floats = np.sum([np.moveaxis(product, -1, -1 - axis) for axis in range(rank + 1)], axis=0)
    return total


def sheared(tensor: Floats, factors: Floats, targets: slice, sources: slice) -> Floats:
    """The sums after each target variable has gained its factor times its source variable."""
    rank = tensor.ndim - factors.ndim + 1
    factors = np.expand_dims(factors, tuple(range(-rank, -1)))
    result = tensor.copy()
    for axis in range(-rank, 0):
        view = np.moveaxis(result, axis, -1)
        view[..., targets] += factors * view[..., sources]
    return result
