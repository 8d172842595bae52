import gc
import json
import logging
import os
import re
from pathlib import Path
from typing import NamedTuple

import pytest
import tomli_w

from cuped_stream.cli.main import main
from tests.support import quick
from tests.support.broker import NoBroker
from tests.support.service import Rig
from tests.support.shared_broker import BrokerOwner, ask_for_broker

NO_SHARED_DATA = "the optional real data is absent"
BROKER_OWNER_URL = pytest.StashKey[str]()
# Files with servers take up to a minute each. They go first, so that the short ones fill the end of a run.
SLOWEST_FIRST = ("tests/test_spark.py", "tests/service/", "tests/release/", "tests/web/", "tests/project/")


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def records(self):
        assert self.status == 0, self.err
        return [json.loads(line) for line in self.out.splitlines()]


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="leave out the tests that need a server")


def pytest_configure(config):
    _clear_environment()
    # Workers inherit this. The matrices are tiny, and spinning BLAS threads would take another worker's core.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    quick.is_on = config.getoption("quick")
    if hasattr(config, "workerinput"):
        config.stash[BROKER_OWNER_URL] = config.workerinput["broker_owner_url"]
    else:
        owner = BrokerOwner()
        config.add_cleanup(owner.close)
        config.stash[BROKER_OWNER_URL] = owner.url


@pytest.hookimpl(optionalhook=True)
def pytest_configure_node(node):
    node.workerinput["broker_owner_url"] = node.config.stash[BROKER_OWNER_URL]


def _clear_environment():
    # A developer's own overrides, such as CUPED_KAFKA__BOOTSTRAP_SERVERS, would redirect the tests.
    for name in list(os.environ):
        if re.fullmatch(r"CUPED_.*__.*", name, re.IGNORECASE):
            del os.environ[name]
    # AWS's libraries must find no real credentials, and never ask a cloud's metadata address for any.
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        del os.environ[name]
    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
    os.environ |= dict.fromkeys(("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "BOTO_CONFIG"), os.devnull)


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    def rank(test):
        ranks = (rank for rank, path in enumerate(SLOWEST_FIRST) if test.nodeid.startswith(path))
        return next(ranks, len(SLOWEST_FIRST))

    items.sort(key=rank)


def pytest_collection_finish():
    # All that is imported by now stays to the end, and searching it for garbage again and again is slow.
    gc.freeze()


def pytest_make_parametrize_id(val, argname):
    """Archives hold the time of their making, and parallel workers must agree on every test's name."""
    return argname if isinstance(val, bytes) else None


@pytest.fixture(scope="session")
def broker(pytestconfig):
    """The "host:port" of a real Kafka broker. Other tests use it meanwhile: give topics unique names."""
    quick.needs_server()
    try:
        return ask_for_broker(pytestconfig.stash[BROKER_OWNER_URL])
    except NoBroker as reason:
        pytest.skip(f"no Kafka broker: {reason}")


@pytest.fixture
def rig(broker, tmp_path):
    with Rig(broker, tmp_path) as rig:
        yield rig


@pytest.fixture
def cli(capsys, monkeypatch):
    """Runs a command in this process."""
    # `run` sends the log to this test's stderr, which is closed by the time of the next.
    log = logging.getLogger("cuped_stream")
    for name in ("handlers", "propagate"):
        monkeypatch.setattr(log, name, getattr(log, name))

    def run(*arguments):
        capsys.readouterr()
        try:
            status = main(list(map(str, arguments)))
        except SystemExit as exit:
            status = exit.code
        return Outcome(status, *capsys.readouterr())

    return run


@pytest.fixture
def config_file(tmp_path):
    def write(config, name="config.toml"):
        (tmp_path / name).write_text(tomli_w.dumps(_without_none(config)))
        return tmp_path / name

    return write


def _without_none(table):
    kept = {key: value for key, value in table.items() if value is not None}
    return {key: _without_none(value) if isinstance(value, dict) else value for key, value in kept.items()}


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real data sets, which the project may not redistribute."""
    beside_repository = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("CUPED_TEST_DATA") or beside_repository)
    if not folder.is_dir():
        pytest.skip(f"{NO_SHARED_DATA}: put it in {folder}, or name its folder in CUPED_TEST_DATA")
    return folder


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _fail_skip_under_ci((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _fail_skip_under_ci((yield))


def pytest_report_teststatus(report):
    """Count what --quick leaves out apart from skips, which say that a tool is absent."""
    if _reason_for_skip(report).endswith(quick.LEFT_OUT):
        return "left out", "-", "LEFT OUT"
    return None


def _reason_for_skip(report):
    if not report.skipped or hasattr(report, "wasxfail"):
        return ""
    _, _, reason = report.longrepr
    return reason


def _fail_skip_under_ci(report):
    """CI installs every tool, so a skip there is a test that silently stopped running."""
    under_ci = os.environ.get("CI", "").lower() not in ("", "0", "false")
    reason = _reason_for_skip(report)
    if under_ci and reason and NO_SHARED_DATA not in reason and quick.LEFT_OUT not in reason:
        report.outcome = "failed"
        report.longrepr = f"No test may skip under CI. {reason}"
    return report


@pytest.fixture
def save(tmp_path):
    def write(content, name="data.csv", encoding="utf-8"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return path

    return write
