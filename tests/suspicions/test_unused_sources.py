"""A source that adds nothing. The truth is the SQL of docs/sources.md in DuckDB."""

import pytest

from tests.support.company import SOURCES, assert_company_results, company_config, random_log, rows_of
from tests.support.reference import one
from tests.suspicions.shops import written

LOG = random_log(600, 0)


@pytest.fixture
def files(tmp_path):
    return [
        written(tmp_path / f"{source}.jsonl", [row | {"env": "prod"} for row in rows_of(LOG, source)])
        for source in SOURCES
    ]


def test_a_source_that_inherits_a_filter_on_a_field_that_it_lacks(mended, files, tmp_path):
    written(tmp_path / "refunds.jsonl", rows_of(LOG, "refunds"))
    config = company_config()
    config["input"]["where"] = {"env": "prod"}
    alert, records = mended(config, *files, arm="b")
    assert (alert["metric"], alert["fix"]) == ("net", "[sources.refunds]\nwhere = {}")
    assert_company_results(records, LOG)


def test_a_source_that_was_given_no_file(cli, config_file, files):
    outcome = cli("analyze", *files[:-1], "-c", config_file(company_config()))
    assert "No file has rows of source 'users'" in outcome.err


def test_a_file_that_its_sources_pattern_misses(analyze, files):
    config = company_config()
    config["sources"]["refunds"]["files"] = ["refunds*.csv"]
    warnings = " ".join(one(analyze(config, *files), "health")["warnings"])
    assert "refunds.jsonl, since its messages have no event's name in 'kind'" in warnings
