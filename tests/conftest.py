import json
import logging
import os
import re
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import pytest
import tomli_w

from cuped_stream.cli.main import main
from tests.support.broker import NoBroker, any_broker
from tests.support.service import Rig

NO_SHARED_DATA = "the optional real data is absent"


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def records(self):
        assert self.status == 0, self.err
        return [json.loads(line) for line in self.out.splitlines()]


def pytest_configure():
    # A developer's own overrides, such as CUPED_KAFKA__BOOTSTRAP_SERVERS, would redirect the tests.
    for name in list(os.environ):
        if re.fullmatch(r"CUPED_.*__.*", name, re.IGNORECASE):
            del os.environ[name]
    # AWS's libraries must find no real credentials, and never ask a cloud's metadata address for any.
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        del os.environ[name]
    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
    os.environ |= dict.fromkeys(("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "BOTO_CONFIG"), os.devnull)


def pytest_make_parametrize_id(val, argname):
    """Archives hold the time of their making, and parallel workers must agree on every test's name."""
    return argname if isinstance(val, bytes) else None


@pytest.fixture(scope="session")
def broker():
    """The "host:port" of a real Kafka broker. Other tests use it too: give topics unique names."""
    with ExitStack() as stack:
        try:
            address = stack.enter_context(any_broker())
        except NoBroker as reason:
            pytest.skip(f"no Kafka broker: {reason}")
        yield address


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


def _fail_skip_under_ci(report):
    """CI installs every tool, so a skip there is a test that silently stopped running."""
    under_ci = os.environ.get("CI", "").lower() not in ("", "0", "false")
    if under_ci and report.skipped and not hasattr(report, "wasxfail"):
        _, _, reason = report.longrepr
        if NO_SHARED_DATA not in reason:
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
