"""Any bytes as a fetch response: what is left to kafka-python is a start of them."""

from cuped_stream.service.kafka.fetching.bounds import within_limit
from cuped_stream.service.kafka.fetching.compression import Unpacker
from tests.fuzz import batches

SEEDS = [seed * 2 for seed in batches.SEEDS]
SEEDS += [seed[:16] + bytes([magic, 1]) + seed[18:] for seed in SEEDS[:2] for magic in (0, 1)]


def check(data):
    safe = within_limit(0, data, [], Unpacker())
    if isinstance(safe, bytes):
        assert data.startswith(safe) and bool(safe) == bool(data)
    else:
        assert safe.end >= 0
