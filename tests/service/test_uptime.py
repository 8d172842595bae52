"""What must not grow, or go stale, as a service runs on."""

import json
import os
import time

from cuped_stream.errors import BrokerError
from cuped_stream.ledger import fact_store
from cuped_stream.service.coordination.changelog import Changelog
from cuped_stream.service.session import Session
from cuped_stream.service.shards import local
from cuped_stream.web.exposition import exposition
from tests.support import seasons
from tests.support.live_status import FedStatus
from tests.support.service import is_settled, samples_of, shown_passing, shown_when, wait_for
from tests.support.shop import messages_of, shop_config, shop_units


def exported(live_status):
    return samples_of(exposition(live_status).decode(), "cuped_units")


def test_a_shard_writes_two_keys_and_a_publisher_that_is_cut_off_exports_nothing(rig, monkeypatch):
    def unreachable(_):
        raise BrokerError("Cannot reach Kafka.")

    rig.create()
    messages = messages_of(shop_units(120))
    with rig.running(shop_config() | {"kafka": {"interval": "50ms"}}) as worker, rig.producer() as producer:
        for count in range(10, 121, 10):
            for message in messages[count - 10 : count]:
                producer.send(rig.topic, message)
            shown_when(worker, lambda records: is_settled(records, count))  # noqa: B023
        keys = [
            message.key for message in rig.read(f"{rig.name}.shards") if json.loads(message.key)[0] == "shard"
        ]
        assert len(keys) > 20
        assert len(set(keys)) == 2

        assert exported(worker)
        monkeypatch.setattr(Session, "survey", unreachable)
        wait_for(lambda: worker.trouble)
        assert exported(worker) == {}
        assert worker.records
        monkeypatch.undo()
        wait_for(lambda: exported(worker))


def test_tombstones_of_keys_that_are_gone_leave_nothing_in_memory():
    changelog = Changelog("shards")
    for clock in range(1000):
        changelog.absorb(json.dumps(["shard", "topic", "id", 0, "", clock, "writer", 0, 1]).encode(), None)
    assert (changelog.changed, changelog.names()) == (set(), [])


def test_a_final_experiment_leaves_the_series_after_a_day():
    live_status = FedStatus(shop_config())
    live_status.feed(shop_units(300))
    for hours, is_exported in ((23, True), (25, False)):
        live_status.final_since = {"shop": time.time() - hours * 3600}
        assert bool(exported(live_status)) == is_exported


def test_a_file_that_goes_bad_under_a_worker_and_a_folder_that_nobody_owns(rig, monkeypatch):
    monkeypatch.setattr(fact_store, "_LONGEST_RUN_IN_MEMORY", 50)
    monkeypatch.setattr(local, "_ABANDONED_SECONDS", 1)
    log = seasons.season_log(0, 30, {"x": (10, 30)})
    for name in (f"{rig.name}.shuffle-7-{'0' * 16}", f"{rig.name}.shuffle-not-ours"):
        (rig.folder / "state" / name).mkdir(parents=True)
    rig.create()
    rig.send(seasons.messages_of(log[:2800]))
    with rig.running(seasons.season_config({"x": seasons.experiment(10, None)}, keep=None)) as worker:
        shown_passing(worker, seasons.assert_exact, log[:2800], "x", 10)
        paths = list((rig.folder / "state").glob("*/*.facts"))
        assert paths
        for path in paths:
            with path.open("r+b") as file:
                file.seek(-2000, os.SEEK_END)
                file.write(bytes(1000))
        rig.send(seasons.messages_of(log[2800:]))
        shown_passing(worker, seasons.assert_exact, log, "x", 10)

        def partitions_on_disk():
            return sorted(folder.name.split("-")[1] for folder in (rig.folder / "state").iterdir())

        wait_for(lambda: partitions_on_disk() == ["0", "1", "not"])
