"""False alarms, and the units that it takes to catch real trouble, on real data through the public Monitor.

    python -m benchmarks.alarms FOLDER

Each run is one experiment of a monitor, with its own random arms and order, and every alert switched on.
"""

import argparse
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from benchmarks.real_data import CDNOW_SPLIT, cdnow_purchases, cdnow_spend, hillstrom_spend
from cuped_stream import Alert, Comparison, Config, Health, Monitor

LOOKS = 40
RUNS_AT_ONCE = 200
ARMS = pa.array(["control", "treated"])
SPEND = {"value": "spend", "covariates": ["before"], "guardrail": 0}
DATA_CHECKS = ("allocation_changed", "uneven_loss")
DATA_WARNINGS = re.compile("of the variance|Almost none|has no value for")


def new_monitor(runs, share, source, metric) -> Monitor:
    experiment = {"control": "control", "arms": {"control": 1 - share, "treated": share}}
    experiments = {str(run): experiment for run in range(runs)}
    source = {"arm": "arm", "experiment": "run", **source}
    return Monitor(
        Config.from_dict({"input": source, "metrics": {"spend": metric}, "experiments": experiments})
    )


def alarmed(records) -> set[str]:
    """The runs with any alert, or with a verdict of better or worse."""
    return {
        record.experiment
        for record in records
        if isinstance(record, Alert) or (isinstance(record, Comparison) and record.verdict != "undecided")
    }


class Alarms:
    """The runs that ever had a false alarm, or a warning about their data."""

    def __init__(self, runs: int) -> None:
        self._runs = runs
        # Each of these holds pairs of a batch and a run's name in it.
        self._by_data_checks = set()
        self._by_others = set()
        self._warned = set()

    def watch(self, records, batch: int) -> None:
        alerts = [record for record in records if isinstance(record, Alert)]
        checked = {alert.experiment for alert in alerts if alert.kind in DATA_CHECKS}
        others = [record for record in records if record.experiment not in checked]
        self._by_data_checks |= {(batch, run) for run in checked}
        self._by_others |= {(batch, run) for run in alarmed(others)}
        for record in records:
            if isinstance(record, Health) and any(map(DATA_WARNINGS.search, record.warnings)):
                self._warned.add((batch, record.experiment))

    @property
    def share(self) -> float:
        return len(self._by_others | self._by_data_checks) / self._runs

    def __str__(self) -> str:
        runs = self._runs
        return (
            f"false alarms in {self.share:.1%} of {runs:,} runs, of which "
            f"{len(self._by_data_checks - self._by_others) / runs:.1%} "
            f"only from {' or '.join(DATA_CHECKS)}; "
            f"a warning about the data in {len(self._warned) / runs:.1%}"
        )


def false_alarms(people: pd.DataFrame, share, runs, random) -> Alarms:
    alarms = Alarms(runs)
    for done in range(0, runs, RUNS_AT_ONCE):
        size = min(RUNS_AT_ONCE, runs - done)
        monitor = new_monitor(size, share, {"unit": "unit", "time": "time"}, SPEND)
        orders = random.permuted(np.tile(np.arange(len(people), dtype=np.int32), (size, 1)), axis=1)
        for day, arrivals in enumerate(np.array_split(orders, LOOKS, axis=1)):
            rows = _rows(people, arrivals, random.random(arrivals.size) < share)
            times = CDNOW_SPLIT.timestamp() + (day + random.random(arrivals.size)) * 86_400
            monitor.update(rows.append_column("time", pa.array(times)))
            alarms.watch(monitor.results(), done)
    return alarms


