"""The rules in conftest.py, each on a small run of pytest in another process."""

import os
import shutil
import signal
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]

# It stands in for the broker, and notes when it is started and stopped.
FAKE_BROKER = """
from contextlib import contextmanager
from tests.support import shared_broker

@contextmanager
def any_broker():
    with open("broker.log", "a") as log:
        log.write("started ")
        yield "127.0.0.1:1"
        log.write("stopped ")

shared_broker.any_broker = any_broker
"""

SKIPPING = """
import os, pytest

def test_lacks_a_tool():
    pytest.skip("no such tool")

def test_lacks_the_data(shared_data):
    pass

def test_sees_no_override():
    assert "CUPED_KAFKA__NAME" not in os.environ
"""

USING_THE_BROKER = """
def test_uses_it(broker):
    assert broker == "127.0.0.1:1"

def test_does_not():
    pass
"""

INTERRUPTED = """
import os, signal

def test_is_interrupted(broker):
    os.kill(os.getpid(), signal.SIGINT)
"""


@pytest.fixture
def run_pytest(tmp_path):
    """Runs the given test files, and returns the last line of the output."""

    def run(files, *options, ci=""):
        shutil.copy(ROOT / "tests" / "conftest.py", tmp_path)
        for name, text in (files | {"fake_broker.py": FAKE_BROKER, "broker.log": ""}).items():
            (tmp_path / name).write_text(text)
        environment = os.environ | {
            "CI": ci,
            "CUPED_KAFKA__NAME": "mine",
            "CUPED_TEST_DATA": str(tmp_path / "absent"),
            "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1",
            "PYTHONPATH": str(ROOT),
        }
        command = [sys.executable, "-m", "pytest", "-p", "fake_broker", "-W", "ignore", *options]
        restore = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)  # a background job ignores it
        done = subprocess.run(
            command, cwd=tmp_path, env=environment, preexec_fn=restore, capture_output=True, text=True
        )
        return done.stdout.splitlines()[-1]

    return run


@pytest.mark.parametrize(
    ("ci", "summary"), [("", "1 passed, 3 skipped"), ("true", "1 failed, 1 passed, 1 skipped, 1 error")]
)
def test_under_ci_only_absent_real_data_may_skip(run_pytest, ci, summary):
    files = {
        "test_sample.py": SKIPPING,
        "test_whole_file.py": "import pytest; pytest.importorskip('no_such_module')",
    }
    assert summary in run_pytest(files, "--continue-on-collection-errors", ci=ci)


def test_quick_starts_no_broker_and_counts_what_it_leaves_out(run_pytest, tmp_path):
    assert "1 passed, 1 left out" in run_pytest({"test_a.py": USING_THE_BROKER}, "--quick", ci="true")
    assert (tmp_path / "broker.log").read_text() == ""


def test_workers_share_one_broker(run_pytest, tmp_path):
    files = {"test_a.py": USING_THE_BROKER}
    assert "4 passed" in run_pytest(files, "-p", "xdist.plugin", "-n", "2", "--dist", "each")
    assert (tmp_path / "broker.log").read_text() == "started stopped "


def test_ctrl_c_stops_the_broker(run_pytest, tmp_path):
    assert "no tests ran" in run_pytest({"test_a.py": INTERRUPTED})
    assert (tmp_path / "broker.log").read_text() == "started stopped "
