"""The fast path against kafka-python's own reader, on the same bytes."""

import random
from contextlib import closing

import pytest

from cuped_stream import limits
from cuped_stream.config.kafka import Kafka
from cuped_stream.service.kafka.clients import Clients
from cuped_stream.service.kafka.fetching import batches as batches_module
from cuped_stream.service.kafka.fetching.fetcher import Fetcher
from cuped_stream.service.kafka.partitions import TopicPartition
from tests.support import record_batches as build
from tests.support.record_batches import read_fast, read_plainly, rows_of


def random_records(generator, longest):
    records, delta = [], 0
    for _ in range(generator.choice([1, 2, 30, 30])):
        key, value = (
            generator.choice([None, b"", b"{}\n{}", b"x" * generator.randint(1, longest)]) for _ in range(2)
        )
        headers = [("trace", generator.choice([None, generator.randbytes(70)]))] * generator.randint(0, 2)
        timestamp = 1_767_225_600_000 + generator.choice([0, 50, -9000, 10**10])
        records.append((delta, timestamp, key, value, headers))
        delta += generator.choice([1, 1, 1, 3, 9000])
    return records


def random_log(generator):
    """Batches, aborted transactions, and the offset of the first batch's last record."""
    batches, aborted, open_since = [], [], {}
    offset = 100
    longest = generator.choice([40, 300, 20_000])
    last_codec = generator.choice([0, 4])
    for _ in range(generator.choice([1, 5, 120])):
        producer = generator.choice([-1, -1, 7, 8])
        records = random_records(generator, longest)
        flags = generator.choice([0, build.LOG_APPEND_TIME])
        batches.append(build.batch(offset, records, generator.randint(0, last_codec), producer, flags))
        open_since.setdefault(producer, offset)
        last_delta, *_ = records[-1]
        offset += last_delta + generator.choice([1, 1, 20])
        if producer >= 0 and generator.random() < 0.6:
            commits = generator.random() < 0.5
            first_offset = open_since.pop(producer)
            if not commits:
                aborted.append((first_offset, producer))
            batches.append(build.marker(offset, producer, commits=commits))
            offset += 1
    last_offset_delta = int.from_bytes(batches[0][23:27])  # a field of the batch's header
    return batches, aborted, 100 + last_offset_delta


@pytest.mark.parametrize("seed", range(60))
def test_both_paths_read_the_same_messages(seed, monkeypatch):
    monkeypatch.setattr(batches_module, "_RECORDS_AT_ONCE", [50, 30_000][seed % 2])
    monkeypatch.setattr(batches_module, "_UNPACKED_AT_ONCE", [3000, 1 << 24, 1 << 24][seed % 3])
    generator = random.Random(seed)
    batches, aborted, last_of_first = random_log(generator)
    data = b"".join(batches) + batches[-1][: generator.choice([0, 5, 62])]
    start = generator.randint(98, last_of_first)
    ranges = [read_fast(data, start, aborted)]
    while rest := ranges[-1].rest:
        ranges.append(rest())
    assert [(fetched.start, fetched.fault) for fetched in ranges] == [
        (start, None),
        *((fetched.end, None) for fetched in ranges[:-1]),
    ]
    rows = [row for fetched in ranges for row in rows_of(fetched)]
    assert (rows, ranges[-1].end) == read_plainly(data, start, aborted)


def test_a_wrong_checksum_is_never_folded():
    good, bad, after = (build.batch(base, [(0, 1, None, b"value", [])]) for base in range(3))
    for place in range(17, len(bad)):
        fetched = read_fast(good + bad[:place] + bytes([bad[place] ^ 4]) + bad[place + 1 :] + after)
        assert (fetched.offsets.tolist(), fetched.end, fetched.fault) == ([0], 1, "has a wrong checksum")


@pytest.mark.parametrize("codec", [1, 2, 3, 4])
def test_a_batch_that_unpacks_past_the_limit_is_refused_alone(codec, monkeypatch):
    monkeypatch.setattr(limits, "DECOMPRESSED_BATCH_BYTES", 100_000)
    small = build.batch(0, [(0, 1, None, b"small", [])])
    bomb = build.batch(1, [(delta, 1, None, bytes(500_000), []) for delta in range(3)], codec)
    assert (read_fast(small + bomb).end, read_fast(small + bomb).is_oversized) == (1, False)
    refused = read_fast(bomb + small, start=1)
    assert (refused.offsets.tolist(), refused.end, refused.is_oversized) == ([1, 2, 3], 4, True)


def test_a_response_that_unpacks_to_much_is_read_in_turns_and_fetched_once(rig, monkeypatch):
    monkeypatch.setattr(batches_module, "_UNPACKED_AT_ONCE", 200_000)
    rig.create()
    sent = [b"%01000d" % number for number in range(2000)]
    rig.send(sent, compression_type="zstd", batch_size=20_000)
    responses, polls = set(), []
    read = batches_module.BatchReader.read

    def watched_read(reader, data, **options):
        responses.add(data)
        return read(reader, data, **options)

    monkeypatch.setattr(batches_module.BatchReader, "read", watched_read)
    clients = Clients(Kafka(bootstrap_servers=rig.address))
    with closing(Fetcher(clients.consumer, whole_batches=True)) as fetcher:
        fetcher.follow({TopicPartition(rig.topic, 0): 0})
        while sum(map(len, polls)) < len(sent):
            polls.append([value for _, fetched in fetcher.poll(0.5) for value in fetched.values.to_pylist()])
    assert [value for poll in polls for value in poll] == sent
    assert max(map(len, polls)) < 250
    assert len(responses - {b""}) == 1
