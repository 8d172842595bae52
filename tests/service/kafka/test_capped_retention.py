"""Under a cap on retention, the service lets go of events before the broker would."""

import shutil

import pandas as pd

from cuped_stream.ledger.shuffle_format import SHUFFLE_FORMAT
from cuped_stream.service.shards import outbox
from cuped_stream.state import envelope
from tests.support.seasons import (
    DAY,
    ORIGIN,
    assert_exact,
    experiment,
    messages_of,
    season_config,
    season_log,
)


def test_no_margin_for_copies_outlasts_the_cap(rig, monkeypatch):
    """The experiment starts on day 45, with a pre-period of 7 days. The margin would reach back to day 8."""
    monkeypatch.setattr(outbox, "_FACTS_IN_A_MESSAGE", 100)
    log, config = season_log(0, 60, {"new": (45, 70)}), season_config({"new": experiment(45, 70)})
    config["input"]["event_id"] = "id"
    rig.create()
    rig.create(topic=(shuffle := f"{rig.name}.shuffle"), retention_ms=60 * DAY * 1000)
    for part in (log[: len(log) // 2], log[len(log) // 2 :]):
        rig.send(messages_of(part))
        rig.catch_up(config)
    oldest = min(envelope.unpack(own.value, SHUFFLE_FORMAT, dict)[1][1].min() for own in rig.read(shuffle))
    assert (oldest / 1e6 - ORIGIN) / DAY > 34  # day 38, less the span of one record
    shutil.rmtree(rig.folder / "state")
    rig.admin.delete_records(rig.ends())
    rig.send(messages_of(more := season_log(60, 61, {"new": (45, 70)})))
    assert_exact(rig.catch_up(config), pd.concat([log, more]), "new", 45, 70)
