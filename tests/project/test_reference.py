"""The manual's reference pages are held to the code."""

import re
from pathlib import Path
from typing import get_args

import pytest

import cuped_stream
from cuped_stream import limits, records
from cuped_stream.cli.main import COMMANDS, build_parser
from cuped_stream.config.aggregate import Aggregate
from cuped_stream.config.attribute import Attribute
from cuped_stream.config.experiment import Experiment
from cuped_stream.config.http import Http
from cuped_stream.config.input import Input
from cuped_stream.config.kafka import Kafka
from cuped_stream.config.metric import Metric
from cuped_stream.config.registry import Registry
from cuped_stream.config.source import Changes, Source
from cuped_stream.folding.reasons import REJECTIONS
from cuped_stream.results.reasons import INSUFFICIENT
from cuped_stream.web.series import RESULTS, WORKER

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def page(name):
    return (ROOT / "docs" / f"{name}.md").read_text()


def section(name, heading):
    return page(name).partition(f"## {heading}\n")[2].partition("\n## ")[0]


def first_cells(text):
    return {
        name for cell in re.findall(r"^\| (`.*?) \|", text, re.M) for name in re.findall(r"`([^`]+)`", cell)
    }


@pytest.mark.parametrize(
    ("model", "name", "heading"),
    [
        (Input, "configuration", "`[input]`"),
        (Metric, "configuration", "`[metrics.NAME]`"),
        (Experiment, "configuration", "`[experiments.NAME]`"),
        (Kafka, "configuration", "`[kafka]`"),
        (Registry, "message-formats", "`[registry]`"),
        (Http, "configuration", "`[http]`"),
        (Aggregate, "events", "Metrics"),
        (Source, "sources", "Sources"),
        (Changes, "sources", "Records that change"),
        (Attribute, "sources", "Attributes"),
    ],
)
def test_every_config_key_and_its_default(model, name, heading):
    text = section(name, heading)
    assert first_cells(text) == model.model_fields.keys()
    for key, field in model.model_fields.items():
        if isinstance(field.default, str | int | float) and "| Default |" in text:
            shown = f'"{field.default}"' if isinstance(field.default, str) else str(field.default).lower()
            assert f"| `{key}` | `{shown}` |" in text


@pytest.mark.parametrize("command", COMMANDS)
def test_every_option(command):
    subparser = build_parser(command)._subparsers._group_actions[0].choices[command]
    options = set(subparser._option_string_actions) - {"-h", "--help"}
    specific = section("commands", f"`{command}`")
    shared = section("commands", "Shared options") + section("files", "Options")
    assert specific
    assert {name.split()[0] for name in first_cells(specific)} <= options
    assert options <= {name.split()[0] for name in first_cells(specific + shared)}


@pytest.mark.parametrize("record", [records.Comparison, records.Health, records.Alert])
def test_every_field_of_a_record(record):
    common = first_cells(page("records").partition("\n## ")[0]) - {"type"}
    specific = first_cells(section("records", f"`{record.__name__.lower()}`"))
    assert specific | common == set(record.__struct_fields__)


def test_every_reason_alert_and_rule():
    assert first_cells(section("records", "Rejected messages")) == REJECTIONS.keys()
    assert all(f"`{reason}`" in page("records") for reason in INSUFFICIENT)
    rules_file = (ROOT / "deploy/prometheus/rules.yml").read_text()
    passed_on, _, on_the_service = rules_file.partition("name: cuped-service")
    assert set(re.findall(r'kind="(\w+)"', passed_on)) == set(get_args(records.AlertKind))
    rules = re.findall(r"alert: (\w+)", on_the_service)
    assert first_cells(page("alerts")) == {*get_args(records.AlertKind), *rules}


def test_every_series():
    rows = [
        f"| `{series.name}` | {', '.join(series.labels)} | {series.help} |" for series in (*RESULTS, *WORKER)
    ]
    assert re.findall(r"^\| `.*", page("metrics"), re.M) == rows


def test_every_public_name():
    assert all(f"`{name}`" in page("python") for name in cuped_stream.__all__)
    classes = (cuped_stream.Monitor, cuped_stream.Snapshot, cuped_stream.Moments)
    members = {
        f"{public_class.__name__}.{name}"
        for public_class in classes
        for name in vars(public_class)
        if not name.startswith("_")
    }
    assert members <= {name.partition("(")[0] for name in first_cells(page("python"))}


def test_the_limits():
    stated = dict(re.findall(r"^\| (.+?) \| (.+?) \|", page("limits"), re.M))
    counts = (limits.EXPERIMENTS, limits.METRICS, limits.COVARIATES, limits.SANDWICH_COVARIATES)
    counts += (limits.SEGMENT_FIELDS, limits.ARMS, limits.SEGMENT_VALUES, limits.NAME_CHARACTERS)
    sizes = (limits.MESSAGE_BYTES, limits.DECOMPRESSED_BATCH_BYTES)
    expected = [*(f"{count:,}" for count in counts), *(f"{size >> 20} MiB" for size in sizes)]
    assert list(stated.values())[1:11] == expected


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
def test_links_lead_somewhere(path):
    assert path.name == "README.md" or f"docs/{path.name}" in PAGES[0].read_text()
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", path.read_text()):
        found = path.parent / target if target else path
        assert found.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", found.read_text(), re.M)
            anchors = [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
            assert anchor in anchors
