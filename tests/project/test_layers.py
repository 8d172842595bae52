"""Imports point down the table in docs/architecture.md."""

import ast
from pathlib import Path

import cuped_stream

PACKAGE = Path(cuped_stream.__file__).parent
LAYERS = [
    {"cli", "__main__", "__init__"},
    {"service", "web", "sql", "spark", "calibration", "drafting", "simulation"},
    {"monitor"},
    {"units"},
    {"plan"},
    {"reading"},
    {"stats"},
]


def imports():
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for alias in node.names:
                    yield path.relative_to(PACKAGE).with_suffix("").parts[0], (prefix + alias.name).split(".")


def depth(part):
    return next((index for index, layer in enumerate(LAYERS) if part in layer), len(LAYERS))


def test_imports_point_down():
    own = {(part, name[1]) for part, name in imports() if name[0] == "cuped_stream" and name[1] != part}
    assert ("service", "monitor") in own
    sideways = {pair for pair in own if depth(pair[0]) == depth(pair[1]) and 0 < depth(pair[0]) < len(LAYERS)}
    assert sideways | {pair for pair in own if depth(pair[0]) > depth(pair[1])} == set()


def test_only_the_service_knows_kafka_and_the_statistics_do_no_io():
    assert {part for part, name in imports() if name[0] == "kafka"} == {"service"}
    used = {name[0] for part, name in imports() if part == "stats"}
    assert used <= {"collections", "cuped_stream", "dataclasses", "numpy", "scipy", "typing"}
