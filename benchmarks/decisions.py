"""How often `ship` comes when it should not, on real data through the public Monitor, watched throughout.

    python -m benchmarks.decisions FOLDER [PART]

Each run is one experiment of a monitor, with its own random arms. A run counts if any look said `ship`.
"""

import argparse
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.real_data import CDNOW_SPLIT, cdnow_purchases, cdnow_spend, hillstrom_spend
from cuped_stream import Comparison, Config, Health, Monitor

LOOKS = 30
RUNS_AT_ONCE = 100
DAY = 86_400
START = int(CDNOW_SPLIT.timestamp())
MARGIN = 0.25
SHARES = {"50%": (0.5,), "2%": (0.02,), "ramp": (0.02, 0.1, 0.5)}
DRIFT = (1.3, 1.0, 0.8)
# The metric's settings, the goals, and the factor on the treated arm's values.
CASES = {
    "Goal with no effect": ({}, ["spend"], 1),
    "Goal with no effect, lower is better": ({"better": "lower"}, ["spend"], 1),
    "Guardrail harmed by its margin": ({"guardrail": MARGIN}, [], 1 - MARGIN),
    "Guardrail harmed, lower is better": ({"guardrail": MARGIN, "better": "lower"}, [], 1 + MARGIN),
    "Guardrail unharmed, which should ship": ({"guardrail": MARGIN}, [], 1),
}
ENROLMENT_DAYS = 60
WINDOW_DAYS = 180
REFUND_DAY = 170