def units_to_catch(people: pd.DataFrame, share, fault, runs, most, random, metric=SPEND) -> float | None:
    """The median units at the alert. Units are drawn with replacement, since the files are too short."""
    monitor = new_monitor(runs, share, {}, metric)
    caught = {}
    units = 0
    while len(caught) <= runs / 2 and units < most:
        step = min(max(units // 10, 100), 100_000)
        units += step
        arrivals = random.integers(len(people), size=(runs, step))
        is_treated = random.random(arrivals.size) < share
        rows = _rows(people, arrivals, is_treated)
        if fault == "a 2% loss of one arm's users":
            rows = rows.filter(~is_treated | (random.random(arrivals.size) >= 0.02))
        else:
            factor = np.where(is_treated, 0.9 if fault == "a 10% drop" else 0, 1)
            rows = rows.set_column(0, "spend", pa.array(rows["spend"].to_numpy() * factor))
        monitor.update(rows)
        kind = "sample_ratio" if "loss" in fault else "harm"
        for record in monitor.results():
            if isinstance(record, Alert) and record.kind == kind:
                caught.setdefault(record.experiment, units)
    return units if len(caught) > runs / 2 else None


def _rows(people, arrivals, is_treated) -> pa.Table:
    units = arrivals.ravel()
    columns = {name: people[name].to_numpy()[units] for name in ("spend", "before")}
    runs = np.arange(len(arrivals), dtype=np.int32).repeat(arrivals.shape[1])
    return pa.table(columns | {"unit": units, "run": runs, "arm": _arms(is_treated)})


def _arms(is_treated) -> pa.Array:
    return pa.DictionaryArray.from_arrays(is_treated.astype(np.int8), ARMS)


def cdnow_replay(purchases: pd.DataFrame, share, runs, random) -> tuple[Alarms, float]:
    """Raw events in time order, looked at daily. Returns the false alarms and the mean variance removed."""
    source = {"kind": "events", "unit": "customer", "time": "time", "event": "event", "exposure": "exposure"}
    total = {"event": "purchase", "aggregate": "sum", "field": "dollars"}
    metric = {"value": total, "window": "28d", "pre_period": "180d", "guardrail": 0}
    customers = purchases["customer"].unique()
    alarms = Alarms(runs)
    removed = []
    for done in range(0, runs, RUNS_AT_ONCE // 2):
        size = min(RUNS_AT_ONCE // 2, runs - done)
        monitor = new_monitor(size, share, source, metric)
        days = random.random((size, len(customers))) * 31
        for day in range(-1, 31 + 28):
            # The day before the first brings all earlier purchases.
            start = CDNOW_SPLIT + pd.Timedelta(days=day if day >= 0 else -999)
            end = CDNOW_SPLIT + pd.Timedelta(days=day + 1)
            monitor.update(purchases[purchases["time"].between(start, end, "left")].assign(event="purchase"))
            run, who = np.nonzero(np.floor(days) == day)
            exposures = {
                "customer": customers[who],
                "time": CDNOW_SPLIT.timestamp() + days[run, who] * 86_400,
                "event": pa.DictionaryArray.from_arrays(np.zeros(len(run), np.int8), ["exposure"]),
                "run": run,
                "arm": _arms(random.random(len(run)) < share),
            }
            monitor.update(pa.table(exposures))
            records = monitor.results()
            alarms.watch(records, done)
        healths = [record for record in records if isinstance(record, Health)]
        assert all(sum(health.units.values()) == len(customers) for health in healths)
        removed += [record.variance_reduction for record in records if isinstance(record, Comparison)]
    return alarms, float(np.mean(removed))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="with hillstrom.csv and CDNOW_master.txt")
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--event-runs", type=int, default=400)
    parser.add_argument("--no-faults", action="store_true", help="only the false alarms")
    args = parser.parse_args()
    random = np.random.default_rng(7)
    data = {"Hillstrom": hillstrom_spend(args.folder), "CDNOW": cdnow_spend(args.folder)}
    for name, people in data.items():
        for share in (0.5, 0.1, 0.02):
            found = false_alarms(people, share, args.runs, random)
            print(f"{name}, {share:.0%} treated: {found}", flush=True)
    for share in (0.5, 0.1):
        found, removed = cdnow_replay(cdnow_purchases(args.folder), share, args.event_runs, random)
        print(
            f"CDNOW as raw events, {share:.0%} treated: {found}; variance removed {removed:.1%}", flush=True
        )
    if args.no_faults:
        return
    faults = [(name, fault) for name in data for fault in ("a 10% drop", "an arm of all zeros")]
    for name, fault in [*faults, ("CDNOW", "a 2% loss of one arm's users")]:
        for share in (0.5, 0.1, 0.02):
            units = units_to_catch(data[name], share, fault, 15, 10**7, random)
            found = f"{units:,}" if units else "over 10,000,000"
            print(
                f"{name}, {share:.0%} treated, {fault}: caught in half of 15 runs by {found} units",
                flush=True,
            )


if __name__ == "__main__":
    main()
