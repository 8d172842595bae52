"""Each way to name a field gives what the same rows give when they are flat, which other tests check."""

import json

import duckdb
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from cuped_stream import Config
from cuped_stream.errors import ConfigError
from cuped_stream.plan import Plan
from tests.support.reference import assert_same_results, one, select
from tests.support.shop import assert_shop_results, messages_of, results_of, shop_config, shop_units

UNITS = shop_units(1200)
ROWS = list(map(json.loads, messages_of(UNITS)))
AMOUNT = [f"params[key=revenue].value.{kind}" for kind in ("double_value", "int_value")]


def as_params(row):
    def typed(value):
        slots = dict.fromkeys(("string_value", "int_value", "double_value"))
        if value is None:
            return slots
        if isinstance(value, str):
            return slots | {"string_value": value}
        if value % 1:
            return slots | {"double_value": value}
        return slots | {"int_value": int(value)}

    return {"params": [{"key": key, "value": typed(value)} for key, value in row.items()]}


def keyed_config():
    def paths(name):
        return [f"params[key={name}].value.{kind}_value" for kind in ("string", "double", "int")]

    covariates = [paths("pre_revenue"), "params[key=pre_orders].value.int_value"]
    metrics = {
        "revenue": {"value": AMOUNT, "covariates": covariates},
        "order_value": {"value": AMOUNT, "denominator": paths("orders"), "covariates": covariates},
    }
    return shop_config(metrics, {"arm": paths("arm"), "unit": paths("user")[0]})


@pytest.mark.parametrize("holder", ["dicts", "arrow", "pandas", "jsonl", "parquet", "csv"])
def test_arrays_of_keys_and_values(holder, cli, config_file, tmp_path):
    rows = list(map(as_params, ROWS))
    table = pa.Table.from_pylist(rows)
    in_memory = {"dicts": rows, "arrow": table, "pandas": table.to_pandas()}
    if holder in in_memory:
        assert_shop_results(results_of(keyed_config(), in_memory[holder]), UNITS)
        return
    path = tmp_path / f"rows.{holder}"
    if holder == "parquet":
        pq.write_table(table, path)
    elif holder == "csv":
        pd.DataFrame({"n": 1, "params": [json.dumps(row["params"]) for row in rows]}).to_csv(
            path, index=False
        )
    else:
        path.write_text("\n".join(map(json.dumps, rows)))
    outcome = cli("analyze", path, "-c", config_file(keyed_config()), "--json")
    assert "no column" not in outcome.err
    assert_shop_results(outcome.records, UNITS)


@pytest.mark.parametrize(
    ("row", "expected"),
    [
        ({"a": 0, "b": 5}, 0),
        ({"a": False, "b": 5}, 0),
        ({"a": None, "b": 5}, 5),
        ({"a": " ", "b": 5}, 5),
        ({"a": "junk", "b": 5}, None),
        ({"p": [{"k": "1.5", "v": 1}, {"k": 1.0, "v": 2}, {"k": "1", "v": 3}]}, 2),
        ({"p": [{"k": 1, "v": 2}], "p[k=1].v": 7}, 7),
        ({"p": [3, None, "text", [], {"k": {}}]}, -1),
        ({"q": {"data": [{"s": {"id": "iglu:a.b/c"}, "d": '{"x": [{"n": "y", "v": 4}]}'}]}}, 4),
        ({}, -1),
    ],
)
def test_the_first_that_is_present_counts(row, expected):
    value = ["a", "b", "p[k=1].v", "q.data[s.id=iglu:a.b/c].d.x[n=y].v"]
    config = shop_config({"m": {"value": value, "default": -1}})
    records = results_of(config, [row | {"arm": "control"}, {"arm": "b"}])
    assert one(records, "comparison", arm="b")["raw_control_mean"] == expected


def test_a_list_of_one_path_is_that_path():
    listed = shop_config({"m": {"value": ["revenue"]}}, {"arm": ["arm"]})
    assert (
        Plan(Config.from_dict(listed)).id
        == Plan(Config.from_dict(shop_config({"m": {"value": "revenue"}}))).id
    )


@pytest.mark.parametrize("arm", [[], ["a", "a"], [["a"]], list("abcdefghijklmnopq")])
def test_a_list_that_means_nothing_is_refused(arm):
    with pytest.raises(ConfigError, match=r"input\.arm"):
        Config.from_dict(shop_config(source={"arm": arm}))


def test_a_table_needs_one_path_of_a_list(cli, config_file, tmp_path):
    path = tmp_path / "units.csv"
    UNITS.to_csv(path)
    outcome = cli(
        "analyze", path, "-c", config_file(shop_config(source={"arm": ["variant", "arm"]})), "--json"
    )
    assert_shop_results(outcome.records, UNITS)
    assert "no column" not in outcome.err
    assert "no column" in cli("analyze", path, "-c", config_file(shop_config(source={"arm": ["x", "y"]}))).err


def arms_of(index, row):
    """A unit is in up to three experiments, of which the config names two."""
    arms = {"other": "x", "shop": row["arm"], "menu.v2": ["control", "b", "b", "typo", "control"][index % 5]}
    is_left_out = {"other": index % 3 == 0, "shop": index % 4 == 3, "menu.v2": index % 5 == 3}
    return {name: arm for name, arm in arms.items() if not is_left_out[name]}


