"""The same rows through DuckDB and a real PostgreSQL give what one file gives, and the reference."""

import csv

import duckdb
import numpy as np
import pandas as pd
import pytest

from cuped_stream import Config, Snapshot
from tests.support import limits
from tests.support.events import events_config
from tests.support.manual import FILTERS
from tests.support.ramps import assert_ramp_results, ramp_config, ramped_units
from tests.support.reference import assert_same_results, one, select
from tests.support.shop import METRICS, assert_shop_results, messages_of, results_of, shop_config, shop_units

UNITS = shop_units(3000)
TABLE = 'units"; DROP TABLE x; --'
HOSTILE = 'it\'s "a\\b" %s $1 :x\n--'


def quoted(name):
    return '"' + name.replace('"', '""') + '"'


QUOTED_TABLE = quoted(TABLE)


@pytest.fixture(params=["duckdb", "postgresql"])
def fold(request, cli, config_file, tmp_path):
    """Loads a DataFrame, runs the printed query, and returns the path of its result."""

    def run(rows, config):
        printed = cli("sql", "-c", config_file(config), "--table", QUOTED_TABLE, "--dialect", request.param)
        assert printed.status == 0, printed.err
        with duckdb.connect() as local:
            local.execute(f"SET TimeZone = 'Asia/Tokyo'; CREATE TABLE {QUOTED_TABLE} AS FROM rows")
            database = (
                local if request.param == "duckdb" else _copied(local, request.getfixturevalue("postgres"))
            )
            result = database.execute(printed.out).fetchall()
        with (tmp_path / "result.csv").open("w", newline="") as file:
            csv.writer(file).writerows([["folded"], *result])
        return tmp_path / "result.csv"

    return run


def _copied(local, postgres):
    described = local.execute(f"DESCRIBE {QUOTED_TABLE}").fetchall()
    columns = (f"{quoted(name)} {kind.replace('DOUBLE', 'float8')}" for name, kind, *_ in described)
    postgres.execute(f"SET TimeZone = 'Asia/Tokyo'; DROP TABLE IF EXISTS {QUOTED_TABLE}")
    postgres.execute(f"CREATE TABLE {QUOTED_TABLE} ({', '.join(columns)})")
    with postgres.cursor().copy(f"COPY {QUOTED_TABLE} FROM STDIN") as copy:
        for row in local.execute(f"SELECT CAST(COLUMNS(*) AS text) FROM {QUOTED_TABLE}").fetchall():
            copy.write_row(row)
    return postgres


@pytest.fixture
def snapshot_of(cli, config_file, tmp_path):
    def run(result, config):
        arguments = ("-c", config_file(config), "--shard", "warehouse", "-o", tmp_path / "w.snapshot")
        return cli("snapshot", "--from-sql", result, *arguments)

    return run


@pytest.fixture
def results(fold, snapshot_of, tmp_path):
    def run(rows, config):
        outcome = snapshot_of(fold(rows, config), config)
        assert outcome.status == 0, outcome.err
        return Snapshot.load(tmp_path / "w.snapshot").results(Config.from_dict(config))

    return run


def test_it_matches_the_reference_even_near_a_billion(results):
    assert_shop_results(results(UNITS, shop_config()), UNITS)
    small = UNITS.assign(pre_revenue=UNITS["pre_revenue"].round())
    large = results(small.assign(pre_revenue=small["pre_revenue"] + 1e9), shop_config())
    expected = one(results_of(shop_config(), small), "comparison", metric="revenue", arm="b")["effect"]
    found = one(large, "comparison", metric="revenue", arm="b")["effect"]
    assert found["estimate"] == pytest.approx(expected["estimate"], abs=1e-6 * expected["std_error"])


