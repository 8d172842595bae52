import struct

import pytest

from cuped_stream import Config, CupedError, Snapshot
from tests.support.reference import assert_same_results
from tests.support.shop import METRICS, assert_shop_results, monitor_of, results_of, shop_config, shop_units

UNITS = shop_units(3000)
CONFIG = Config.from_dict(shop_config())


def shard(name, rows, config=None, revision=None):
    return monitor_of(config or shop_config(), rows).snapshot(name, revision=revision)


def test_repeated_and_overlapping_merges_count_each_shard_once(tmp_path):
    a, b, c = (shard(name, UNITS[index::3]) for index, name in enumerate("abc"))
    Snapshot.merge(a, b).save(tmp_path / "ab")
    merged = Snapshot.merge(Snapshot.merge(b, c), Snapshot.load(tmp_path / "ab"), a, a)
    assert list(merged.shards) == ["a", "b", "c"]
    assert_shop_results(merged.results(CONFIG), UNITS)


def test_the_higher_revision_wins_in_either_order():
    old, new = shard("eu", UNITS[:500], revision=1), shard("eu", UNITS, revision=2)
    for pair in ((old, new), (new, old)):
        assert_shop_results(Snapshot.merge(*pair).results(CONFIG), UNITS)
    with pytest.raises(CupedError, match="name and revision"):
        Snapshot.merge(old, shard("eu", UNITS[:501], revision=1))


def test_a_snapshot_does_not_change_with_its_monitor():
    monitor = monitor_of(shop_config(), UNITS)
    snapshot = monitor.snapshot("eu")
    monitor.update(UNITS[:100])
    assert_shop_results(snapshot.results(CONFIG), UNITS)


def test_it_can_be_read_under_another_alpha_weights_or_estimator():
    other = shop_config(alpha=0.01, estimator="ols", arms={"control": 49, "b": 25, "c": 26})
    assert_same_results(shard("eu", UNITS).results(Config.from_dict(other)), results_of(other, UNITS))


def test_another_definition_is_refused_by_name_with_the_difference():
    capped = shard("us", UNITS, shop_config(METRICS | {"revenue": METRICS["revenue"] | {"cap": 50}}))
    for attempt in (lambda: capped.results(CONFIG), lambda: Snapshot.merge(shard("eu", UNITS), capped)):
        with pytest.raises(CupedError, match=r"'us'.*cap of metric 'revenue' is 50\.0 there and unset"):
            attempt()


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda data: data[:-1], "cut short"),
        (lambda data: data[:20], "cut short"),
        (lambda data: data[:100] + bytes([data[100] ^ 1]) + data[101:], "corrupt"),
        (lambda data: data[:9] + struct.pack("<H", 2) + data[11:], "newer"),
        (lambda data: b"\x80\x04\x95 a pickle", "not a cuped-stream snapshot"),
    ],
)
def test_a_damaged_file_is_refused_by_name(tmp_path, damage, cause):
    path = tmp_path / "eu.snapshot"
    shard("eu", UNITS).save(path)
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(CupedError, match=rf"eu\.snapshot.*{cause}"):
        Snapshot.load(path)
