"""Spark in local mode, against the unit-level reference and the DuckDB query."""

import json
import shutil
import sys

import pytest

from cuped_stream import Config, CupedError, spark
from tests.support import company, manual
from tests.support.broker import QUICK_START
from tests.support.events import DAY, START, assert_results_of_query, events_config, random_log
from tests.support.quick import needs_server
from tests.support.ramps import assert_phased_results, phased_events_config
from tests.support.reference import assert_same_results, select
from tests.support.shop import assert_shop_results, monitor_of, shop_config, shop_units


@pytest.fixture(scope="module")
def session():
    needs_server()
    if not shutil.which("java"):
        pytest.skip("Spark needs Java")
    builder = pytest.importorskip("pyspark.sql").SparkSession.builder.master("local[1]")
    settings = {
        "spark.ui.enabled": "false",
        "spark.sql.shuffle.partitions": "3",
        "spark.driver.host": "127.0.0.1",
        "spark.driver.extraJavaOptions": " ".join(QUICK_START),
    }
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYSPARK_PYTHON", sys.executable)
        patch.setenv("SPARK_LOCAL_IP", "127.0.0.1")
        with builder.config(map=settings).getOrCreate() as session:
            yield session


def frame_of(session, rows, tmp_path):
    rows.to_parquet(tmp_path / "rows.parquet", index=False)
    return session.read.parquet(str(tmp_path / "rows.parquet")).repartition(3)


def test_observations(session, tmp_path):
    units = shop_units(5000)
    config = Config.from_dict(shop_config())
    frame = frame_of(session, units, tmp_path)
    assert_shop_results(spark.snapshot(frame, config, shard="lake").results(config), units)
    with pytest.raises(CupedError, match=r"no column 'revenue'\. Did you mean 'revenues'"):
        spark.snapshot(frame.withColumnRenamed("revenue", "revenues"), config)


def test_raw_events_spread_over_partitions(session, tmp_path):
    log = random_log(900, seed=2)
    config = Config.from_dict(events_config())
    assert_results_of_query(spark.snapshot(frame_of(session, log, tmp_path), config).results(config), log)


def test_phases_and_closed_windows(session, tmp_path):
    log = random_log(1500, seed=2).query(f"time <= {START + 13 * DAY}")
    config = Config.from_dict(phased_events_config(sticky=False))
    assert_phased_results(
        spark.snapshot(frame_of(session, log, tmp_path), config).results(config), log, sticky=False
    )


def test_two_ids_and_quantiles(session, tmp_path):
    log = manual.random_log(300, 0)
    p90 = {"value": manual.ORDERS | {"aggregate": "each"}, "quantile": 0.9}
    config = manual.config_of(
        manual.LINKED_METRICS | {"p90": p90, "capped": {"value": manual.ORDERS, "cap": "90%"}}
    )
    frame = frame_of(session, log, tmp_path)
    records = spark.snapshot(frame, Config.from_dict(config)).results(Config.from_dict(config))
    manual.assert_linked_results(records, log)
    assert_same_results(
        select(records, "comparison"), select(monitor_of(config, log).results(), "comparison")
    )


def test_several_sources_with_records_that_change(session, tmp_path):
    log = company.random_log(600, 0, two_ids=True)
    config = Config.from_dict(company.company_config(two_ids=True))
    frames = {}
    for source in company.SOURCES:
        (path := tmp_path / f"{source}.jsonl").write_text(
            "\n".join(map(json.dumps, company.rows_of(log, source)))
        )
        frames[source] = session.read.json(str(path))
    company.assert_company_results(spark.snapshot(frames, config).results(config), log)
    with pytest.raises(CupedError, match=r"no column .*after\.id"):
        spark.snapshot(frames["export"], config, source="orders")
