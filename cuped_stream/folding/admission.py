"""The limit on names that come from the data, such as arms and segment values."""

from collections.abc import Collection, Container

from cuped_stream import limits


def has_room(name: str, seen: Collection[str], limit: int, reserved: Container[str] = ()) -> bool:
    """Names are admitted as they come, up to a limit, so that junk cannot use up memory."""
    return name in seen or name in reserved or (len(seen) < limit and len(name) <= limits.NAME_CHARACTERS)
