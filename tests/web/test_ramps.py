"""What the series show of a ramp and of open windows."""

import pytest

from cuped_stream.web.exposition import exposition
from tests.support.accidents import RAMP, REVENUE, events_config, rows_config, sooner
from tests.support.live_status import FedStatus
from tests.support.service import samples_of


def fed(config, *parts):
    live_status = FedStatus(config)
    for part in parts:
        live_status.feed(part)
    return live_status


WINDOWED = events_config({"revenue": REVENUE | {"window": "7d"}})


def test_the_series():
    text = exposition(fed(WINDOWED, *sooner())).decode()
    key = ("b", "test", "revenue")
    assert samples_of(text, "cuped_open_share")[key] == pytest.approx(0.7, abs=0.02)
    assert (samples_of(text, "cuped_verdict")[key], samples_of(text, "cuped_closed_verdict")[key]) == (1, 0)
    for mute, marked in (([], "cuped_alert_suspect"), (["allocation_changed"], "cuped_alert_muted")):
        text = exposition(fed(rows_config(mute=mute), RAMP)).decode()
        for name in ("cuped_alert_suspect", "cuped_alert_muted"):
            assert sum(samples_of(text, name).values()) == (1 if name == marked else 0)
