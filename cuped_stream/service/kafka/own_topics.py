"""The service's own topics: what each needs, creating them, and judging those that exist."""

import logging
from collections.abc import Iterable, Iterator
from datetime import timedelta
from typing import Literal

from cuped_stream import limits
from cuped_stream.config import Config
from cuped_stream.errors import BrokerError
from cuped_stream.service.kafka.clients import BATCH_BYTES
from cuped_stream.service.kafka.cluster import Cluster
from cuped_stream.service.kafka.creating import Wanted, create_topic
from cuped_stream.service.kafka.retention import Need, in_days, needed_retention

log = logging.getLogger(__name__)
Finding = tuple[Literal["ok", "note", "PROBLEM"], str]

_COMPACT, _DELETE = {"cleanup.policy": "compact"}, {"cleanup.policy": "delete"}
_LARGE_MESSAGES = {"max.message.bytes": limits.MIB + 12}
# A cold start reads all that is not yet compacted, so segments are small.
_QUICK_COMPACTION = {
    "segment.bytes": 64 * limits.MIB,
    "segment.ms": 600_000,
    "min.cleanable.dirty.ratio": 0.1,
}
# A broker cannot be asked for its cap. The longest that it takes leaves room for later experiments.
_USUAL_CAPS_MS = [days * 86_400_000 for days in (3650, 365, 180, 90, 60, 31, 30, 14, 7, 3, 1)]
_UNDER_A_CAP = (
    "A limit on retention serves only if kafka.keep is set, and each live experiment has a start and an end, "
    "and its pre_period, duration and keep fit within the limit"
)


def wanted_topics(cluster: Cluster, config: Config, *, with_shuffle: bool) -> list[Wanted]:
    names = cluster.own_topics
    advice = "It must be compacted, which this cluster or its plan has to allow."
    wanted = [
        Wanted(names.shards, 1, [_COMPACT], _QUICK_COMPACTION | _LARGE_MESSAGES, advice),
        Wanted(names.results, 1, [_COMPACT], _QUICK_COMPACTION | _LARGE_MESSAGES, advice),
        Wanted(names.rejected, 1, wishes=_DELETE | _LARGE_MESSAGES),
    ]
    return [*wanted, _shuffle(names.shuffle, config)] if with_shuffle else wanted


def ensure_own_topics(cluster: Cluster, config: Config, *, with_shuffle: bool) -> list[str]:
    """Create those that are absent, refuse settings that would lose state, and return the names of all."""
    wanted = wanted_topics(cluster, config, with_shuffle=with_shuffle)
    present = cluster.find(topic.name for topic in wanted)
    for topic in wanted:
        if topic.name not in present:
            create_topic(cluster, topic)
        for level, text in judge_settings(cluster, config, topic.name):
            # The publisher writes lost results again, so the service can run on such a topic.
            if level == "PROBLEM" and topic.name != cluster.own_topics.results:
                raise BrokerError(text)
            log.warning("%s", text)
    return [topic.name for topic in wanted]


def judge_settings(cluster: Cluster, config: Config, name: str) -> Iterator[Finding]:
    """What is amiss with one of the service's topics, as far as the broker shows its settings."""
    own_topics = cluster.own_topics
    found = cluster.settings_of(
        name, "cleanup.policy", "retention.ms", "retention.bytes", "max.message.bytes"
    )
    policy = "delete" if name in (own_topics.shuffle, own_topics.rejected) else "compact"
    if name != own_topics.rejected and found.get("cleanup.policy", policy) != policy:
        loss = "results that do not change" if name == own_topics.results else "state"
        yield (
            "PROBLEM",
            f"Topic {name!r} has cleanup.policy={found['cleanup.policy']}, under which the broker would "
            f"delete {loss}. Set it to {policy}.",
        )
    if name == own_topics.shuffle:
        yield from _judge_retention(name, found, needed_retention(config))
    if int(found.get("max.message.bytes", limits.MIB)) < BATCH_BYTES * 1.01:
        yield (
            "note",
            f"Topic {name!r} has max.message.bytes={found['max.message.bytes']}, so the service will stop "
            f"when it has more to write. Set it to {_LARGE_MESSAGES['max.message.bytes']}.",
        )


def _shuffle(name: str, config: Config) -> Wanted:
    need, no_size_limit = needed_retention(config), {"retention.bytes": -1}
    advice = f"{_UNDER_A_CAP}. Here, {need.reason}."
    partitions = config.kafka.shuffle_partitions
    if need.span is None:
        return Wanted(
            name, partitions, [_DELETE | no_size_limit | {"retention.ms": -1}], _LARGE_MESSAGES, advice
        )
    spans = [-1, *(cap for cap in _USUAL_CAPS_MS if cap > need.milliseconds), need.milliseconds]
    needs = [_DELETE | {"retention.ms": span} for span in spans]
    return Wanted(name, partitions, needs, no_size_limit | _LARGE_MESSAGES, advice)


def _judge_retention(name: str, found: dict[str, str], need: Need) -> Iterator[Finding]:
    def too_little(setting: str) -> Finding:
        return (
            "PROBLEM",
            f"Topic {name!r} has {setting}, under which the broker would delete state: {need.reason}. "
            f"Set it to -1. {_UNDER_A_CAP}.",
        )

    milliseconds = int(found.get("retention.ms", -1))
    if not need.fits(milliseconds):
        span = timedelta(milliseconds=min(milliseconds, 2**53))
        yield too_little(f"retention.ms={milliseconds} ({in_days(span)})")
    size = int(found.get("retention.bytes", -1))
    if size >= 0 and need.span is None:
        yield too_little(f"retention.bytes={size}")
    elif size >= 0:
        yield (
            "note",
            f"Topic {name!r} has retention.bytes={size}. If a partition outgrows that, a ledger that is "
            "rebuilt lacks events, and its results say so. Set it to -1, or use more shuffle_partitions.",
        )


def compacted_inputs(cluster: Cluster, topics: Iterable[str]) -> list[str]:
    """A warning for each input topic that is compacted."""
    return [
        f"Topic {name!r} is compacted, so Kafka deletes a row once a later one has its key. Rows that go "
        "before they are read are never counted, and a new metric cannot replay those that went since. "
        "Use a topic with cleanup.policy=delete."
        for name in topics
        if "compact" in cluster.settings_of(name, "cleanup.policy").get("cleanup.policy", "")
    ]
