"""False alarms on ramped experiments, on real data through the public Monitor.

    python -m benchmarks.ramps FOLDER

Each run is one experiment of a monitor, with its own random arms and order, and no real effect.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.alarms import SPEND, alarmed
from benchmarks.real_data import CDNOW_SPLIT, cdnow_purchases, cdnow_spend
from cuped_stream import Alert, Comparison, Config, Monitor, Snapshot
from tests.support.reference import select
from tests.support.strata import DAY, ORIGIN, phases_of, within_strata

DAYS = 30
SHARES = np.array([0.02, 0.1, 0.5])
RUNS_AT_ONCE = 50
PHASES = phases_of(
    *((10 * index, {"control": 1 - share, "treated": share}) for index, share in enumerate(SHARES.tolist()))
)


def config_of(runs, source, metric, **experiment) -> Config:
    experiments = {str(run): {"control": "control", **experiment} for run in range(runs)}
    source = {"arm": "arm", "experiment": "run", "time": "time", **source}
    return Config.from_dict({"input": source, "metrics": {"spend": metric}, "experiments": experiments})


def ramped(people: pd.DataFrame, runs, random) -> pd.DataFrame:
    """Spend drifts from 1.3 to 0.8 times its own as the share goes from 2% to 10% to 50%."""
    rows = pd.concat([people] * runs, ignore_index=True)
    days = random.random(len(rows)) * DAYS
    stratum = (days // 10).astype(int)
    return rows.assign(
        run=np.arange(runs).repeat(len(people)),
        time=ORIGIN + days * DAY,
        day=days.astype(int),
        stratum=stratum,
        spend=rows["spend"] * (1.3 - 0.5 * days / DAYS),
        arm=pd.Categorical.from_codes(
            (random.random(len(rows)) < SHARES[stratum]).astype(int), ["control", "treated"]
        ),
    )


def largest_gap(people, random) -> float:
    """The largest relative gap from the unit-level computation, in random orders and over merged shards."""
    config = config_of(1, {}, SPEND, phases=PHASES)
    gaps = []
    for _ in range(10):
        rows = ramped(people, 1, random).sample(frac=1, random_state=random)
        shards = []
        for name, part in rows.groupby(random.integers(4, size=len(rows))):
            monitor = Monitor(config)
            monitor.update(part)
            shards.append(monitor.snapshot(str(name)))
        (found,) = select(Snapshot.merge(*shards).results(config), "comparison")
        expected = within_strata(rows, "arm", "control", "spend", ["before"])["treated"]
        gaps += [
            found["effect"]["estimate"] / expected.effect - 1,
            found["effect"]["std_error"] / expected.std_error - 1,
        ]
    return float(np.abs(gaps).max())


def _is_significant(record) -> bool:
    if not isinstance(record, Comparison) or record.effect is None:
        return False
    return record.effect.adjusted_anytime_p_value < record.alpha


def watch_ramps(people, runs, random) -> tuple[int, int, int]:
    """Runs with a false alarm when declared; with a false verdict when not; and those warned in time."""
    declared = misled = in_time = 0
    for _ in range(runs // RUNS_AT_ONCE):
        told = Monitor(config_of(RUNS_AT_ONCE, {}, SPEND, phases=PHASES))
        untold = Monitor(config_of(RUNS_AT_ONCE, {}, SPEND))
        seen, verdict_at, alert_at = set(), {}, {}
        for day, rows in ramped(people, RUNS_AT_ONCE, random).groupby("day"):
            told.update(rows)
            untold.update(rows)
            seen |= alarmed(told.results())
            for record in untold.results():
                if isinstance(record, Alert) and record.kind == "allocation_changed":
                    alert_at.setdefault(record.experiment, day)
                elif _is_significant(record):
                    verdict_at.setdefault(record.experiment, day)
        declared += len(seen)
        misled += len(verdict_at)
        in_time += sum(alert_at.get(run, DAYS) <= day for run, day in verdict_at.items())
    return declared, misled, in_time


def watch_moving_ramps(purchases: pd.DataFrame, runs, sticky, random) -> tuple[int, int]:
    """A flag moves returning users from the control to an arm that halves their spend. A third is idle.

    Users are exposed at each purchase from October 1997 on, and once at random. The phases last 90 days each.
    Returns the runs in which the idle arm had a verdict or an alert, and those with an alert about the data.
    """
    weights = [{"control": 0.8 - share, "idle": 0.2, "harmful": share} for share in SHARES.tolist()]
    experiment = {"phases": phases_of(*zip((0, 90, 180), weights, strict=True)), "sticky": sticky}
    source = {"kind": "events", "unit": "customer", "event": "event", "exposure": "exposure"}
    total = {"event": "purchase", "aggregate": "sum", "field": "dollars"}
    config = config_of(1, source, {"value": total, "pre_period": "180d", "guardrail": 0}, **experiment)
    false_alarms = flagged = 0
    for _ in range(runs):
        log = _log_of_moved_users(purchases, random)
        monitor = Monitor(config)
        records = []
        for _, part in log.groupby(np.maximum(log["day"] // 9, 0)):
            monitor.update(part)
            records += monitor.results()
        of_idle_arm = [record for record in records if getattr(record, "arm", None) == "idle"]
        if any(isinstance(record, Alert) or _is_significant(record) for record in of_idle_arm):
            false_alarms += 1
        if any(isinstance(record, Alert) and record.kind != "harm" for record in records):
            flagged += 1
    return false_alarms, flagged


def _log_of_moved_users(purchases: pd.DataFrame, random) -> pd.DataFrame:
    customers, buyers = np.unique(purchases["customer"], return_inverse=True)
    days = ((purchases["time"] - CDNOW_SPLIT) / pd.Timedelta(days=1)).to_numpy() + 0.5
    draws = random.random(len(customers))

    def arm_at(who, when):
        is_harmful = draws[who] < SHARES[np.clip(when // 90, 0, 2).astype(int)]
        return np.where(is_harmful, "harmful", np.where(draws[who] >= 0.8, "idle", "control"))

    who = np.concatenate([buyers[days > 0], np.arange(len(customers))])
    when = np.concatenate([days[days > 0] - 0.01, random.random(len(customers)) * 270])
    exposures = {"customer": who, "day": when, "event": "exposure", "arm": arm_at(who, when), "run": 0}
    drift = 1.3 - days / 540
    harm = np.where(arm_at(buyers, days) == "harmful", 0.5, 1)
    dollars = purchases["dollars"].to_numpy() * np.where(days < 0, 1, drift * harm)
    orders = {"customer": buyers, "day": days, "event": "purchase", "dollars": dollars}
    log = pd.concat([pd.DataFrame(exposures), pd.DataFrame(orders)]).query("day < 270")
    return log.assign(time=ORIGIN + log["day"] * DAY)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="with CDNOW_master.txt")
    parser.add_argument("--runs", type=int, default=400)
    args = parser.parse_args()
    random = np.random.default_rng(13)
    people = cdnow_spend(args.folder)
    print(
        f"Largest relative gap from the unit-level computation: {largest_gap(people, random):.1e}", flush=True
    )
    declared, misled, in_time = watch_ramps(people, args.runs, random)
    print(f"Declared: a false alarm in {declared} of {args.runs} runs")
    print(
        f"Undeclared: a false verdict in {misled}, and allocation_changed no later in {in_time}", flush=True
    )
    for sticky, runs in ((False, args.runs // 2), (True, args.runs // 10)):
        alarms, flagged = watch_moving_ramps(cdnow_purchases(args.folder), runs, sticky, random)
        print(
            f"Users are moved, sticky = {sticky}: the idle arm errs in {alarms} of {runs}; data alerts in "
            f"{flagged}",
            flush=True,
        )


if __name__ == "__main__":
    main()
