"""The guide "Your own data" is run as it stands, and held to a query on its files in DuckDB."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import duckdb
import pytest

from tests.support.reference import assert_matches, one, select, split_sample

ROOT = Path(__file__).parents[2]
GUIDE = (ROOT / "docs/your-own-data.md").read_text()
STEPS, _, _ = GUIDE.partition("## When `suspect_input` fires")
CONFIG = "\n".join(re.findall(r"```toml\n(.*?)```", STEPS, re.S))
CHECK, ANALYZE, PRODUCE, RUN = map(shlex.split, re.findall(r"^cuped-stream (.*)", STEPS, re.M))
CUSTOMERS = """
WITH exposed AS (
  SELECT userId::INT AS id, timestamp::TIMESTAMP AS first, properties.variation_name AS arm
  FROM 'events.jsonl' WHERE event = 'Experiment Viewed'
), versions AS (
  SELECT after.id, after.customer_id, after.created_at::TIMESTAMP AS made, after.total_cents, after.status,
    epoch_ms(source.ts_ms) AS changed FROM 'orders.jsonl'
  UNION ALL SELECT id, customer_id, created_at::TIMESTAMPTZ AT TIME ZONE 'UTC', total_cents, status,
    TIMESTAMP '2026-03-01 18:00' FROM 'export.csv'
), amounts AS (
  SELECT customer_id AS id, any_value(made) AS made,
    any_value(total_cents) * (arg_max(status, changed) = 'paid')::INT AS now,
    any_value(total_cents) * (arg_max(status, changed) FILTER (changed < first) = 'paid')::INT AS earlier
  FROM versions JOIN exposed ON exposed.id = customer_id GROUP BY customer_id, versions.id
  UNION ALL SELECT userId::INT, timestamp::TIMESTAMP, -properties.cents, -properties.cents
  FROM 'events.jsonl' WHERE event = 'Order Refunded'
)
SELECT arm, plan,
  coalesce(sum(now) FILTER (made >= first AND made < first + INTERVAL 14 DAY), 0) / 100 AS net,
  coalesce(sum(earlier) FILTER (made < first AND made >= first - INTERVAL 28 DAY), 0) / 100 AS before
FROM exposed JOIN (SELECT after.id, after.plan FROM 'users.jsonl') USING (id) LEFT JOIN amounts USING (id)
GROUP BY id, arm, plan
"""


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    """The folder with the guide's files, and each customer's row."""
    folder = tmp_path_factory.mktemp("shop")
    subprocess.run([sys.executable, ROOT / "examples/own_data.py"], cwd=folder, check=True)
    with duckdb.connect(config={"threads": 1}) as database:
        database.execute(f"SET file_search_path = '{folder}'")
        return folder, database.execute(CUSTOMERS).df()


def assert_as_the_guide_says(records, customers):
    for segment, part in [
        (None, customers),
        *(({"plan": plan}, part) for plan, part in customers.groupby("plan")),
    ]:
        expected = split_sample(part, "arm", "control", "net", ["before"])
        assert_matches(records, expected, segment=segment)
        assert f" {abs(expected['new'].lift):.1%}" in GUIDE
    assert f"removes {one(records, 'comparison')['variance_reduction']:.0%} of" in GUIDE
    health = one(records, "health")
    assert (health["decisions"]["new"]["decision"], health["warnings"]) == ("roll_back", [])
    assert not select(records, "alert")


def test_on_files(cli, shop, monkeypatch):
    folder, customers = shop
    monkeypatch.chdir(folder)
    Path("shop.toml").write_text(CONFIG)
    checked, analyzed = cli(*CHECK), cli(*ANALYZE, "--json")
    assert (checked.status, checked.err, analyzed.err) == (0, "", ""), checked.out
    assert_as_the_guide_says(analyzed.records, customers)


def test_on_kafka(cli, shop, rig, monkeypatch):
    folder, customers = shop
    monkeypatch.chdir(folder)
    Path("shop.toml").write_text(CONFIG.replace('topics = ["', f'topics = ["{rig.name}-'))
    for key, value in {"BOOTSTRAP_SERVERS": rig.address, "NAME": rig.name, "STATE_DIR": rig.folder}.items():
        monkeypatch.setenv(f"CUPED_KAFKA__{key}", str(value))
    assert cli(*PRODUCE).status == 0
    # An export that is sent again changes nothing.
    again = cli("produce", "export.csv", "-c", "shop.toml", "--topic", f"{rig.name}-shop.export.orders")
    assert f"to topic '{rig.name}-shop.export.orders'" in again.err
    assert cli(*RUN, "--until-caught-up", "--listen", "127.0.0.1:0").status == 0
    assert_as_the_guide_says(rig.results(), customers)
