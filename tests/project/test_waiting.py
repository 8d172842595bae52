"""The helpers that wait for a worker's records succeed only when they should."""

import pytest

from tests.support import service
from tests.support.live_status import FedStatus
from tests.support.service import shown, shown_passing, shown_when, units_in
from tests.support.shop import shop_config, shop_units


@pytest.fixture
def worker(monkeypatch):
    monkeypatch.setattr(service, "PATIENCE", 0)
    live_status = FedStatus(shop_config())
    live_status.feed(shop_units(30))
    return live_status


def assert_units(records, count):
    assert units_in(records) == count


@pytest.mark.parametrize("answer", [False, None, [], 0])
def test_a_condition_must_be_true(worker, answer):
    assert shown_when(worker, lambda _: True) == shown(worker)
    with pytest.raises(TimeoutError):
        shown_when(worker, lambda _: answer)


def test_an_assertion_must_pass_and_its_failure_is_shown(worker):
    assert shown_passing(worker, assert_units, 30) == shown(worker)
    with pytest.raises(TimeoutError) as timeout:
        shown_passing(worker, assert_units, 31)
    assert isinstance(timeout.value.__cause__, AssertionError)


def test_a_condition_is_not_taken_for_an_assertion(worker):
    with pytest.raises(TypeError, match="use shown_when"):
        shown_passing(worker, lambda _: False)
