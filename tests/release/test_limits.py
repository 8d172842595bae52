"""A release kept no signs of its largest values, and nothing on what a fixed cap removes.

Its snapshots must still be whole, and warn of nothing that is false. The reference is pandas.
"""

import pytest

from cuped_stream import Config, Snapshot
from tests.release.releases import LATER, for_releases
from tests.support.limits import config_of, removed_share, spenders, warnings_in, with_values
from tests.support.reference import assert_same_results, one, select
from tests.support.shop import monitor_of, results_of

pytestmark = for_releases(*LATER)

UNITS = spenders(3000)


@pytest.fixture
def snapshot_of(release, config_file, tmp_path):
    def fold(config, units):
        rows, path = tmp_path / "units.csv", tmp_path / "old.snapshot"
        units.to_csv(rows, index=False)
        release.run("snapshot", rows, "-c", config_file(config), "--shard", "old", "-o", path)
        return Snapshot.load(path)

    return fold


def test_a_share_rests_on_the_units_that_came_later(snapshot_of, release, config_file, tmp_path):
    config, earlier, later = config_of({"cap": 40}), with_values(UNITS[:2000], -20_000), UNITS[2000:]
    old = snapshot_of(config, earlier)
    (warning,) = warnings_in(old.results(Config.from_dict(config)))
    assert "a value of -20,000," in warning  # no value is above the cap

    merged = Snapshot.merge(old, monitor_of(config, later).snapshot("new"))
    records = merged.results(Config.from_dict(config))
    assert one(records, "health")["complete"]
    assert_same_results(
        select(records, "comparison"), select(results_of(config, earlier, later), "comparison")
    )
    arm = later[later["arm"] == "b"]
    words = f"removes {removed_share(arm, 40):.0%} of the total of arm 'b', among the {len(arm):,} units"
    assert words in warnings_in(records)[1]

    merged.save(tmp_path / "merged.snapshot")
    release.run("merge", tmp_path / "merged.snapshot", "-c", config_file(config))


def test_a_sign_that_the_variance_gives_away(snapshot_of):
    config, units = config_of({}), with_values(UNITS, -1e6)
    found = warnings_in(snapshot_of(config, units).results(Config.from_dict(config)))
    assert found == warnings_in(results_of(config, units))
    assert "a value of -1e+06," in found[0]