SHAPES = {
    "array": (
        {"experiment": "experiments[*].id", "arm": "experiments[*].variant"},
        lambda arms: {"experiments": [{"id": name, "variant": arm} for name, arm in [*arms.items()] * 2]},
    ),
    "keys": (
        {"arm": "p.$feature/{experiment}"},
        lambda arms: {
            "p": {"$feature/shop": False} | {f"$feature/{name}": arm for name, arm in arms.items()}
        },
    ),
}
EXPERIMENTS = {
    "shop": {"control": "control", "segments": ["country"]},
    "menu.v2": {"control": "control", "arms": {"control": 1, "b": 1}},
}
FLAT = {"experiment": "experiment", "arm": "variant"}


def flat_rows(extra):
    return [
        row | {"experiment": name, "variant": arm} | extra
        for index, row in enumerate(ROWS)
        for name, arm in arms_of(index, row).items()
    ]


@pytest.mark.parametrize("shape", SHAPES)
def test_a_row_counts_in_each_of_its_experiments(shape, rig):
    source, spell = SHAPES[shape]
    source = source | {"time": "at"}
    dated = {"at": "2026-01-05"}
    rows = [row | spell(arms_of(index, row)) | dated for index, row in enumerate(ROWS)]
    flat = shop_config(source=FLAT | {"time": "at"}) | {"experiments": EXPERIMENTS}
    expected = results_of(flat, [*flat_rows(dated), 5])
    rig.create()
    rig.send([b"5", *(json.dumps(row).encode() for row in rows)])
    records = rig.catch_up(shop_config(source=source) | {"experiments": EXPERIMENTS})
    assert_same_results(records, expected)
    rejected = {rejection["offset"] for rejection in map(json.loads, rig.table("rejected").values())}
    # The number is at offset 0, and each row one past its index.
    typos = {index + 1 for index, row in enumerate(ROWS) if "typo" in arms_of(index, row).values()}
    assert rejected == {0, *typos}


@pytest.mark.parametrize("shape", SHAPES)
def test_an_event_exposes_to_each_experiment_and_is_an_outcome_once(shape, rig):
    source, spell = SHAPES[shape]
    common = {"kind": "events", "time": "at", "event": "event", "exposure": "view"}
    view, order = {"event": "view", "at": "2026-01-05"}, {"event": "order", "at": "2026-01-06"}
    revenue = {"event": "order", "aggregate": "sum", "field": "revenue"}
    metrics = {"revenue": {"value": revenue}, "views": {"value": {"event": "view", "aggregate": "count"}}}
    rows = [row | spell(arms_of(at, row)) | event for at, row in enumerate(ROWS) for event in (view, order)]
    rig.create()
    rig.send(json.dumps(row).encode() for row in rows)
    records = rig.catch_up(shop_config(metrics, common | source) | {"experiments": EXPERIMENTS})
    flat = shop_config({"revenue": {"value": "revenue"}}, FLAT) | {"experiments": EXPERIMENTS}
    expected = select(results_of(flat, flat_rows({})), "comparison", segment=None)
    assert len(expected) == 3
    for comparison in expected:
        key = {"experiment": comparison["experiment"], "arm": comparison["arm"], "segment": None}
        found = one(records, "comparison", metric="revenue", **key)
        assert (found["units"], found["control_units"]) == (comparison["units"], comparison["control_units"])
        assert found["effect"]["estimate"] == pytest.approx(comparison["effect"]["estimate"])
        assert one(records, "comparison", metric="views", **key)["raw_mean"] == 1


@pytest.mark.parametrize("shape", SHAPES)
def test_a_flat_key_that_spells_the_path_still_wins(shape):
    source, _ = SHAPES[shape]
    rows = UNITS.assign(**{"experiments[*].id": "shop", source["arm"]: UNITS["arm"]})
    assert_shop_results(results_of(shop_config(source=source), rows), UNITS)


def test_a_row_in_no_experiment_is_skipped_and_a_faulty_item_is_rejected():
    rows = [{"experiments": []}, {}, {"experiments": [{"variant": "b"}, {"id": "shop"}]}]
    health = one(results_of(shop_config(source=SHAPES["array"][0]), rows), "health")
    assert health["rejected"] == {"no_experiment": 1, "no_arm": 1}


def test_sql_takes_a_list_and_refuses_several_experiments_in_a_row(cli, config_file, tmp_path):
    is_moved = UNITS.index % 2 == 0
    rows = UNITS.assign(variant=UNITS["arm"].where(is_moved), arm=UNITS["arm"].mask(is_moved))
    path = config_file(shop_config(source={"arm": ["variant", "arm"]}))
    with duckdb.connect() as database:
        database.register("units", rows)
        query = cli("sql", "-c", path, "--table", "units", "--dialect", "duckdb").out
        database.sql(query).write_csv(str(tmp_path / "result.csv"))
    cli("snapshot", "--from-sql", tmp_path / "result.csv", "-c", path, "--shard", "s", "-o", tmp_path / "s")
    assert_shop_results(cli("merge", tmp_path / "s", "-c", path, "--json").records, UNITS)
    path = config_file(shop_config(source=SHAPES["array"][0]))
    assert "Make a view" in cli("sql", "-c", path, "--table", "units", "--dialect", "duckdb").err
