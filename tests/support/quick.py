"""`pytest --quick` leaves out the tests that need a server, or something as slow to start.

No test is marked. Each helper that starts such a thing calls `needs_server` first, so a test that uses one is
left out whether it does so through a fixture, a parameter or its own body.
"""

import pytest

LEFT_OUT = "--quick leaves out what needs a server"

is_on = False


def needs_server():
    """Under --quick, end the current test as left out."""
    if is_on:
        pytest.skip(LEFT_OUT)
