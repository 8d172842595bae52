"""Today's code and a release, installed side by side so that either can be run."""

import io
import subprocess
import sys
import tarfile
from pathlib import Path

from benchmarks.speed.bench import ROOT, Bench
from benchmarks.speed.findings import BenchmarkError, progress
from benchmarks.speed.pinned import Pinned

SURFACES = ROOT / "tests" / "release" / "surfaces"
"""Has a file for each release, named after its commit."""


def latest_release() -> str:
    commits = [path.stem for path in SURFACES.glob("*.txt")]
    return _git("rev-list", "--topo-order", "--max-count=1", *commits).decode().strip()


def install_today(bench: Bench) -> list:
    """Returns the command that runs the working tree as it is, committed or not."""
    progress("  installing the working tree")
    return _install(bench, ROOT)


def install_commit(bench: Bench, commit: str) -> list:
    """Returns the command that runs cuped-stream as it was at that commit."""
    progress(f"  installing {commit}")
    source = bench.scratch / bench.unique("source")
    with tarfile.open(fileobj=io.BytesIO(_git("archive", commit))) as files:
        files.extractall(source, filter="data")
    return _install(bench, source)


def _install(bench: Bench, source: Path) -> list:
    target = bench.scratch / bench.unique("installed")
    options = ["--quiet", "--no-deps", "--no-index", "--no-build-isolation", "--target", target]
    subprocess.run([sys.executable, "-m", "pip", "install", *options, source], check=True)
    # This replaces the caller's PYTHONPATH, and -P keeps the current directory off the path.
    python = ["env", f"PYTHONPATH={target}", sys.executable, "-P"]
    script = "import cuped_stream; print(cuped_stream.__file__)"
    with Pinned(bench, f"the installation of {source}", [*python, "-c", script]) as probe:
        probe.wait()
        imported = Path(probe.output.strip())
    if not imported.is_relative_to(target):
        raise BenchmarkError(f"Python imports {imported}, and not what was installed from {source}")
    return [*python, "-m", "cuped_stream"]


def _git(*arguments: str) -> bytes:
    done = subprocess.run(["git", "-C", ROOT, *arguments], capture_output=True)
    if done.returncode:
        raise BenchmarkError(f"git cannot find the release: {done.stderr.decode().strip()}")
    return done.stdout