def test_every_setting_and_messy_value_means_what_it_means_in_a_file(results):
    random = np.random.default_rng(0)
    count = len(UNITS)

    def at_times(values, odd):
        return np.where(random.random(count) < 0.05, random.choice(np.array(odd, object), count), values)

    when = pd.Timestamp("2026-01-01") + pd.to_timedelta(random.integers(10, size=count), "D")
    rows = UNITS.assign(
        arm=at_times(UNITS["arm"].replace("c", HOSTILE), [None, "old", " b "]),
        revenue=at_times(UNITS["revenue"].astype(str), [None, "", "NaN", "1e999", "lots", "yes", " 5"]),
        test=at_times("1", [None, "1.0", "2", "3"]),
        at=at_times(
            when.astype(str), [None, "soon", "1767571200", "2026-01-03T08:59+09:00", "2026-01-03 00:00:00"]
        ),
        staff=random.random(count) < 0.1,
        **{HOSTILE: UNITS["pre_orders"]},
    )
    covariates = ["pre_revenue", HOSTILE, {"field": "country", "levels": ["NA"]}]
    metrics = METRICS | {"capped": {"value": "revenue", "covariates": covariates, "cap": 80, "default": 0}}
    config = shop_config(metrics, {"experiment": "test", "time": "at", "where": {"staff": False}})
    first = {"arms": {"control": 2, "b": 1, HOSTILE: 1}, "start": "2026-01-03", "end": "2026-01-09"}
    sandwich = {"estimator": "lin", "variance": "hc1", "segments": ["country"], "min_units": 20}
    config["experiments"] = {"1": {"control": "control", **first, **sandwich}, "2": {"control": "b"}}
    expected = results_of(config, rows)
    assert len(one(expected, "health", experiment="1")["rejected"]) == 4
    assert_same_results(results(rows, config), expected)


def test_times_with_and_without_a_zone_ignore_the_sessions(results):
    config = shop_config(source={"time": "at"}, start="2026-01-01T12:00:00Z")
    naive = pd.Timestamp("2026-01-01") + pd.to_timedelta(np.arange(len(UNITS)), "min")
    for times in (naive, naive.tz_localize("UTC")):
        assert_shop_results(results(UNITS.assign(at=times), config), UNITS[720:])


def test_repeated_units_are_noticed(results):
    assert one(results(pd.concat([UNITS, UNITS[:300]]), shop_config()), "alert")["kind"] == "repeated_units"


def test_a_result_that_is_cut_short_or_of_another_config_is_refused(fold, snapshot_of, tmp_path):
    result = fold(UNITS, shop_config())
    assert "another config" in snapshot_of(result, shop_config(segments=["country"])).err
    text = result.read_text()
    for cut, cause in ((text[:-9], "cut short"), ("\n".join(text.splitlines()[:-1]), "the file has")):
        result.write_text(cut)
        outcome = snapshot_of(result, shop_config())
        assert (outcome.status, cause in outcome.err) == (1, True)
    assert not (tmp_path / "w.snapshot").exists()


def test_a_warehouse_snapshot_published_beside_a_live_topic(fold, snapshot_of, rig, cli, tmp_path):
    assert snapshot_of(fold(UNITS[:1800], shop_config()), shop_config()).status == 0
    assert (
        cli("merge", tmp_path / "w.snapshot", "--publish", "-c", rig.config_file(shop_config())).status == 0
    )
    rig.create(2)
    rig.send(messages_of(UNITS[1800:]))
    assert_shop_results(rig.catch_up(shop_config()), UNITS)


def test_raw_events_are_refused_with_what_to_do(cli, config_file):
    outcome = cli("sql", "-c", config_file(events_config()), "--table", "t", "--dialect", "duckdb")
    assert (outcome.status, "cuped-stream snapshot" in outcome.err) == (2, True)


