"""The manual's commands, configs, code and query are run as they stand."""

import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import duckdb
import pandas as pd
import pytest

from cuped_stream import Config
from cuped_stream.config.http import Http
from tests.support.processes import free_port
from tests.support.reference import assert_matches, split_sample
from tests.support.service import units_in

ROOT = Path(__file__).parents[2]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text(), re.M | re.S)


def commands(page):
    """The arguments of each call of the program, without any redirection."""
    lines = (line for block in blocks(page, "sh") for line in block.splitlines())
    calls = (line.removeprefix("cuped-stream ") for line in lines if line.startswith("cuped-stream "))
    return [shlex.split(call.partition(" > ")[0]) for call in calls]


@pytest.fixture(autouse=True)
def in_a_clone(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("page", ["README.md", "docs/events.md", "docs/merging.md"])
def test_commands_on_files(cli, page):
    outcomes = [cli(*arguments) for arguments in commands(page)]
    assert outcomes
    assert [outcome.err for outcome in outcomes if outcome.status] == []


def test_the_first_experiment_from_the_file_to_the_live_result(cli, rig, monkeypatch):
    settings = {"BOOTSTRAP_SERVERS": rig.address, "NAME": rig.name, "TOPICS": rig.topic}
    for key, value in settings.items():
        monkeypatch.setenv(f"CUPED_KAFKA__{key}", value)
    for arguments in commands("docs/first-experiment.md"):
        ending = ["--until-caught-up", "--listen", "127.0.0.1:0"] if arguments[0] == "run" else []
        outcome = cli(*arguments, *ending)
        assert outcome.status == 0, outcome
    assert units_in(rig.results()) == len(pd.read_csv("examples/checkout.csv"))


def test_the_guarded_rollout(cli, rig):
    (text,) = blocks("docs/rollout.md", "toml")
    Path("rollout.toml").write_text(text)
    analyze, gate = commands("docs/rollout.md")
    assert re.search(r"one_page +SHIP", cli(*analyze).out)
    rig.create()
    assert cli("produce", "examples/checkout.csv", "-c", rig.config_file(tomllib.loads(text))).status == 0
    worker = rig.start(tomllib.loads(text))
    assert cli(*gate, "--url", worker.url).status == 0


def test_the_commands_of_an_upgrade(cli, rig):
    config = tomllib.loads(Path("examples/checkout.toml").read_text()) | {"kafka": {}}
    shutil.copy(rig.config_file(config), "config.toml")
    assert cli("produce", "examples/checkout.csv", "-c", "config.toml", "--partitions", 1).status == 0
    rig.catch_up(config)
    assert [cli(*arguments).status for arguments in commands("docs/upgrading.md")] == [0, 0]


def test_the_login():
    (text,) = blocks("docs/deploying.md", "toml")
    assert Http(**tomllib.loads(text)["http"], password="from the environment").ssl_certfile


def test_the_config():
    (text,) = blocks("docs/configuration.md", "toml")
    assert list(Config.from_dict(tomllib.loads(text)).experiments) == ["checkout"]


def test_the_python_example(capsys):
    (code,) = blocks("docs/python.md", "python")
    exec(code, {})
    units = pd.read_csv("examples/checkout.csv")
    expected = split_sample(units, "variant", "control", "revenue", ["pre_revenue", "pre_orders"])
    lift = expected["one_page"].lift
    assert f"revenue None {lift:+.1%}" in capsys.readouterr().out


def test_the_query_that_defines_raw_events(cli):
    (query,) = blocks("docs/events.md", "sql")
    with duckdb.connect() as database:
        database.execute("""
            CREATE TABLE events AS
            SELECT userId AS unit, messageId AS id, event, CAST(timestamp AS timestamptz) AS time,
              properties.experiment_id AS experiment, properties.variation_name AS arm, properties.revenue
            FROM 'examples/trackers/segment.jsonl'
        """)
        units = database.execute(query).df()
    records = cli(*commands("docs/events.md")[0], "--json").records
    assert_matches(records, split_sample(units, "arm", "control", "revenue", ["covariate"]))


def test_the_kafka_demo_shows_results_and_stops_what_it_started(broker, monkeypatch):
    monkeypatch.setenv("CUPED_TEST_BROKER", broker)
    command = [sys.executable, "-m", "examples.kafka_demo", "--listen", f"127.0.0.1:{free_port()}"]
    with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, text=True) as demo:
        assert any("upsell_popup" in line for line in demo.stdout)
        demo.terminate()
        # The output ends only when the service and the producer, which share it, have ended too.
        assert "have stopped" in demo.stdout.read()
    assert demo.returncode == 0
