"""Reporting only what changed, against reporting everything each time."""

import random

import pytest

from cuped_stream import Config
from cuped_stream.folding.aggregator import Aggregator
from cuped_stream.plan import Plan
from cuped_stream.reading.tables import batches_of
from cuped_stream.results.reporter import Reporter
from cuped_stream.results.reporting import report
from cuped_stream.state.coverage import Coverage
from cuped_stream.state.differences import COMPARED
from cuped_stream.state.tally import Tally
from tests.support.reference import as_dicts, assert_same_results
from tests.support.shop import shop_config, shop_units

NAMES = ["a", "b", "c", "d"]


def without_alerts(records):
    return [record for record in as_dicts(records.values()) if record["type"] != "alert"]


def alert_states(records):
    return [getattr(record, "state", None) for record in records.values()]


def test_every_part_of_a_tally_is_compared():
    assert vars(Tally()).keys() == COMPARED


@pytest.mark.parametrize("seed", range(4))
def test_it_gives_what_a_full_report_gives(seed):
    draw = random.Random(seed)
    config = shop_config(source={"experiment": "experiment"}, segments=["country"])
    config["experiments"] = dict.fromkeys(NAMES, config["experiments"]["shop"] | {"end": "2030-01-01"})
    config["input"]["time"] = "time"
    plan = Plan(Config.from_dict(config))
    shards = [Aggregator(plan), Aggregator(plan)]
    reporter = Reporter(plan)
    accumulator_ids = sorted(plan.experiment_of_accumulator)
    coverage = Coverage(ended=set())
    expected = {}
    experiments_updated = []
    for step in range(25):
        units = shop_units(draw.choice([1, 900]), step).assign(
            experiment=draw.choice(NAMES), time=1.77e9 + step * 1e4
        )
        changes = [{}, {}, {"arm": "control"}, {"arm": "unlisted"}, {"revenue": "text"}]
        if draw.random() < 0.6:
            draw.choice(shards).fold(
                next(batches_of(units.assign(**draw.choice(changes)), plan.fields.paths))
            )
        elif draw.random() < 0.2:
            shards[0] = Aggregator(plan)  # as a reset takes rows away
        else:
            accumulator_id, name = draw.choice(accumulator_ids), draw.choice(NAMES)
            coverages = [
                {"gaps": {accumulator_id: "A gap."}},
                {"behind": {accumulator_id}},
                {"warnings": {name: ["Mind."]}},
                {"ended": {name}},
            ]
            coverage = Coverage(**{"ended": set()} | draw.choice(coverages))
        tally = Tally.sum(shard.tally() for shard in shards)
        updated = reporter.update(tally, coverage, expected)
        experiments_updated.append(len({record.experiment for record in updated.values()}))
        expected = report(plan, tally, expected, coverage)
        assert list(reporter.records()) == list(expected)
        assert_same_results(without_alerts(reporter.records()), without_alerts(expected))
        assert alert_states(reporter.records()) == alert_states(expected)
    assert experiments_updated.count(1) > 10
