"""What is left to kafka-python's own reader never unpacks past the limit."""

import pytest
from kafka.record.legacy_records import LegacyRecordBatchBuilder

from cuped_stream import limits
from cuped_stream.service.kafka.fetching.bounds import within_limit
from cuped_stream.service.kafka.fetching.compression import Unpacker
from tests.support import record_batches as build
from tests.support.reference import one
from tests.support.shop import assert_shop_results, messages_of, shop_config, shop_units


@pytest.fixture(autouse=True)
def small_limit(monkeypatch):
    monkeypatch.setattr(limits, "DECOMPRESSED_BATCH_BYTES", 500_000)


def zeros(offset, size, codec, magic):
    if magic == 2:
        return build.batch(offset, [(0, 1, None, bytes(size), [])], codec)
    builder = LegacyRecordBatchBuilder(magic, codec, 1 << 30)
    builder.append(0, 1, b"key", bytes(size))
    return offset.to_bytes(8) + bytes(builder.build()[8:])


@pytest.mark.parametrize(("codec", "magic"), [(1, 2), (2, 2), (3, 2), (4, 2), (1, 1), (3, 1), (2, 0)])
def test_a_response_is_cut_before_the_batch_that_is_too_much(codec, magic):
    first, second, bomb = (
        zeros(at, size, codec, magic) for at, size in enumerate((300_000, 300_000, 600_000))
    )
    assert within_limit(0, first + second[:-1], [], Unpacker()) == first + second[:-1]
    assert within_limit(0, first + second, [], Unpacker()) == first
    assert within_limit(1, second + bomb, [], Unpacker()) == second
    refused = within_limit(2, bomb + first, [], Unpacker())
    assert (refused.offsets.tolist(), refused.end, refused.is_oversized) == ([2], 3, True)


@pytest.mark.parametrize("fast_path", [True, False])
def test_the_service_rejects_such_a_batch_and_counts_its_neighbours(rig, fast_path):
    units = shop_units(1000)
    rig.create()
    rig.send(messages_of(units[:500]), compression_type="gzip")
    rig.send([messages_of(units[:1])[0] + b" " * 600_000], compression_type="gzip")
    rig.send(messages_of(units[500:]))
    records = rig.catch_up(shop_config() | {"kafka": {"fast_path": fast_path}})
    assert_shop_results(records, units)
    assert one(records, "health")["rejected"] == {"too_large": 1}
