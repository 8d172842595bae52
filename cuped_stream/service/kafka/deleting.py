"""Deleting the head of a partition, and measuring what topics take on the brokers' disks."""

from collections import Counter
from collections.abc import Collection

from kafka import errors

from cuped_stream.service.kafka.clients import native
from cuped_stream.service.kafka.cluster import Cluster
from cuped_stream.service.kafka.partitions import TopicPartition


def delete_before(cluster: Cluster, topic_partition: TopicPartition, offset: int) -> str | None:
    """None if it is done, and otherwise the broker's reason for refusing."""
    try:
        cluster.admin.delete_records({native(topic_partition): offset})
    except (errors.BrokerResponseError, errors.IncompatibleBrokerVersion) as error:
        return type(error).__name__
    return None


def bytes_on_disk(cluster: Cluster, topics: Collection[str]) -> dict[str, int]:
    """Each topic's size over all its replicas. Empty where the brokers will not say."""
    sizes = Counter[str]()
    try:
        brokers = cluster.admin.describe_log_dirs(list(topics))
    except errors.KafkaError:
        return {}
    folders = (folder for broker in brokers for folder in broker["log_dirs"])
    for folder in folders:
        for topic in folder["topics"]:
            sizes[topic["name"]] += sum(partition["partition_size"] for partition in topic["partitions"])
    return dict(sizes)
