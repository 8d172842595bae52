"""The releases, installed from git history, and the steps by which a worker of one hands over its state."""

import io
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest
from filelock import FileLock

from tests.support.reference import select
from tests.support.service import PATIENCE, is_settled, wait_for

ROOT = Path(__file__).parents[2]
SURFACES = Path(__file__).parent / "surfaces"
RELEASES = sorted(path.stem for path in SURFACES.glob("*.txt"))
"""Each release's list of public names is named after its commit."""
FIRST = "1bc61390fafc7d6865f5159cdd40d852e41c9b02"
LATER = [commit for commit in RELEASES if commit != FIRST]


def for_releases(*commits):
    """Runs a test with the fixture `release` as each of these."""
    return pytest.mark.parametrize("release", commits, indirect=True, ids=lambda commit: commit[:7])


class Release:
    """One release, which is installed below `folder` unless it is there already."""

    def __init__(self, commit, folder):
        self.commit = commit
        installed = folder / commit
        with FileLock(folder / f"{commit}.lock"):
            if not installed.exists():
                _install(commit, folder / f"{commit}.source", installed)
        self.python = ["env", f"PYTHONPATH={installed}", sys.executable, "-P"]
        self.program = [*self.python, "-m", "cuped_stream"]
        code = "import cuped_stream; print(cuped_stream.__file__)"
        imported = subprocess.check_output([*self.python, "-c", code], text=True).strip()
        assert Path(imported).is_relative_to(installed)

    def run(self, *arguments):
        done = subprocess.run([*self.program, *arguments], capture_output=True, text=True, timeout=PATIENCE)
        assert done.returncode == 0, done.stderr


def _install(commit, source, target):
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip(f"commit {commit} is not in this clone's history; fetch it")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(source, filter="data")
    options = ["--quiet", "--no-deps", "--no-index", "--no-build-isolation", "--target", target]
    subprocess.run([sys.executable, "-m", "pip", "install", *options, source], check=True)


def wait_until_shared(partitions, *workers):
    """Waits until each worker owns some of that many input and shuffle partitions, and all have an owner."""

    def is_shared():
        owned = [len(worker.series("cuped_lag")) for worker in workers]
        return all(owned) and sum(owned) == partitions

    wait_for(is_shared)


def send_and_lose(rig, messages):
    """Sends input, and deletes it as soon as the workers have checkpointed it."""
    rig.send(messages)
    lose_the_input(rig)


def lose_the_input(rig):
    ends = rig.ends()
    wait_for(lambda: rig.committed() == ends)
    rig.admin.delete_records(ends)


def assert_whole(records):
    assert is_settled(records)
    assert not select(records, "comparison", complete=False)
