import os

import pytest

pytest.register_assert_rewrite(
    "tests.release.ramp_of_rows", "tests.release.releases", "tests.release.season_of_events"
)

from tests.release.releases import Release  # noqa: E402


@pytest.fixture
def release(request, tmp_path_factory):
    """The release that `for_releases` names. The processes of a parallel run share one installation."""
    folder = tmp_path_factory.getbasetemp()
    if "PYTEST_XDIST_WORKER" in os.environ:
        folder = folder.parent
    return Release(request.param, folder)
