"""One experiment's exposed units and their rows, in blocks that are refolded one by one."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cuped_stream.common.arrays import Bools, Floats, Hashes, Ints, run_starts
from cuped_stream.stats.histograms import Histograms

BLOCK_UNITS = 1 << 14


class UnitTable:
    """One experiment's exposed units, each with its row."""

    def __init__(self, columns: Sequence[str]) -> None:
        self.columns = list(columns)
        self.units: Hashes = np.empty(0, np.uint64)
        self.slots: Ints = np.empty(0, np.int32)
        """For each of the sorted `units`, where its row lies among all blocks."""
        self.blocks: list[Floats] = []
        """Their axes are column and slot."""
        self.histograms: dict[str, dict[int, Histograms]] = {}
        """For each column of `each`, the values of each block's units."""
        self.slot_count = 0
        self.changed: set[int] = set()

    @property
    def arrays(self) -> list[NDArray[Any]]:
        """All that it holds, in the order in which they are stored."""
        arrays: list[NDArray[Any]] = [self.units, self.slots, *self.blocks]
        for by_block in self.histograms.values():
            for histograms in by_block.values():
                arrays += histograms
        return arrays

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self.arrays)

    def put(self, units: Hashes, columns: Floats, histograms: Mapping[int, Histograms] | None = None) -> None:
        """Set the rows of these units, which are sorted. `histograms` go with the columns at their places."""
        slots = self._slots_of(units)
        self._grow_blocks()
        order = np.argsort(slots)
        blocks, places = np.divmod(slots[order], BLOCK_UNITS)
        for start, end in pairwise([*run_starts(blocks).tolist(), len(blocks)]):
            block, sources, targets = int(blocks[start]), order[start:end], places[start:end]
            self.blocks[block][:, targets] = columns[:, sources]
            for column, new in (histograms or {}).items():
                merged = self.histograms_of(column, block).replaced(targets, new.take(sources))
                self.histograms.setdefault(self.columns[column], {})[block] = merged
            self.changed.add(block)

    def histograms_of(self, column: int, block: int) -> Histograms:
        known = self.histograms.get(self.columns[column], {}).get(block) or Histograms.empty(0)
        return known.padded(self._size_of(block))

    def remove(self, units: Hashes, blank: Floats) -> None:
        """Take out those of the units that have a row. A blank row stays in their place."""
        places, known = self._find(units)
        if count := int(known.sum()):
            no_values = {self.columns.index(name): Histograms.empty(count) for name in self.histograms}
            self.put(units[known], np.repeat(blank[:, None], count, axis=1), no_values)
            self.units = np.delete(self.units, places[known])
            self.slots = np.delete(self.slots, places[known])

    def rearrange(self, columns: Sequence[str]) -> None:
        """Keep the values of the columns that stay. New ones hold 0 until their rows are put again."""
        if list(columns) != self.columns:
            is_new = [name not in self.columns for name in columns]
            sources = [self.columns.index(name) if name in self.columns else 0 for name in columns]
            for index, block in enumerate(self.blocks):
                self.blocks[index] = block[sources]
                self.blocks[index][is_new] = 0
            self.columns = list(columns)
            self.histograms = {
                name: by_block for name, by_block in self.histograms.items() if name in columns
            }

    def change_all(self) -> None:
        self.changed = set(range(len(self.blocks)))

    def fits_together(self) -> bool:
        """Whether these arrays could have come from `put`."""
        units, slots = self.units, self.slots
        has_index = (
            (units.dtype.str, slots.dtype.str) == ("<u8", "<i4")
            and units.ndim == 1
            and units.shape == slots.shape
            and bool(((slots >= 0) & (slots < self.slot_count)).all())
        )
        has_blocks = len(self.blocks) == self._blocks_needed() and all(
            block.dtype.str == "<f8" and block.shape == (len(self.columns), self._size_of(index))
            for index, block in enumerate(self.blocks)
        )
        has_histograms = self.histograms.keys() <= set(self.columns) and all(
            histograms.fits_together() and index >= 0 and histograms.unit_count <= self._size_of(index)
            for by_block in self.histograms.values()
            for index, histograms in by_block.items()
        )
        return len(self.columns) >= 2 and has_index and has_blocks and has_histograms

    def _blocks_needed(self) -> int:
        return (self.slot_count + BLOCK_UNITS - 1) // BLOCK_UNITS

    def _grow_blocks(self) -> None:
        """Widen the last block and add others, until every slot has a place."""
        if self.blocks:
            last = len(self.blocks) - 1
            if lacking := self._size_of(last) - self.blocks[last].shape[1]:
                self.blocks[last] = np.hstack([self.blocks[last], np.zeros((len(self.columns), lacking))])
        for index in range(len(self.blocks), self._blocks_needed()):
            self.blocks.append(np.zeros((len(self.columns), self._size_of(index))))

    def _size_of(self, block: int) -> int:
        return min(BLOCK_UNITS, self.slot_count - block * BLOCK_UNITS)

    def _find(self, units: Hashes) -> tuple[Ints, Bools]:
        """Where each unit belongs among `self.units`, and whether it is there."""
        places = self.units.searchsorted(units)
        known = places < len(self.units)
        known[known] = self.units[places[known]] == units[known]
        return places, known

    def _slots_of(self, units: Hashes) -> Ints:
        """New units take the next slots, so that recent ones, which change most, share blocks."""
        places, known = self._find(units)
        slots = np.empty(len(units), np.int64)
        slots[known] = self.slots[places[known]]
        if new_count := int(np.count_nonzero(~known)):
            slots[~known] = np.arange(self.slot_count, self.slot_count + new_count)
            self.slot_count += new_count
            self.units = np.insert(self.units, places[~known], units[~known])
            self.slots = np.insert(self.slots, places[~known], slots[~known])
        return slots
