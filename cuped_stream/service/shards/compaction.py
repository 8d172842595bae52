"""Noticing that a replay finds fewer messages than were read before, as it does after compaction.

A compacted log keeps its offsets, so the loss shows only as holes: offsets that hold no message.
Transactions leave holes too, but the same ones on every reading.
"""

from collections.abc import Iterable

from cuped_stream.service.coordination.checkpoint import Progress
from cuped_stream.service.kafka.fetched import Fetched


def count_holes(
    messages: Fetched, readers: list[Progress], others: Iterable[tuple[int, Progress]], gap: str
) -> None:
    """Add a range's holes to its readers, and give the gap to those that now have more than another had.

    `others` are the other readings of the partition, each with the offset that it has reached.
    """
    holes = messages.end - messages.start - len(messages.offsets)
    counts = [(reader, reader.holes) for reader in readers if reader.holes is not None]
    if not (holes or any(count for _, count in counts)):
        return
    passed = {
        (offset, other.holes, other.experiment, other.generation)
        for offset, other in others
        if messages.start < offset <= messages.end and other.holes is not None
    }
    for offset, known, experiment, generation in passed:
        holes_before = offset - messages.start - int(messages.offsets.searchsorted(offset))
        for reader, count in counts:
            # After a reset, an experiment answers only for what it has read since.
            is_held_to_it = not reader.generation or (reader.experiment, reader.generation) == (
                experiment,
                generation,
            )
            if is_held_to_it and count + holes_before > known:
                reader.gap = reader.gap or gap
    for reader, count in counts:
        reader.holes = count + holes
