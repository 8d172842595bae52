"""A program that was written against a release keeps working: nothing that it could name has gone."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.release.releases import RELEASES, ROOT, SURFACES, for_releases


def surface_of(python):
    script = Path(__file__).with_name("surface.py")
    return set(subprocess.check_output([*python, script], text=True, timeout=120).splitlines())


def listed(commit):
    return set((SURFACES / f"{commit}.txt").read_text().splitlines())


@pytest.fixture(scope="module")
def todays_surface():
    return surface_of([sys.executable])


@pytest.mark.parametrize("commit", RELEASES, ids=lambda commit: commit[:7])
def test_today_has_every_released_name(commit, todays_surface):
    assert listed(commit) - todays_surface == set()


@for_releases(*RELEASES)
def test_the_list_is_the_releases_own(release):
    assert listed(release.commit) == surface_of(release.python)


def test_every_route_of_the_manual_is_tried(todays_surface):
    """Only the routes are listed by hand in surface.py, so a new one could be missed."""
    manual = (ROOT / "docs" / "records.md").read_text()
    described = re.findall(r"^\| `(/\S*)` \|", manual, re.MULTILINE)
    tried = re.findall(r"^route (/\S*) ", "\n".join(todays_surface), re.MULTILINE)
    assert sorted(tried) == sorted(described)
