"""Phases, closed windows and the clock on a real broker, against the references in support/."""

import pandas as pd
import pytest

from cuped_stream.common import clock
from tests.support import events
from tests.support.ramps import (
    PHASES,
    WEIGHTS,
    assert_phased_results,
    assert_ramp_results,
    phased_events_config,
    ramp_config,
    ramped_units,
)
from tests.support.reference import assert_same_results, one, select
from tests.support.service import is_settled
from tests.support.shop import messages_of, results_of
from tests.support.strata import DAY, ORIGIN

UNITS = ramped_units(6000).sort_values("at")
EARLY = UNITS["at"] < ORIGIN + 6 * DAY
LOG = events.random_log(1500, 0).query(f"time <= {events.START + 13 * DAY}")


def in_days(days):
    return clock.rfc3339((clock.now() // clock.DAY + days) * clock.DAY)


def read_and_lost(rig, config, messages):
    rig.create(2)
    rig.send(messages)
    records = rig.catch_up(config)
    rig.admin.delete_records(rig.ends())
    return records


def test_a_phase_that_the_rows_have_not_reached_replays_nothing(rig):
    read_and_lost(rig, ramp_config(phases=PHASES[:2]), messages_of(UNITS[EARLY]))
    rig.send(messages_of(UNITS[~EARLY]))
    records = rig.catch_up(ramp_config())
    assert is_settled(records)
    assert_ramp_results(records, UNITS)
    assert_same_results(records, results_of(ramp_config(), UNITS))


def test_a_future_phase_a_later_end_and_a_new_arm_replay_nothing(rig):
    read_and_lost(rig, ramp_config(end=in_days(10)), messages_of(UNITS))
    future = {"start": in_days(2), "arms": WEIGHTS[2] | {"d": 1}}
    records = rig.catch_up(ramp_config(end=in_days(20), phases=[*PHASES, future]))
    assert is_settled(records)
    assert_ramp_results([record for record in records if record.get("arm") != "d"], UNITS)


@pytest.mark.parametrize("change", ["a past phase", "an arm that had rows"])
def test_what_needs_the_lost_rows_is_incomplete_and_can_be_undone(rig, change):
    without_c = [phase | {"arms": {"control": 1, "b": 1}} for phase in PHASES]
    before = ramp_config(phases=PHASES[:2] if "phase" in change else without_c)
    records = read_and_lost(rig, before, messages_of(UNITS))
    assert not one(rig.catch_up(ramp_config()), "health")["complete"]
    assert_same_results(select(rig.catch_up(before), "comparison"), select(records, "comparison"))


def test_raw_events_take_a_past_phase_with_no_input_and_close_as_a_file_does(rig):
    config = phased_events_config(sticky=False) | {"kafka": {"shuffle_partitions": 2}}
    first = {key: value for key, value in config["experiments"]["x"].items() if key not in ("sticky", "skip")}
    read_and_lost(
        rig,
        config | {"experiments": {"x": first | {"phases": first["phases"][:1]}}},
        events.event_messages(LOG),
    )
    records = rig.catch_up(config)
    assert is_settled(records)
    assert_phased_results(records, LOG, sticky=False)


def test_an_idle_partition_does_not_hold_the_clock_and_misdated_events_do_not_move_it(rig):
    config = phased_events_config(sticky=True) | {
        "kafka": {"shuffle_partitions": 2, "topics": [rig.topic, f"{rig.name}-idle"]}
    }
    rig.create(1)
    rig.create(2, f"{rig.name}-idle")
    is_old = LOG["time"] < events.START
    rig.send(events.event_messages(LOG[is_old]), f"{rig.name}-idle")
    misdated = LOG.query("event == 'order'")[:20].assign(unit=10**6, time=events.END + 50 * DAY)
    rig.send(events.event_messages(pd.concat([misdated, LOG[~is_old]])))
    assert_phased_results(rig.catch_up(config), LOG, sticky=True)
