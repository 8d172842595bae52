"""The commands that read files. Expected numbers are those of the unit-level reference."""

import numpy as np
import pytest

from cuped_stream import Snapshot
from tests.support.reference import assert_matches, assert_same_results, one, select, split_sample
from tests.support.shop import COVARIATES, assert_shop_results, messages_of, shop_config, shop_units

UNITS = shop_units(4000, lifts=(0, 0.3, 0))
QUICK = ("--arm", "arm", "--control", "control", "--metric", "revenue")


@pytest.fixture
def data(tmp_path):
    UNITS.to_csv(tmp_path / "units.csv", index=False)
    return tmp_path / "units.csv"


def test_three_formats_in_one_call(cli, config_file, tmp_path):
    UNITS[:1000].to_csv(tmp_path / "a.csv", index=False)
    UNITS[1000:2000].to_parquet(tmp_path / "b.parquet")
    (tmp_path / "c.jsonl").write_bytes(b"\n".join(messages_of(UNITS[2000:])))
    outcome = cli("analyze", *sorted(tmp_path.iterdir()), "-c", config_file(shop_config()), "--json")
    assert_shop_results(outcome.records, UNITS)
    assert outcome.err == ""


def test_without_a_config_the_table_leads_with_lift_interval_verdict_and_variance(cli, data):
    arguments = ("analyze", data, *QUICK, "--covariate", "pre_revenue", "--covariate", "pre_orders")
    expected = split_sample(UNITS, "arm", "control", "revenue", COVARIATES)
    records = cli(*arguments, "--json").records
    assert_matches(records, expected)
    record = one(records, "comparison", arm="b")
    low, high = record["lift"]["anytime_ci"]
    cells = (
        f"revenue b {expected['b'].lift:+.1%} {low:+.1%} to {high:+.1%} better "
        f"{record['variance_reduction']:.0%}"
    )
    assert cells in " ".join(cli(*arguments).out.split())


def test_bad_rows_are_reported_by_line_and_strict_makes_them_fatal(cli, config_file, tmp_path):
    rows = UNITS.astype({"revenue": object}).assign(staff=np.arange(len(UNITS)) == 0)
    rows.loc[[0, 5], "arm"] = "old"
    rows.loc[9, "revenue"] = "lots"
    path = tmp_path / "bad.csv"
    config = config_file(shop_config(source={"where": {"staff": False}}))
    rows.to_csv(path, index=False)
    lenient = cli("analyze", path, "-c", config)
    assert lenient.status == 0
    assert f"Rejected 1 row (unknown_arm), first at {path}, line 7" in lenient.err
    assert f"Excluded 1 unit from metric 'revenue' of 'shop', first at {path}, line 11" in lenient.err
    for dropped, status in (([5], 1), ([9], 1), ([5, 9], 0)):
        rows.drop(dropped).to_csv(path, index=False)
        strict = cli("analyze", path, "-c", config, "--strict")
        assert strict.status == status
        assert bool(strict.out) == (status == 0)


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        (["analyze", "DATA", "--arm", "arm"], 2, "--control, --metric"),
        (["analyze", "DATA", "DATA", *QUICK], 2, "named twice"),
        (["analyze", "absent.csv", *QUICK], 1, "absent.csv"),
        (["analyze", "DATA", *QUICK, "--metric", "revnue"], 1, "Did you mean 'revenue'"),
        (["analyze", "DATA", *QUICK[:4], "--metric", "user"], 1, "No usable row. Excluded 4,000 units"),
        (["analyze", "/dev/null", *QUICK], 1, "The input is empty"),
        (["analyze", "DATA", "-c", "absent.toml"], 2, "absent.toml"),
        (["analyze", "DATA", *QUICK, "--html", "DATA"], 2, "would be overwritten"),
        (["analyze", "DATA", *QUICK, "--html", "/no/such/page.html"], 1, "Cannot write /no/such/page.html"),
        (["snapshot", "DATA", "-c", "CONFIG", "--shard", "a", "-o", "/dev/full"], 1, "No space left"),
        (["merge", "DATA", "-c", "CONFIG"], 1, "is not a cuped-stream snapshot"),
        (["merge", "-c", "CONFIG"], 2, "at least one snapshot"),
        (["init", "DATA", "-o", "CONFIG"], 2, "--force"),
        (["produce", "-c", "CONFIG"], 2, "--simulate"),
        (["calibrate", "DATA", *QUICK, "--runs", "0"], 2, "whole number"),
        (["sql", "-c", "CONFIG", "--table", "a..b", "--dialect", "duckdb"], 2, "--table"),
        (["demo", "--listen", "nowhere"], 2, "HOST:PORT"),
    ],
)
def test_a_wrong_call_names_its_cause(cli, config_file, data, arguments, status, words):
    known = {"DATA": data, "CONFIG": config_file(shop_config())}
    outcome = cli(*(known.get(argument, argument) for argument in arguments))
    assert (outcome.status, outcome.out) == (status, "")
    assert words in outcome.err


def test_compare_gives_what_each_estimator_gives_alone(cli, config_file, data):
    compared = select(
        cli("analyze", data, "-c", config_file(shop_config()), "--compare", "--json").records, "comparison"
    )
    assert len(compared) == 13 * 4
    for estimator, center, variance in (
        ("pooled", "all", "hybrid"),
        ("split", "pair", "hybrid"),
        ("ols", "all", "hc1"),
    ):
        config = config_file(shop_config(estimator=estimator, center=center, variance=variance))
        alone = select(cli("analyze", data, "-c", config, "--json").records, "comparison")
        side_by_side = select(
            compared, "comparison", estimator=estimator, center=center, variance_kind=variance
        )
        assert_same_results(side_by_side, alone, ignoring=("center", "variance_kind"))
    assert "lin, hc0" in cli("analyze", data, "-c", config, "--compare").out


def test_snapshot_and_merge_count_overlapping_files_once(cli, config_file, tmp_path):
    config = config_file(shop_config())
    for index, name in enumerate("abc"):
        UNITS[index::3].to_csv(tmp_path / "part.csv", index=False)
        outcome = cli("snapshot", tmp_path / "part.csv", "-c", config, "--shard", name, "-o", tmp_path / name)
        assert outcome.status == 0
    assert cli("merge", tmp_path / "a", tmp_path / "b", "-c", config, "-o", tmp_path / "ab").status == 0
    assert list(Snapshot.load(tmp_path / "ab").shards) == ["a", "b"]
    merged = cli("merge", *(tmp_path / name for name in ("ab", "b", "c", "c")), "-c", config, "--json")
    assert_shop_results(merged.records, UNITS)


def test_names_stay_text_in_the_terminal(cli, tmp_path):
    name = "\x1b[2J[bold]x\n:smile:\ud800"
    (tmp_path / "rows.jsonl").write_bytes(b"\n".join(messages_of(UNITS.astype(object).replace({"b": name}))))
    for command in (["analyze"], ["analyze", "--compare"], ["calibrate", "--runs", "2"]):
        outcome = cli(*command, tmp_path / "rows.jsonl", *QUICK)
        assert "\\x1b[2J[bold]x\\n:smile:\\ud800" in outcome.out
        assert "\x1b" not in outcome.out + outcome.err
