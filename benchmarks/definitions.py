"""False alarms of percentile caps and quantiles, the coverage of a quantile's interval, and what a cap gains.

    python -m benchmarks.definitions FOLDER [caps] [quantiles] [coverage] [sooner]

The A/A runs are those of `cuped-stream calibrate`: random arms, a random order, and 50 looks.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.alarms import SPEND, units_to_catch
from benchmarks.real_data import cdnow_spend, hillstrom_spend
from cuped_stream import Config, Monitor
from cuped_stream.kinds import CAPPED_MEANS
from cuped_stream.kinds.quantiles.trials import run_trials_of_quantile, sums_by_look
from cuped_stream.kinds.trials import Assignment, Trials
from cuped_stream.kinds.unit_values import UnitValues
from cuped_stream.plan import Plan
from cuped_stream.stats.histograms import Histograms, edges_of
from cuped_stream.stats.inference import Design
from cuped_stream.stats.quantiles import QuantileContrast

SHARES = (0.5, 0.1, 0.02)
LATENCIES = ("skewed", "clustered by user", "rounded to 50 ms")
LEVEL = 0.95
USERS = 50_000
BUCKETS_SHIFTED = 72


def config_of(metric: dict) -> Config:
    return Config.from_dict(
        {"input": {"arm": "arm"}, "metrics": {"m": metric}, "experiments": {"x": {"control": "0"}}}
    )


def assignment_of(units: int, share: float) -> Assignment:
    return Assignment(np.array([[1 - share, share]]), np.zeros(1, int), np.zeros(units, int))


def watched(parts) -> str:
    parts = list(parts)
    alarms = np.concatenate([trials.alarm_watching for trials in parts])
    answered = np.concatenate([trials.answered for trials in parts])
    return f"false alarms in {alarms.mean():.1%} of {len(alarms):,} runs; {answered.mean():.0%} answered"


def caps(folder: Path, runs: int) -> None:
    rounds = pd.read_csv(folder / "cookie_cats.csv")[["sum_gamerounds"]].set_axis(["spend"], axis=1)
    for name, people in {
        "CDNOW": cdnow_spend(folder),
        "Hillstrom": hillstrom_spend(folder),
        "Cookie Cats": rounds,
    }.items():
        metric = {"value": "spend", "covariates": list(people.columns[1:]), "cap": "99%"}
        (experiment,) = Plan(config_of(metric)).experiments
        measure = experiment.metrics["m"].measure
        units = UnitValues(people.to_numpy(float).T)
        for share in SHARES:
            trials = Trials(experiment, assignment_of(len(people), share), runs, seed=1)
            found = watched(CAPPED_MEANS.run_trials(measure, units, trials))
            print(f"{name} capped at 99%, {share:.0%} treated: {found}", flush=True)
        capped, plain = (_comparison(people, metric | {"cap": cap}) for cap in ("99%", None))
        removed = 1 - (capped.effect.std_error / plain.effect.std_error) ** 2
        print(
            f"{name}: the cap is {capped.cap:g}, and removes a further {removed:.0%} of the variance",
            flush=True,
        )


def _comparison(people: pd.DataFrame, metric: dict):
    monitor = Monitor(config_of(metric))
    monitor.update(people.assign(arm=np.random.default_rng(0).integers(2, size=len(people))))
    return monitor.results()[0]


def latencies(kind: str, users: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Each value's user, and the value before any rounding. One request in 50 is ten times as slow."""
    views = np.ceil(random.lognormal(0.5, 1.2, users)).astype(int) if kind == "clustered by user" else 1
    user = np.arange(users).repeat(views)
    values = np.exp(5.3 + random.normal(0, 0.5, users)[user] + random.normal(0, 0.3, len(user)))
    return user, values * np.where(random.random(len(user)) < 0.02, 10, 1)


def as_logged(kind: str, values: np.ndarray) -> np.ndarray:
    return np.round(values / 50) * 50 if kind == "rounded to 50 ms" else values


def quantiles(folder: Path, runs: int) -> None:
    (experiment,) = Plan(config_of({"value": "ms", "quantile": LEVEL})).experiments
    for kind in LATENCIES:
        user, values = latencies(kind, USERS, np.random.default_rng(2))
        histograms = Histograms.of(USERS, user, as_logged(kind, values))
        for share in SHARES:
            trials = Trials(experiment, assignment_of(USERS, share), runs, seed=3)
            found = watched(run_trials_of_quantile(LEVEL, histograms, trials))
            print(f"p95, {kind}, {share:.0%} treated: {found}", flush=True)


