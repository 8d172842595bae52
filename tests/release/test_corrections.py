"""What a release got wrong is corrected from what it stored, against the manual's SQL in DuckDB."""

import pytest

from tests.release.releases import assert_whole, for_releases
from tests.support import manual
from tests.support.events import event_messages


@for_releases("cc79744337a7ed1749ab8b1c9482bc5b0c9aae46")
def test_placeholders_and_funnels_with_the_input_gone(release, rig):
    """It took a placeholder for a distinct value, and let one event pass two steps of a funnel."""
    log = manual.random_log(300, 0, two_ids=False)
    log["path"] = log["path"].replace("/", "undefined")
    steps = ["order", {"event": "order", "where": {"amount": {"gt": 10}}}]
    metrics = {"paths": {"value": {"event": "view", "aggregate": "distinct", "field": "path"}}}
    config = manual.config_of(metrics | {"again": {"value": {"funnel": steps}}}, two_ids=False)
    config["kafka"] = {"shuffle_partitions": 2}
    rig.create()
    rig.send(event_messages(log))
    release.run("run", "-c", rig.config_file(config), "--until-caught-up", "--listen", "127.0.0.1:0")
    rig.admin.delete_records(rig.ends())

    reference, selections = manual.Manual(log), ["event = 'order'", "event = 'order' AND amount > 10"]
    expected = {
        "paths": reference.values("distinct", "event = 'view'", 0, 99),
        "again": reference.funnel(0, 99, selections),
    }
    stored, corrected = rig.results(), rig.catch_up(config)
    assert_whole(corrected)
    for name, values in expected.items():
        reference.assert_metric(corrected, name, values)
        with pytest.raises(AssertionError):
            reference.assert_metric(stored, name, values)
