"""The service with its checkpoints broken on purpose, to show that the soak can fail.

Each stores an offset one message short of its state, as a service that kept the two apart might.
"""

from cuped_stream.cli.main import run_as_program
from cuped_stream.service.shards.source import SourceShard


def note_offsets_too_early(shard: SourceShard) -> None:
    for offset, pieces in shard._pieces_at.items():
        for piece in pieces:
            shard.state.progress[piece].offset = max(offset - 1, 0)


SourceShard._note_offsets = note_offsets_too_early
raise SystemExit(run_as_program())
