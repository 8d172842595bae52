"""make paper"""

import argparse
from pathlib import Path

import numpy as np

from benchmarks.paper import figures
from benchmarks.paper.tables import table_1, table_2, table_3

UNITS = 10_000


def main() -> int:
    parser = argparse.ArgumentParser(prog="make paper ARGS=", description="Reproduce the paper's tables.")
    parser.add_argument("--runs", type=int, default=20_000)
    parser.add_argument("--seed", type=int, default=2026)
    parser.add_argument("--figure", type=Path, default=Path("build/paper.png"))
    args = parser.parse_args()
    random = np.random.default_rng(args.seed)
    misses = 0
    for number, table in enumerate((table_1, table_2, table_3), 1):
        print(f"\nTable {number}. {table.__doc__}: {args.runs:,} runs of {UNITS:,} units, in percent\n")
        print(f"{'':48}{'ours':>7}{'paper':>8}{'gap':>7}{'allowed':>9}")
        for cell in table(UNITS, args.runs, random):
            numbers = f"{cell.ours:7.2f}{cell.paper:8.2f}{cell.ours - cell.paper:+7.2f}{cell.tolerance:9.1f}"
            print(f"{cell.row:16}{cell.column:32}{numbers}{'' if cell.agrees else '  DIFFERS'}", flush=True)
            if not cell.agrees:
                misses += 1
    args.figure.parent.mkdir(parents=True, exist_ok=True)
    by_means = figures.constructions(UNITS, args.runs // 2, random)
    figures.plot(args.figure, by_means, figures.variance_removed(UNITS, args.runs // 4, random))
    print(f"\n{misses} cells differ. The figures' claims are plotted in {args.figure}.")
    return 1 if misses else 0


raise SystemExit(main())
