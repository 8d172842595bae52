"""Links between ids across workers, against the manual's SQL in DuckDB."""

import pandas as pd

from tests.support.events import event_messages
from tests.support.manual import LINKED_METRICS, assert_linked_results, config_of, random_log
from tests.support.service import is_settled

LOG = random_log(400, seed=2)


def config_with(metrics):
    return config_of(metrics) | {"kafka": {"shuffle_partitions": 3}}


def results_of(log):
    def holds(records):
        try:
            assert_linked_results(records, log)
        except (AssertionError, ValueError):
            return False
        return is_settled(records)

    return holds


def test_links_that_come_last_and_a_person_who_is_forgotten(rig, cli, tmp_path):
    is_link = LOG["unit"].notna() & LOG["alias"].notna()
    config = config_with(LINKED_METRICS)
    rig.create(3)
    rig.send(event_messages(LOG[~is_link]))
    with rig.running(config), rig.running(config):
        rig.results_when(results_of(LOG[~is_link]))
        rig.send(event_messages(LOG[is_link]))
        assert_linked_results(rig.results_when(results_of(LOG)), LOG)

        gone = list(range(0, 400, 7))
        (tmp_path / "ids").write_text("\n".join(map(str, gone)))
        assert cli("forget", tmp_path / "ids", "-c", rig.config_file(config)).status == 0
        left = LOG[~LOG["unit"].isin(gone)].copy()
        left.loc[left["alias"].isin(gone), "alias"] = pd.NA
        assert_linked_results(rig.results_when(results_of(left)), left)


def test_a_new_metric_brings_its_links_to_the_old_ones(rig):
    rig.create(2)
    rig.send(event_messages(LOG))
    rig.catch_up(config_with({}) | {"metrics": {"revenue": LINKED_METRICS["revenue"]}})
    assert_linked_results(rig.catch_up(config_with(LINKED_METRICS)), LOG)
