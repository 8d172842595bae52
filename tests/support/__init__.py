import pytest

pytest.register_assert_rewrite("tests.support.events", "tests.support.reference", "tests.support.shop")
