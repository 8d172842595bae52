"""Ids that stand for "nobody in particular". Taken for one unit, their visitors would swamp an arm."""

from collections.abc import Iterator
from functools import lru_cache
from itertools import product

import numpy as np

from cuped_stream.common.arrays import Bools, Hashes
from cuped_stream.reading.columns.ids import read_ids

WORDS = ("undefined", "null", "none", "nan", "anonymous", "guest", "unknown", "[object Object]")
ZERO_UUIDS = ("00000000-0000-0000-0000-000000000000", "{00000000-0000-0000-0000-000000000000}", "0" * 32)
DEFAULT_IDS = (*WORDS, *ZERO_UUIDS, *("0x" + "0" * digits for digits in range(1, 65)))
# A longer word has too many mixtures of cases to list, and is known only in the usual ones.
_MOST_LETTERS = 14
_FILTER_MASK = (1 << 20) - 1


class Placeholders:
    """The hashes of all spellings. Stored facts hold only hashes, and no text need be looked at again."""

    def __init__(self, names: tuple[str, ...]) -> None:
        self.names = names
        self.hashes: Hashes = np.unique(
            read_ids([spelling for name in names for spelling in _spellings(name)] or [""]).hashes
        )
        self._may_be = np.zeros(_FILTER_MASK + 1, bool)
        self._may_be[self.hashes.view(np.int64) & _FILTER_MASK] = True

    def among(self, hashes: Hashes) -> Bools:
        """Which hashes are placeholders'. A table of low bits rules out nearly all before any is searched."""
        found = self._may_be.take(hashes.view(np.int64) & _FILTER_MASK)
        suspects = np.flatnonzero(found)
        found[suspects] = (
            self.hashes.take(self.hashes.searchsorted(hashes[suspects]), mode="clip") == hashes[suspects]
        )
        return found


@lru_cache(maxsize=4)
def placeholders_of(names: tuple[str, ...] | None) -> Placeholders:
    return Placeholders(DEFAULT_IDS if names is None else names)


def _spellings(name: str) -> Iterator[str]:
    """The name in every mixture of upper and lower case."""
    cases = [{character, character.lower(), character.upper()} for character in name]
    if sum(len(forms) > 1 for forms in cases) <= _MOST_LETTERS:
        return map("".join, product(*cases))
    return iter((name, name.lower(), name.upper(), name.title(), name.capitalize()))
