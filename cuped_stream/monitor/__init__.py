"""Batches in; snapshots and records out. Files, the demo, Kafka and Spark all drive this."""
