"""Under a cap on retention, the service lets go of events before the broker would."""

import shutil

import pandas as pd

from cuped_stream.service.shards import outbox
from tests.support.seasons import (
    DAY,
    assert_exact,
    days_in_shuffle,
    experiment,
    messages_of,
    season_config,
    season_log,
)


def test_no_margin_for_copies_outlasts_the_cap(rig, monkeypatch):
    """The experiment starts on day 45, with a pre-period of 7 days. The margin would reach back to day 8."""
    monkeypatch.setattr(outbox, "_FACTS_IN_A_MESSAGE", 100)
    log = season_log(0, 60, {"new": (45, 70)})
    config = season_config({"new": experiment(45, 70)})
    config["input"]["event_id"] = "id"
    rig.create()
    rig.create(topic=f"{rig.name}.shuffle", retention_ms=60 * DAY * 1000)
    for part in (log[: len(log) // 2], log[len(log) // 2 :]):
        rig.send(messages_of(part))
        rig.catch_up(config)
    assert days_in_shuffle(rig).min() > 34  # day 38, less the span of one record
    shutil.rmtree(rig.folder / "state")
    rig.admin.delete_records(rig.ends())
    more = season_log(60, 61, {"new": (45, 70)})
    rig.send(messages_of(more))
    assert_exact(rig.catch_up(config), pd.concat([log, more]), "new", 45, 70)
