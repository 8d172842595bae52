import os
import re
from contextlib import ExitStack
from pathlib import Path

import pytest

from tests.support.broker import NoBroker, any_broker

NO_SHARED_DATA = "the optional real data is absent"


def pytest_configure():
    # A developer's own overrides, such as CUPED_KAFKA__BOOTSTRAP_SERVERS, would redirect the tests.
    for name in list(os.environ):
        if re.fullmatch(r"CUPED_.*__.*", name, re.IGNORECASE):
            del os.environ[name]


@pytest.fixture(scope="session")
def broker():
    """The "host:port" of a real Kafka broker. Other tests use it too: give topics unique names."""
    with ExitStack() as stack:
        try:
            address = stack.enter_context(any_broker())
        except NoBroker as reason:
            pytest.skip(f"no Kafka broker: {reason}")
        yield address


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
