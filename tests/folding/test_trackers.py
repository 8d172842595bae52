"""The example trackers carry one story, which pandas works out here from Segment's sample."""

import tomllib
from pathlib import Path

import pandas as pd
import pytest

from examples.trackers import respell
from tests.support.reference import one, split_sample

TRACKERS = Path(__file__).parents[2] / "examples" / "trackers"
SAMPLES = sorted(path for path in TRACKERS.iterdir() if path.suffix in (".jsonl", ".tsv"))
each_sample = pytest.mark.parametrize("sample", SAMPLES, ids=lambda path: path.stem)


def expected_effect():
    raw = pd.read_json(TRACKERS / "segment.jsonl", lines=True, dtype=False).drop_duplicates("messageId")
    log = raw.join(pd.json_normalize(raw["properties"])).assign(time=pd.to_datetime(raw["timestamp"]))
    units = log.dropna(subset="variation_name").groupby("userId")[["time", "variation_name"]].min()
    exposed_at = log["userId"].map(units["time"].to_dict()).astype(log["time"].dtype)
    days = (log["time"] - exposed_at) / pd.Timedelta(days=1)
    for name, (first, end) in {"after": (0, 14), "before": (-28, 0)}.items():
        units[name] = (log["revenue"] * days.between(first, end, "left")).groupby(log["userId"]).sum()
    return split_sample(units, "variation_name", "control", "after", ["before"])["one_page"]


def assert_the_story(records):
    record = one(records, "comparison", experiment="checkout")
    found = [
        record["units"],
        record["control_units"],
        record["effect"]["estimate"],
        record["effect"]["std_error"],
    ]
    expected = expected_effect()
    assert found == pytest.approx(
        [expected.units, expected.control_units, expected.effect, expected.std_error], rel=1e-9
    )


def test_the_samples_are_what_their_script_writes():
    assert all((TRACKERS / name).read_text() == respell.text_of(name) for name in respell.SAMPLES)


@each_sample
def test_the_example_config_reads_its_sample(cli, sample):
    records = cli("analyze", sample, "-c", sample.with_suffix(".toml"), "--json").records
    assert_the_story(records)
    rejected = {"no_unit": 1} if sample.stem == "posthog-flags" else {"no_arm": 1, "no_unit": 1}
    assert one(records, "health", experiment="checkout")["rejected"] == rejected


@each_sample
def test_init_drafts_a_config_that_finds_the_same_units_and_revenue(cli, config_file, sample):
    text = cli("init", sample).out
    if sample.stem in ("connect", "several"):
        assert "guess: raw events" in text.lower()
    else:
        tracker, _, _ = sample.stem.partition("-")
        assert f"from {tracker}\n" in text.lower()
    drafted, example = tomllib.loads(text), tomllib.loads(sample.with_suffix(".toml").read_text())
    assert drafted["experiments"].keys() == example["experiments"].keys()
    assert cli("check", sample, "-c", config_file(drafted)).status == 0
    (revenue,) = (metric for metric in drafted["metrics"].values() if metric["value"]["aggregate"] == "sum")
    drafted["metrics"] = {
        "revenue": {key: revenue[key] for key in ("value", "pre_period")} | {"window": "14d"}
    }
    drafted["experiments"]["checkout"]["min_units"] = 20
    assert_the_story(cli("analyze", sample, "-c", config_file(drafted), "--json").records)


@pytest.mark.parametrize("name", ["snowplow-tsv.tsv", "ga4.jsonl", "connect.jsonl", "posthog-flags.jsonl"])
def test_a_sample_goes_through_a_topic(rig, cli, name):
    sample = TRACKERS / name
    config = tomllib.loads(sample.with_suffix(".toml").read_text()) | {"kafka": {"shuffle_partitions": 1}}
    path = rig.config_file(config)
    assert cli("produce", sample, "-c", path, "--partitions", 1).status == 0
    assert [message.value for message in rig.read(rig.topic)] == sample.read_bytes().splitlines()
    assert cli("check", "-c", path).status == 0
    from_topic = tomllib.loads(cli("init", "--topic", rig.topic, "--bootstrap-servers", rig.address).out)
    from_file = tomllib.loads(cli("init", sample).out)
    assert [from_topic[key] for key in ("input", "metrics")] == [
        from_file[key] for key in ("input", "metrics")
    ]
    assert_the_story(rig.catch_up(config))
