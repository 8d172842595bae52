"""Creating a topic on a cluster that may refuse some of what is asked."""

import logging
import re
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from kafka import errors

from cuped_stream.errors import BrokerError
from cuped_stream.service.kafka.clients import TIMEOUT_SECONDS
from cuped_stream.service.kafka.cluster import Cluster

log = logging.getLogger(__name__)
Settings = Mapping[str, object]
_POLICIES = (
    errors.PolicyViolationError,
    errors.InvalidConfigurationError,
    errors.InvalidReplicationFactorError,
    errors.InvalidRequestError,
)
_USUAL_REPLICAS = 3
_DEMANDED_REPLICAS = re.compile(r"(?:must be|at least|minimum|>=)\D{0,30}([1-9])\b")


@dataclass(frozen=True)
class Wanted:
    """A topic as the service would have it."""

    name: str
    partitions: int
    needs: Sequence[Settings] = ({},)
    """What correctness needs: any one of these, the best first."""
    wishes: Settings = field(default_factory=dict)
    """Tuning, which is left out where the cluster refuses it."""
    advice: str = ""
    """For a cluster that refuses a setting that is needed."""


def create_topic(cluster: Cluster, wanted: Wanted) -> None:
    if changes := negotiate(cluster, wanted, validate_only=False):
        log.info("Created topic %r %s, as the cluster demands.", wanted.name, changes)
    deadline = time.monotonic() + TIMEOUT_SECONDS
    while not cluster.find([wanted.name]) and time.monotonic() < deadline:
        time.sleep(0.05)


def negotiate(cluster: Cluster, wanted: Wanted, *, validate_only: bool) -> str:
    """Ask for less until the broker agrees. Returns what had to change, in words."""
    replicas = cluster.settings.replication_factor
    wishes, needs = dict(wanted.wishes), list(wanted.needs)
    while refusal := _ask(cluster, wanted, replicas, {**needs[0], **wishes}, validate_only):
        kind, words = refusal
        is_of_replicas = kind is errors.InvalidReplicationFactorError or "replication" in words.lower()
        named = [key for key in wishes if key in words]
        if kind not in _POLICIES or (is_of_replicas and replicas and not named):
            raise _refused(wanted, kind, words, is_of_replicas)
        if named:
            wishes = {key: value for key, value in wishes.items() if key not in named}
        elif is_of_replicas:
            demanded = _DEMANDED_REPLICAS.search(words)
            replicas = int(demanded[1]) if demanded else _USUAL_REPLICAS
        elif wishes and not any(key in words for key in needs[0]):
            wishes = {}
        elif len(needs) > 1:
            del needs[0]
        else:
            raise _refused(wanted, kind, words, is_of_replicas)
    other_replicas = None if replicas == cluster.settings.replication_factor else replicas
    return _changes({**wanted.needs[0], **wanted.wishes}, {**needs[0], **wishes}, other_replicas)


def _changes(asked: Settings, granted: Settings, other_replicas: int | None) -> str:
    """Such as "with 3 replicas and without segment.ms", or nothing."""
    changed = [f"{key}={value}" for key, value in granted.items() if value != asked[key]]
    if other_replicas is not None:
        changed.append(f"{other_replicas} replicas")
    parts = {"with": changed, "without": [key for key in asked if key not in granted]}
    return " and ".join(f"{word} {', '.join(settings)}" for word, settings in parts.items() if settings)


def _ask(
    cluster: Cluster, wanted: Wanted, replicas: int | None, settings: Settings, validate_only: bool
) -> tuple[type, str] | None:
    """The kind of the broker's refusal, and its words."""
    options = {
        "num_partitions": wanted.partitions,
        "replication_factor": replicas or -1,
        "configs": {key: str(value) for key, value in settings.items()},
    }
    reply = cluster.admin.create_topics(
        {wanted.name: options}, validate_only=validate_only, raise_errors=False
    )
    (topic,) = reply["topics"]
    kind = errors.for_code(topic["error_code"])
    if kind in (errors.NoError, errors.TopicAlreadyExistsError):  # another worker may have been first
        return None
    return kind, " ".join((topic.get("error_message") or "").split())


def _refused(wanted: Wanted, kind: type, words: str, is_of_replicas: bool) -> BrokerError:
    advice = "Create it yourself, as docs/operations.md describes."
    if issubclass(kind, errors.AuthorizationError):
        advice = "Grant CREATE on it, or create it as docs/operations.md describes."
    elif is_of_replicas:
        advice = "Set kafka.replication_factor to what the cluster allows."
    elif kind is errors.InvalidPartitionsError or "partition" in words.lower():
        advice = (
            f"It would have {wanted.partitions} partition(s): ask for another number, or create it yourself."
        )
    elif kind in _POLICIES:
        advice = wanted.advice or advice
    quoted = f': "{words}"' if words else ""
    return BrokerError(
        f"Cannot create topic {wanted.name!r}. The broker says {kind.__name__}{quoted}. {advice}"
    )