def new_monitor(runs, shares, days, source, metric, **settings) -> Monitor:
    """The phases divide the days of enrolment evenly."""
    phases = [
        {
            "start": datetime.fromtimestamp(START + index * days // len(shares) * DAY, UTC),
            "arms": {"0": 1 - share, "1": share},
        }
        for index, share in enumerate(shares)
    ]
    experiments = {str(run): {"control": "0", "phases": phases, **settings} for run in range(runs)}
    source = {"arm": "arm", "experiment": "run", "time": "time", **source}
    return Monitor(
        Config.from_dict({"input": source, "metrics": {"spend": metric}, "experiments": experiments})
    )


def shipping(records) -> set[str]:
    """The runs whose decision is to ship."""
    healths = [record for record in records if isinstance(record, Health)]
    return {health.experiment for health in healths if health.decisions["1"].decision == "ship"}


def batches(runs):
    return [min(RUNS_AT_ONCE, runs - done) for done in range(0, runs, RUNS_AT_ONCE)]


def ship_rate(people: pd.DataFrame, case, shares, runs, random, *, one_look=False) -> float:
    """Each run takes the data set's units once, in a new order. On a ramp, spending drifts too."""
    settings, goals, factor = case
    metric = {"value": "spend", "covariates": ["before"], **settings}
    shipped = 0
    for size in batches(runs):
        inference = "fixed" if one_look else "anytime"
        monitor = new_monitor(size, shares, LOOKS, {}, metric, goals=goals, inference=inference)
        seen = set()
        orders = random.permuted(np.tile(np.arange(len(people), dtype=np.int32), (size, 1)), axis=1)
        for day, arrivals in enumerate(np.array_split(orders, LOOKS, axis=1)):
            phase = day * len(shares) // LOOKS
            units = arrivals.ravel()
            is_treated = random.random(len(units)) < shares[phase]
            monitor.update(
                {
                    "run": np.arange(size).repeat(arrivals.shape[1]),
                    "arm": is_treated.astype(int),
                    "time": np.full(len(units), START + day * DAY),
                    "spend": people["spend"].to_numpy()[units]
                    * DRIFT[phase]
                    * np.where(is_treated, factor, 1),
                    "before": people["before"].to_numpy()[units],
                }
            )
            if day == LOOKS - 1 or not one_look:
                seen |= shipping(monitor.results())
        shipped += len(seen)
    return shipped / runs


def late_harm(purchases: pd.DataFrame, shares, refunded, runs, random) -> tuple[float, float]:
    """Raw events, in which the arm refunds a part of every purchase near the end of its window.

    Returns the share of runs that shipped, and the share that would have on all units, open windows included.
    """
    source = {"kind": "events", "unit": "unit", "event": "event", "exposure": "exposure"}
    total = {"event": "payment", "aggregate": "sum", "field": "dollars"}
    metric = {"value": total, "window": f"{WINDOW_DAYS}d", "guardrail": MARGIN}
    shipped = hasty = 0
    for size in batches(runs):
        monitor = new_monitor(size, shares, ENROLMENT_DAYS, source, metric, goals=[])
        seen, cleared = set(), set()
        events = _events(purchases[purchases["time"] >= CDNOW_SPLIT], shares, refunded, size, random)
        for _, part in events.groupby((events["time"] - START) // (10 * DAY)):
            monitor.update(part)
            records = monitor.results()
            seen |= shipping(records)
            comparisons = [record for record in records if isinstance(record, Comparison)]
            cleared |= {comparison.experiment for comparison in comparisons if _clears_margin(comparison)}
        assert all(comparison.open_share == 0 for comparison in comparisons)
        shipped += len(seen)
        hasty += len(cleared)
    return shipped / runs, hasty / runs


def _clears_margin(comparison: Comparison) -> bool:
    if comparison.lift is None or comparison.lift.anytime_ci is None:
        return False
    low, _ = comparison.lift.anytime_ci
    return low > -MARGIN


def _events(purchases, shares, refunded, runs, random) -> pd.DataFrame:
    """Every run has its own copy of the customers who bought again, since refunds depend on its arms."""
    who, customers = pd.factorize(purchases["customer"])
    units = np.arange(runs * len(customers))
    days = random.integers(ENROLMENT_DAYS, size=len(units))
    is_treated = random.random(len(units)) < np.take(shares, days * len(shares) // ENROLMENT_DAYS)
    exposures = {
        "unit": units,
        "time": START + days * DAY,
        "run": units // len(customers),
        "arm": is_treated.astype(int),
    }
    buyers = (np.arange(runs)[:, None] * len(customers) + who).ravel()
    bought_on = np.tile((purchases["time"] - CDNOW_SPLIT).dt.days, runs)
    payments = pd.DataFrame(
        {"unit": buyers, "time": START + bought_on * DAY + 1, "dollars": np.tile(purchases["dollars"], runs)}
    )
    age = bought_on - days[buyers]
    refunds = payments.assign(
        time=START + (days[buyers] + np.maximum(age, REFUND_DAY)) * DAY + 2,
        dollars=-refunded * payments["dollars"],
    )
    refunds = refunds[is_treated[buyers] & (age >= 0) & (age < WINDOW_DAYS)]
    parts = [
        pd.DataFrame(exposures).assign(event="exposure"),
        pd.concat([payments, refunds]).assign(event="payment"),
    ]
    return pd.concat(parts).astype({"run": "Int64", "arm": "Int64", "event": "category"})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="with hillstrom.csv and CDNOW_master.txt")
    parser.add_argument("part", nargs="?", choices=["hillstrom", "cdnow", "one-look", "late"])
    parser.add_argument("--runs", type=int, default=200, help="halved for Hillstrom, which is larger")
    args = parser.parse_args()
    data = {"hillstrom": hillstrom_spend(args.folder), "cdnow": cdnow_spend(args.folder)}
    for part in [args.part] if args.part else [*data, "one-look", "late"]:
        random = np.random.default_rng(18)
        print(f"\n{part}: the share of runs that said ship", flush=True)
        if part == "late":
            _show_late(cdnow_purchases(args.folder), args.runs, random)
        elif part == "one-look":
            _show_cases(data["cdnow"], 2 * args.runs, random, one_look=True)
        else:
            _show_cases(data[part], args.runs // (2 if part == "hillstrom" else 1), random, one_look=False)


def _show_cases(people, runs, random, *, one_look) -> None:
    print(f"  {f'{runs} runs; treated share':40}", *(f"{name:>6}" for name in SHARES))
    for title, case in CASES.items():
        rates = (
            ship_rate(people, case, shares, runs, random, one_look=one_look) for shares in SHARES.values()
        )
        print(f"  {title:40}", *(f"{rate:6.1%}" for rate in rates), flush=True)


def _show_late(purchases, runs, random) -> None:
    for title, refunded, count in (
        ("Refunds of the margin", MARGIN, runs),
        ("No refunds", 0, max(runs // 4, 1)),
    ):
        for name in ("50%", "ramp"):
            rate, hasty = late_harm(purchases, SHARES[name], refunded, count, random)
            print(f"  {title}, {name}: {rate:.1%} of {count}; {hasty:.1%} on open windows", flush=True)


if __name__ == "__main__":
    main()
