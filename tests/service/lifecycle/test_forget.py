"""Forgotten units, against the DuckDB query in support/seasons.py on a log without them."""

import shutil

import pandas as pd
import pytest

from cuped_stream.ledger import fact_store
from cuped_stream.reading.columns.ids import read_ids
from tests.support import seasons
from tests.support.reference import one
from tests.support.seasons import assert_exact, experiment, facts_kept
from tests.support.service import shown_passing, wait_for

CONFIG = seasons.season_config({"x": experiment(10, None)}, keep=None)
LOG = seasons.season_log(0, 30, {"x": (10, 30)})
GONE = list(range(0, 400, 9))
REST = LOG[~LOG["unit"].isin(GONE)]


def test_they_leave_the_results_and_the_disk_and_no_replay_brings_them_back(rig, cli, monkeypatch):
    monkeypatch.setattr(fact_store, "_LONGEST_RUN_IN_MEMORY", 50)
    path, ids = rig.config_file(CONFIG), rig.folder / "ids.txt"
    ids.write_text("\r\n".join([f'"{GONE[0]}"', "", *(f" {unit}.0" for unit in GONE[1:])]), "utf-16")
    hashes = [unit_hash.tobytes() for unit_hash in read_ids(GONE).hashes]

    def on_disk():
        data = b"".join(file.read_bytes() for file in (rig.folder / "state").glob("*/*.facts"))
        return sum(unit_hash in data for unit_hash in hashes)

    rig.create()
    rig.send(seasons.messages_of(LOG[:2500]))
    with rig.reloading(CONFIG) as (worker, change):
        shown_passing(worker, assert_exact, LOG[:2500], "x", 10)
        assert on_disk() > 30
        assert "45 units will be kept out" in cli("forget", ids, "-c", path).err
        shown_passing(worker, assert_exact, REST[REST.index < 2500], "x", 10)
        wait_for(lambda: facts_kept(rig, cli, CONFIG) == (REST["event"][REST.index < 2500] != "visit").sum())
        wait_for(lambda: not on_disk())
        rig.send(seasons.messages_of(LOG[2500:]))
        both = seasons.season_config(CONFIG["experiments"], ("revenue", "visits"), keep=None)
        change(both)
        shown_passing(worker, assert_exact, REST, "x", 10, metrics=("revenue", "visits"))
    shutil.rmtree(rig.folder / "state")
    more = seasons.season_log(30, 31, {})
    rig.send(seasons.messages_of(more))
    assert_exact(rig.catch_up(both), pd.concat([REST, more[~more["unit"].isin(GONE)]]), "x", 10)

    (key,) = (key for key in rig.table("shards") if key.startswith(b'["forgotten"'))
    rig.send([b"damaged"], f"{rig.name}.shards", keys=[key])
    assert "cuped-stream forget" in one(rig.catch_up(both), "health", complete=False)["warnings"][0]
    cli("forget", ids, "-c", path)
    assert one(rig.catch_up(both), "health")["complete"]


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (b"\n \n", "There is no id"),
        (b"id,name\n7,x\n", "several columns"),
        (b'{"id": 7}', "line 1: this seems to be JSON"),
        (b"7\n1.23457E+15", "line 2: this seems to be a number that a spreadsheet has rounded"),
        (b"PK\x03\x04\0\xff", "not UTF-8"),
    ],
)
def test_a_list_that_would_forget_nobody_is_refused(rig, cli, data, words):
    (ids := rig.folder / "ids").write_bytes(data)
    outcome = cli("forget", ids, "-c", rig.config_file(CONFIG))
    assert (outcome.status, words in outcome.err) == (1, True)