def coverage(folder: Path, runs: int) -> None:
    """Fresh users in each run, with an arm that is from 0% to 15% slower. NumPy gives the true lift."""
    random = np.random.default_rng(4)
    factors = np.linspace(1, 1.15, 16)
    for kind in LATENCIES:
        _, values = latencies(kind, 4_000_000, random)
        true = np.quantile(values, LEVEL)
        lifts = as_logged(kind, true * factors) / as_logged(kind, true) - 1
        for share in SHARES:
            cases = np.arange(runs) % len(factors)
            covered = [_covers(kind, share, factors[case], lifts[case], random) for case in cases]
            in_ci, in_anytime_ci, in_shifts = np.mean(covered, axis=0)
            print(
                f"p95, {kind}, {share:.0%} treated: the lift lay in ci in {in_ci:.1%} of {runs:,} runs, "
                f"in anytime_ci at every look in {in_anytime_ci:.1%}, and among the shifts not rejected in "
                f"{in_shifts:.1%}",
                flush=True,
            )


def _covers(kind: str, share: float, factor: float, lift: float, random: np.random.Generator) -> list[bool]:
    user, values = latencies(kind, USERS, random)
    places = assignment_of(USERS, share).draw(random)
    histograms = Histograms.of(USERS, user, as_logged(kind, values * np.where(places[user] % 2, factor, 1)))
    buckets, sums, units = sums_by_look(histograms, places, (1, 2))
    with np.errstate(all="ignore"):
        found = QuantileContrast(buckets, sums, units, LEVEL, Design()).lift
    low, high = _shifts_not_rejected(buckets, np.array(sums)[:, -1, 0].cumsum(axis=-1))
    never_missed = not ((found.anytime_low > lift) | (found.anytime_high < lift)).any()
    return [found.low[-1, 0] <= lift <= found.high[-1, 0], never_missed, low <= lift <= high]


def _shifts_not_rejected(buckets: np.ndarray, sums: np.ndarray) -> tuple[float, float]:
    """The simpler interval: move the arm's edge from the pooled one until a 5% test rejects on each side."""
    edge = int(np.searchsorted(sums[0].sum(axis=0), LEVEL * sums[0, :, -1].sum()))
    shifted = np.arange(buckets[edge] - BUCKETS_SHIFTED, buckets[edge] + BUCKETS_SHIFTED + 1)
    unshifted = BUCKETS_SHIFTED  # its index in `shifted`
    # Sums over units, where c is a unit's count of values up to the edge, and n its count of all.
    c, cc, cn = sums[:, :, np.maximum(buckets.searchsorted(shifted, "right") - 1, 0)]
    n, nn = sums[0, :, -1:], sums[2, :, -1:]
    share = c / n
    variance = (cc - 2 * share * cn + share**2 * nn) / n**2
    z = (share[1] - share[0, unshifted]) / np.sqrt(variance[1] + variance[0, unshifted])
    upper_edges = edges_of(shifted)[1]
    ratios = upper_edges / upper_edges[unshifted] - 1
    return ratios[z < -1.96].max(initial=-1), ratios[z > 1.96].min(initial=np.inf)


def sooner(folder: Path, runs: int) -> None:
    for name, people in {"CDNOW": cdnow_spend(folder), "Hillstrom": hillstrom_spend(folder)}.items():
        # Hillstrom's small arms take too many units for so many runs.
        for share in SHARES if name == "CDNOW" else SHARES[:1]:
            plain, capped = (
                units_to_catch(people, share, "a 10% drop", 61, 10**7, np.random.default_rng(5), SPEND | cap)
                for cap in ({}, {"cap": "99%"})
            )
            print(
                f"{name}, {share:.0%} treated: half of 61 runs by {plain:,} units, or {capped:,} with a cap",
                flush=True,
            )


def main() -> None:
    parts = {part.__name__: part for part in (caps, quantiles, coverage, sooner)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="with hillstrom.csv, CDNOW_master.txt and cookie_cats.csv")
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)}; all by default")
    parser.add_argument("--runs", type=int, default=1000)
    args = parser.parse_args()
    for name in args.parts or parts:
        parts[name](args.folder, args.runs)


if __name__ == "__main__":
    main()