def test_phases_strata_and_the_checks_on_the_data(results):
    units = ramped_units(6000)
    config = ramp_config(strata="version")
    assert_ramp_results(results(units, config), units, by_version=True)
    is_text = (units["arm"] == "b") & (units["revenue"] > 60)
    dirty = units.assign(
        revenue=units["revenue"].astype(str).mask(is_text, "$1").mask(units.index == 7, "1e6"),
        user=units["user"].mask(units.index % 3 == 0, "Guest"),
    )
    undeclared = shop_config(source={"time": "at"})
    records = results(dirty, undeclared)
    assert {record.kind for record in records if record.type == "alert"} == {
        "sample_ratio",
        "allocation_changed",
        "uneven_loss",
        "covariate_imbalance",
    }
    assert "One unit" in one(records, "health")["warnings"][0]
    assert_same_results(records, results_of(undeclared, dirty))


def test_filters_and_percentile_caps_mean_what_they_mean_in_a_file(results):
    random = np.random.default_rng(0)
    rows = UNITS.assign(
        path=random.choice(
            np.array(["/shop/1", "/cart", "/", "/Shop", "2.0", "100%_'", " ", None]), len(UNITS)
        ),
        amount=random.choice([1, 5, 6.3, 10, 20, 315, 0.125, -2, 0, np.nan], len(UNITS)),
    )
    spellings = ["2026-01-08", "2026-01-08T21:00+09:00", "1768305600000", "2026-01-20 00:00:00", "soon", None]
    rows["time"] = random.choice(np.array([*spellings, "2026-01-20T12:00Z"], object), len(rows))
    rows["joined"] = pd.Timestamp("2026-01-01") + pd.to_timedelta(random.integers(9, size=len(rows)), "D")
    rows["test"] = random.integers(len(FILTERS) + 3, size=len(rows))
    filters = [
        *(where for where, _ in FILTERS),
        {"path": {"starts_with": "2."}},
        {"path": {"contains": "%_'"}},
        {"joined": {"not": {"ge": "2026-01-03", "lt": "2026-01-06"}}},
    ]
    config = {
        "input": {"arm": "arm", "experiment": "test", "where": {"revenue": {"not": 0.01, "lt": 1e4}}},
        "metrics": {
            "revenue": {"value": "revenue", "covariates": ["pre_revenue"], "cap": "90%"},
            "on_edges": {"value": "amount", "cap": "70%"},
        },
        "experiments": {
            str(index): {"control": "control", "min_units": 5, "where": where, "segments": ["path"]}
            for index, where in enumerate(filters)
        },
    }
    config["experiments"]["3"]["strata"] = "path"
    found = select(results(rows, config), "comparison")
    assert_same_results(found, select(results_of(config, rows), "comparison"))
    assert len({record["experiment"] for record in found if record["cap"]}) == len(filters)


def test_floors_and_the_warnings_on_limits_are_those_of_a_file(results):
    units = limits.with_values(limits.spenders(2000), -20_000)
    units["spend"] = units["spend"].mask(units.index % 50 == 1)
    config = limits.config_of({"cap": 40, "default": 45}, segments=["plan"], strata="plan")
    config["metrics"] |= {
        "percentile": {"value": "spend", "cap": "70%", "floor": -30_000},
        "floored": {"value": "spend", "floor": 35},
        "both": {"value": "spend", "floor": -5, "cap": 500},
    }
    records = results(units, config)
    warnings = "\n".join(limits.warnings_in(records))
    assert [warnings.count(words) for words in ("of -20,000,", "The cap of", "The floor of")] == [2, 4, 4]
    assert_same_results(records, results_of(config, units))


def test_the_query_says_that_it_reads_no_source(cli, config_file, results):
    config = shop_config() | {"sources": {"app": {"files": ["app*.csv"], "arm": "variant"}}}
    outcome = cli("sql", "-c", config_file(config), "--table", "units", "--dialect", "duckdb")
    assert "[sources] do not apply" in outcome.out.splitlines()[1]
    assert_shop_results(results(UNITS.assign(variant="b"), config), UNITS)


def test_quantiles_are_refused(cli, config_file):
    config = config_file(shop_config({"p95": {"value": "revenue", "quantile": 0.95}}))
    outcome = cli("sql", "-c", config, "--table", "units", "--dialect", "duckdb")
    assert (outcome.status, "metrics.p95.quantile" in outcome.err) == (2, True)
