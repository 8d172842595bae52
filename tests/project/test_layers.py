"""Imports point down the tables in docs/architecture.md, and never go round in a circle."""

import ast
import re
from collections import defaultdict
from functools import cache
from graphlib import CycleError, TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

import cuped_stream

PACKAGE = Path(cuped_stream.__file__).parent
LAYERS = [
    {"cli", "__main__", "__init__"},
    {"service", "web", "sql", "spark", "calibration", "drafting", "simulation"},
    {"api"},
    {"results"},
    {"suspicions"},
    {"folding"},
    {"kinds"},
    {"ledger"},
    {"state"},
    {"plan"},
    {"reading"},
    {"stats"},
]
SERVICE_LAYERS = [
    {"running", "control"},
    {"worker", "reloading", "memory", "sizes"},
    {"publisher"},
    {"curator", "final_records", "inspector", "session"},
    {"review", "inspecting"},
    {"lifecycle", "shards", "merging", "snapshots"},
    {"scope"},
    {"roster"},
    {"gaps"},
    {"coordination"},
    {"kafka"},
]


@cache
def imports(package):
    """Pairs of a module and what it imports, also inside a function or for type checking alone.

    Each is a tuple of the parts of its dotted name. The second ends in the imported name, if there is one.
    """
    pairs = []
    for path in package.rglob("*.py"):
        module = path.relative_to(package.parent).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                pairs += [(module, tuple(alias.name.split("."))) for alias in node.names]
            elif isinstance(node, ast.ImportFrom):
                origin = resolve_name("." * node.level + (node.module or ""), ".".join(module[:-1]))
                pairs += [(module, (*origin.split("."), alias.name)) for alias in node.names]
    return pairs


def module_of(imported, root):
    """The module that holds it. For a package, and for a name in one, that is its `__init__`."""
    for parts in (imported, imported[:-1]):
        if root.joinpath(*parts).with_suffix(".py").is_file():
            return parts
        if root.joinpath(*parts, "__init__.py").is_file():
            return (*parts, "__init__")
    raise AssertionError(f"There is no {'.'.join(imported)}.")


@cache
def graphs(package):
    """For each package at any depth: which of its modules and subpackages import which others."""
    graph_of = defaultdict(lambda: defaultdict(set))
    for importer, imported in imports(package):
        if imported[0] != package.name:
            continue
        target = module_of(imported, package.parent)
        for depth, (member, other) in enumerate(zip(importer, target, strict=False)):
            if member != other:
                graph_of[".".join(importer[:depth])][member].add(other)
                break
    return graph_of


def cycles(package):
    """The members of one cycle, for each package that has any."""
    found = {}
    for name, graph in graphs(package).items():
        try:
            TopologicalSorter(graph).prepare()
        except CycleError as error:
            _, members = error.args
            found[name] = set(members)
    return found


def edges(package_name):
    return {(member, other) for member, others in graphs(PACKAGE)[package_name].items() for other in others}


def depth_in(layers, member):
    """What no layer names lies below them all."""
    return next((index for index, layer in enumerate(layers) if member in layer), len(layers))


def test_imports_point_down():
    assert ("service", "folding") in edges("cuped_stream")
    for member, other in edges("cuped_stream") - {("web", "__init__")}:  # for `__version__`
        depth, other_depth = depth_in(LAYERS, member), depth_in(LAYERS, other)
        may_import_peers = depth in (0, len(LAYERS))
        assert depth < other_depth or (depth == other_depth and may_import_peers), f"{member} imports {other}"


def test_imports_point_down_inside_the_service():
    paths = [*PACKAGE.glob("service/*.py"), *(path.parent for path in PACKAGE.glob("service/*/__init__.py"))]
    assert {path.stem for path in paths} - {"__init__"} == set().union(*SERVICE_LAYERS)
    assert ("shards", "scope") in edges("cuped_stream.service")
    for member, other in edges("cuped_stream.service"):
        assert depth_in(SERVICE_LAYERS, member) < depth_in(SERVICE_LAYERS, other), f"{member} imports {other}"


def test_no_package_has_a_cycle_among_its_modules_and_subpackages():
    assert cycles(PACKAGE) == {}


@pytest.mark.parametrize(
    "way_back",
    [
        "import top.middle.left.second",
        "from top.middle import left",
        "from ..left.second import name",
        "def function():\n    from top.middle.left import second",
        "if TYPE_CHECKING:\n    from top.middle.left.second import Name",
    ],
)
def test_a_cycle_is_found_however_it_is_written(tmp_path, way_back):
    sources = {
        "left/__init__.py": "",
        "left/first.py": "from top.middle.right import name",
        "left/second.py": "",
        "right/__init__.py": "",
        "right/third.py": way_back,
    }
    for name, source in sources.items():
        path = tmp_path / "top" / "middle" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(source)
    assert cycles(tmp_path / "top") == {"top.middle": {"left", "right"}}


def imported_by(package_name):
    prefix = tuple(package_name.split("."))
    return {imported for importer, imported in imports(PACKAGE) if importer[: len(prefix)] == prefix}


def test_the_statistics_do_no_io():
    used = {library for library, *_ in imported_by("cuped_stream.stats")}
    assert used <= {
        "collections",
        "cuped_stream",
        "dataclasses",
        "fractions",
        "math",
        "numpy",
        "scipy",
        "typing",
    }


def test_the_lifecycle_has_no_clock_no_log_and_no_way_to_the_broker():
    imported = imported_by("cuped_stream.service.lifecycle")
    used = {library for library, *_ in imported}
    assert used <= {"collections", "cuped_stream", "dataclasses", "msgspec", "numpy", "typing"}
    assert not {name for *_, name in imported} & {"clock", "now", "Changelog", "SharedState"}
    assert ("lifecycle", "kafka") not in edges("cuped_stream.service")


def test_one_narrow_package_imports_kafka_python():
    importers = {importer[:3] for importer, (library, *_) in imports(PACKAGE) if library == "kafka"}
    assert importers == {("cuped_stream", "service", "kafka")}


def test_a_class_that_another_package_uses_says_what_it_is():
    shared = {
        imported[-1]
        for importer, imported in imports(PACKAGE)
        if imported[0] == "cuped_stream" and imported[:2] != importer[:2]
    }
    nodes = (node for path in PACKAGE.rglob("*.py") for node in ast.parse(path.read_text()).body)
    described = {node.name: ast.get_docstring(node) for node in nodes if isinstance(node, ast.ClassDef)}
    assert "Tally" in shared
    assert [name for name, text in described.items() if name in shared and not text] == []


def test_the_files_that_the_contributors_page_names_exist():
    page = (PACKAGE.parent / "docs" / "architecture.md").read_text()
    paths = re.findall(r"`([a-z_/]+\.(?:py|yml))`", page)
    assert len(paths) > 30
    assert [
        path for path in paths if not ((PACKAGE / path).exists() or (PACKAGE.parent / path).exists())
    ] == []
