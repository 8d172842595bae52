"""The ways in which a shard can lack rows, each as the sentence that the health record carries."""

from cuped_stream.common.clock import rfc3339
from cuped_stream.service.coordination.checkpoint import ShardId

_RESET = "`cuped-stream reset` starts the experiment afresh from what the topic holds."


def trimmed(shard: ShardId) -> str:
    return f"Retention deleted rows of {shard.title} before they were counted. {_RESET}"


def trimmed_past_start(shard: ShardId) -> str:
    return (
        f"Retention deleted rows of {shard.title} from after the start. "
        "Move the experiment's start, or kafka.start_from, to where the data begins."
    )


def compacted(shard: ShardId) -> str:
    return f"Compaction deleted rows of {shard.title} before a replay could count them. {_RESET}"


def truncated(shard: ShardId) -> str:
    return f"The broker lost the end of {shard.title}, so rows may have been passed over. {_RESET}"


def recreated(shard: ShardId) -> str:
    return f"Topic {shard.topic!r} was deleted and created again, so rows may be lost or repeated. {_RESET}"


def damaged_shuffle(shard: ShardId) -> str:
    return (
        f"Events in {shard.title} are lost or unreadable. "
        "Delete that topic, and the service rebuilds it from what the input topics hold."
    )


def unreported(shard: ShardId) -> str:
    return f"No worker has reported on {shard.title} yet."


def replaying(shard: ShardId) -> str:
    return f"A new or changed definition is still being replayed from {shard.title}."


def expired(whole_from: int) -> str:
    return (
        f"It needs events that kafka.keep has let go of. Move its start to {rfc3339(whole_from)} or later. "
        f"Or else {_RESET}"
    )


def damaged_final() -> str:
    return f"The stored state of this final experiment cannot be read. {_RESET}"


def damaged_forgotten() -> str:
    return (
        "A list of forgotten units cannot be read, so they may count. Run `cuped-stream forget` on it again."
    )
