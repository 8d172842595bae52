"""`init` and `analyze` with two ids, percentile caps and quantiles."""

import json
import re
import tomllib

import numpy as np
import pytest

from tests.support.manual import ORDERS, config_of, random_log


def segment_calls(spread):
    random = np.random.default_rng(0)
    for user in range(2000):
        call = {"type": "track", "timestamp": "2026-01-05T00:00:00Z"}
        arm = {"experiment_id": "x", "variation_name": ["control", "new"][user % 2]}
        yield call | {"event": "Experiment Viewed", "anonymousId": f"a{user}", "properties": arm}
        yield call | {"type": "identify", "anonymousId": f"a{user}", "userId": f"u{user}"}
        revenue = {"revenue": round(random.lognormal(3, spread), 2)}
        yield call | {"event": "Order Completed", "userId": f"u{user}", "properties": revenue}


@pytest.mark.parametrize(("spread", "cap"), [(0.5, None), (2, "99%")])
def test_init_proposes_the_alias_and_a_cap(cli, config_file, tmp_path, spread, cap):
    calls = (call | {"messageId": f"m{index}"} for index, call in enumerate(segment_calls(spread)))
    path = tmp_path / "calls.jsonl"
    path.write_text("\n".join(map(json.dumps, calls)))
    drafted = tomllib.loads(cli("init", path).out)
    assert [drafted["input"][key] for key in ("unit", "alias", "link")] == [
        "anonymousId",
        "userId",
        {"type": "identify"},
    ]
    assert drafted["metrics"]["order_completed_revenue"].get("cap") == cap
    records = cli("analyze", path, "-c", config_file(drafted), "--json").records
    assert [record["raw_mean"] for record in records if record.get("metric") == "order_completed"] == [1]
    assert ("is capped at" in cli("analyze", path, "-c", config_file(drafted)).out) == bool(cap)


def test_compare_shows_a_quantile_once(cli, config_file, tmp_path):
    random_log(3000, 0).to_parquet(tmp_path / "log.parquet")
    config = config_file(config_of({"p90": {"value": ORDERS | {"aggregate": "each"}, "quantile": 0.9}}))
    shown = cli("analyze", tmp_path / "log.parquet", "-c", config, "--compare").out
    (row,) = re.findall(r"(?m)^(?:unadjusted|split|lin)\b.*", shown.partition("p90, c against")[0])
    found = cli("analyze", tmp_path / "log.parquet", "-c", config, "--json").records[0]
    assert float(row.split()[1]) == pytest.approx(found["effect"]["estimate"], rel=1e-5)
