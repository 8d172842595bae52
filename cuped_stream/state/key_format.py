"""Groups and cells' keys as text, which is how they are stored and how the SQL query spells them."""

import re
from collections.abc import Container, Sequence
from contextlib import suppress
from functools import lru_cache

from cuped_stream.state.keys import CellKey, Group, Stratum

StoredKey = tuple[str, str | None, str]
"""The accumulator, the segment value, and the group followed by any bucket."""

_WITH_BUCKET = re.compile(r"(.*)\n(-?[0-9]{1,5})", re.DOTALL)


@lru_cache(maxsize=1 << 16)
def pack_group(group: Group) -> str:
    """In the first stratum it is the arm's name, so that state stays valid when a later phase is added.

    In any other it starts with a tab, which no arm's name does.
    """
    if group.stratum == Stratum():
        return group.arm
    phase, value = group.stratum
    return f"\t{phase}\t{value.encode().hex()}\t{group.arm}"


@lru_cache(maxsize=1 << 16)
def unpack_group(text: str) -> Group:
    if not text.startswith("\t"):
        return Group(text)
    try:
        _, phase, value, arm = text.split("\t", 3)
        return Group(arm, Stratum(int(phase), bytes.fromhex(value).decode()))
    except ValueError:
        return Group(text)


@lru_cache(maxsize=1 << 16)
def unpack_group_and_bucket(text: str) -> tuple[Group, int]:
    if not (match := _WITH_BUCKET.fullmatch(text)):
        raise ValueError("a cell names no bucket")
    return unpack_group(match[1]), int(match[2])


def pack_key(key: CellKey) -> StoredKey:
    group = pack_group(key.group)
    return key.accumulator, key.segment, group if key.bucket is None else f"{group}\n{key.bucket}"


def unpack_keys(stored: Sequence[StoredKey], counted_groups: Container[Group]) -> list[CellKey]:
    """The keys of one table, which has a bucket in all of them or in none.

    Nothing stored says which, and an arm's name may end as a bucket does. But the groups that have cells
    also have their units counted, so a table whose texts all name `counted_groups` has no buckets.
    """
    if not all(unpack_group(text) in counted_groups for _, _, text in stored):
        with suppress(ValueError):
            return [
                CellKey(accumulator, segment, *unpack_group_and_bucket(text))
                for accumulator, segment, text in stored
            ]
    return [CellKey(accumulator, segment, unpack_group(text)) for accumulator, segment, text in stored]
