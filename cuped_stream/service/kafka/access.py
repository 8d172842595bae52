"""Whether the broker lets the service do all that it will need to, found out without doing any of it."""

import time
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from typing import Any

from kafka import errors

from cuped_stream.config import Config
from cuped_stream.errors import BrokerError
from cuped_stream.service.kafka.clients import TIMEOUT_SECONDS, Clients, closed_by
from cuped_stream.service.kafka.cluster import Cluster
from cuped_stream.service.kafka.creating import Wanted, negotiate
from cuped_stream.service.kafka.own_topics import Finding, compacted_inputs, judge_settings, wanted_topics


def examine_access(config: Config) -> list[Finding]:
    clients = Clients(config.kafka)
    with ExitStack() as stack, clients.explaining():
        cluster = closed_by(stack, Cluster(clients))
        inputs = cluster.require(config._source_by_topic)
        own_topics = wanted_topics(cluster, config, with_shuffle=config.input.kind == "events")
        findings: list[Finding] = [("ok", f"Reached Kafka at {config.kafka.bootstrap_servers}.")]
        if not all(topic.id for topic in inputs.values()):
            advice = "If you delete an input topic and create it again, give it a new name."
            findings.append(("note", f"This cluster gives its topics no ids. {advice}"))
        if config.input.time and not config.kafka.keep:
            advice = 'Set kafka.keep, such as to "30d".'
            findings.append(("note", f"No experiment will ever be final, and nothing will expire. {advice}"))
        return [
            *findings,
            *(_permissions(name, cluster.admin.describe_topics([name])[0], {"READ"}) for name in inputs),
            *(("note", warning) for warning in compacted_inputs(cluster, inputs)),
            *(finding for wanted in own_topics for finding in _own_topic(cluster, config, wanted)),
            *_group(cluster),
        ]


def _own_topic(cluster: Cluster, config: Config, wanted: Wanted) -> Iterator[Finding]:
    name = wanted.name
    (topic,) = cluster.admin.describe_topics([name])
    if errors.for_code(topic["error_code"]) is not errors.UnknownTopicOrPartitionError:
        yield _permissions(
            name, topic, {"WRITE"} if name == cluster.own_topics.rejected else {"READ", "WRITE"}
        )
        yield from judge_settings(cluster, config, name)
        allowed = topic.get("authorized_operations")
        if name == cluster.own_topics.shuffle and config.kafka.keep and allowed and "DELETE" not in allowed:
            yield "note", f"Old events cannot leave topic {name!r}, as kafka.keep asks. Grant DELETE on it."
        return
    try:
        changes = negotiate(cluster, wanted, validate_only=True)
    except BrokerError as error:
        yield "PROBLEM", str(error)
    else:
        condition = f", {changes}" if changes else ""
        yield "ok", f"Topic {name!r} can be created{condition}."


def _permissions(name: str, topic: dict[str, Any], needed: set[str]) -> Finding:
    size = f"Topic {name!r} has {len(topic['partitions'])} partition(s)"
    allowed = topic.get("authorized_operations")
    # Whoever sees its partitions may describe it, so an empty list is from a broker that keeps none.
    if topic["partitions"] and not allowed:
        return "note", f"{size}. The broker does not say whether it allows {' and '.join(sorted(needed))}."
    if lacking := needed - set(allowed or ()):
        return "PROBLEM", f"Topic {name!r} may not be used. Grant {' and '.join(sorted(lacking))} on it."
    return "ok", f"{size}, and allows {' and '.join(sorted(needed))}."


def _group(cluster: Cluster) -> Iterator[Finding]:
    name = cluster.settings.name
    denied: Finding = ("PROBLEM", f"Consumer group {name!r} may not be joined. Grant READ on it.")
    try:
        group = _describe_group(cluster, name)
    except errors.GroupAuthorizationFailedError:
        yield denied
        return
    # A group that does not exist yet lists no operations.
    operations = group.get("authorized_operations")
    is_denied = "Authorization" in str(group.get("error")) or (operations and "READ" not in operations)
    yield denied if is_denied else ("ok", f"Consumer group {name!r} is within reach.")


def _describe_group(cluster: Cluster, name: str) -> Any:
    """A new cluster elects its coordinators when one is first asked for."""
    deadline = time.monotonic() + TIMEOUT_SECONDS
    while time.monotonic() < deadline:
        with suppress(errors.RetriableError):
            return cluster.admin.describe_groups([name], include_authorized_operations=True)[name]
        time.sleep(0.2)
    raise errors.CoordinatorNotAvailableError(name)
