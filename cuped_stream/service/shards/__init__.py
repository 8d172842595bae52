"""The partitions that a worker owns, each folded into a shard."""
