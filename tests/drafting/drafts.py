"""Running `init` in tests, and reading what its drafts then give."""

import json
import tomllib
from pathlib import Path
from typing import NamedTuple

import pytest

from cuped_stream.drafting import Hints, Part, Sample, draft_config
from tests.support.reference import one

EXAMPLES = Path(__file__).parents[2] / "examples" / "trackers"
START, DAY = 1_772_323_200, 86_400


def draft(rows, **hints):
    """The config and the text that one file's rows give."""
    sample = Sample.of(json.dumps(row).encode() for row in rows)
    drafted = draft_config([Part("rows.jsonl", sample)], Hints(**hints))
    return drafted.config, drafted.text


def lines_of(rows):
    return "".join(f"{json.dumps(row)}\n" for row in rows)


class Tried(NamedTuple):
    config: dict
    said: str
    """What `init` wrote to standard error."""
    records: list
    """What `analyze` gave on the draft as it stands."""

    @property
    def goal(self):
        return next(iter(self.config["metrics"]))

    def decision(self):
        (of_the_arm,) = one(self.records, "health")["decisions"].values()
        return of_the_arm["decision"]

    def assert_means(self, units, **fields):
        """`units` has each unit's arm and its right value of the goal. The mean is pandas's."""
        record = one(self.records, "comparison", **{"metric": self.goal, "segment": None} | fields)
        by_arm = units.groupby("arm")["value"]
        arms = [record["control"], record["arm"]]
        assert sorted(arms) == sorted(by_arm.groups)
        assert [record["control_units"], record["units"]] == by_arm.size()[arms].tolist()
        assert [record["raw_control_mean"], record["raw_mean"]] == pytest.approx(by_arm.mean()[arms].tolist())


def init_and_analyze(cli, folder, *files, options=()):
    path = folder / "draft.toml"
    drafted = cli("init", *files, *options, "-o", path, "--force")
    assert drafted.status == 0, drafted.err
    analyzed = cli("analyze", *files, "-c", path, "--json")
    assert analyzed.status == 0, analyzed.err
    return Tried(tomllib.loads(path.read_text()), drafted.err, analyzed.records)
