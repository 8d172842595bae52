"""The broker that the other tests rely on."""

import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import broker as brokers
from tests.support.broker import NoBroker, any_broker

ROOT = Path(__file__).parents[2]


def test_a_tethered_child_ends_when_its_parent_is_killed():
    script = (
        "import os, signal; from tests.support.processes import start_tethered;"
        "child = start_tethered(['sh', '-c', 'echo up; exec sleep 100']);"
        "signal.pause()"
    )
    with subprocess.Popen([sys.executable, "-c", script], cwd=ROOT, stdout=subprocess.PIPE) as parent:
        assert parent.stdout.readline() == b"up\n"
        parent.kill()
        # The child holds the same pipe, which therefore closes only when the child has gone too.
        parent.communicate(timeout=20)


def test_an_address_in_the_environment_comes_first(monkeypatch):
    monkeypatch.setenv("CUPED_TEST_BROKER", "127.0.0.1:1")
    with any_broker() as address:
        assert address == "127.0.0.1:1"


def test_without_any_broker_the_reason_names_all_three_ways(monkeypatch, tmp_path):
    monkeypatch.delenv("CUPED_TEST_BROKER", raising=False)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setattr(brokers, "_docker_answers", lambda: False)
    with pytest.raises(NoBroker, match=r"CUPED_TEST_BROKER.*Docker.*install Java"), any_broker():
        pass
