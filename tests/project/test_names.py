"""Variables say what they hold, and the tests' folders say what they check."""

import ast
import subprocess
from pathlib import Path

ROOT = Path(__file__).parents[2]
FOLDERS_OF_NO_PACKAGE = {"support", "release", "project", "fuzz"}
# The fields in which a node has the name of a variable, an argument or an attribute.
NAMING_FIELDS = ("id", "arg", "attr", "name", "asname", "rest")


def python_files():
    """Those that git has or would add, which leaves out environments and builds."""
    command = ["git", "ls-files", "-z", "--cached", "--others", "--exclude-standard", "*.py"]
    listing = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True).stdout
    return [Path(name) for name in listing.split("\0") if (ROOT / name).is_file()]


def lines_that_name(word, source):
    lines = set()
    for node in ast.walk(ast.parse(source)):
        names = (getattr(node, field, None) for field in NAMING_FIELDS)
        if any(name.strip("_") == word for name in names if isinstance(name, str)):
            lines.add(node.lineno)
    return sorted(lines)


def test_a_name_is_found_in_each_role_but_not_in_text():
    source = (
        "vague = 1\nlambda vague: 2\nself._vague\ncall(vague=4)\nimport os as vague\nvague_word = 'vague'"
    )
    assert lines_that_name("vague", source) == [1, 2, 3, 4, 5]


def test_nothing_is_named_own():
    """The word says nothing of what a variable holds."""
    files = python_files()
    assert {"cuped_stream", "tests", "benchmarks"} <= {path.parts[0] for path in files}
    places = [
        f"{path}:{line}" for path in files for line in lines_that_name("own", (ROOT / path).read_text())
    ]
    assert places == []


def test_each_folder_of_tests_mirrors_a_package():
    folders = {path.parent.relative_to("tests") for path in python_files() if path.is_relative_to("tests")}
    mirrors = {folder for folder in folders if FOLDERS_OF_NO_PACKAGE.isdisjoint(folder.parts[:1])}
    assert Path("service/lifecycle") in mirrors
    assert [
        folder for folder in mirrors if not (ROOT / "cuped_stream" / folder / "__init__.py").exists()
    ] == []
