import pytest

from tests.support.registry import ConfluentSerializers, MockRegistry


@pytest.fixture
def registry():
    with MockRegistry() as mock:
        yield mock


@pytest.fixture
def confluent(registry):
    return ConfluentSerializers(registry.url)
