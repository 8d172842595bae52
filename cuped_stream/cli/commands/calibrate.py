"""cuped-stream calibrate: test the false-alarm rate on your own data."""

import argparse
from collections.abc import Iterator

import msgspec
import numpy as np
from rich.table import Table
from rich.text import Text

from cuped_stream.calibration.findings import Calibration, Rate, arm_findings, judgement
from cuped_stream.calibration.population import Collector, Population
from cuped_stream.cli.inputs.config import config_or_fields
from cuped_stream.cli.inputs.files import fold_files
from cuped_stream.cli.output.grid import ABSENT, new_table
from cuped_stream.cli.terminal import console, print_json, progress_bar, tell
from cuped_stream.common import clock
from cuped_stream.common.arrays import divide
from cuped_stream.common.text import printable
from cuped_stream.errors import InputError
from cuped_stream.folding.aggregator import Aggregator
from cuped_stream.kinds.trials import LOOKS, Assignment
from cuped_stream.plan import Plan
from cuped_stream.records import Alert
from cuped_stream.results.arms import count_arms
from cuped_stream.results.reporting import report
from cuped_stream.state.tally import Count, Tally


def main(args: argparse.Namespace) -> None:
    aggregator = Aggregator(Plan(config_or_fields(args)))
    collector = Collector(aggregator, args.max_units, np.random.default_rng([args.seed, 0]))
    tally = fold_files(args, aggregator, collector.observe)
    output = console()
    # The runs assign units anew, so they cannot show what is wrong with the real assignment.
    for record in report(aggregator.plan, tally).values():
        if isinstance(record, Alert) and record.kind in ("allocation_changed", "uneven_loss"):
            tell(f"The real arms of {record.experiment!r} raise {record.kind}: {record.message}")
    for population in collector.finish():
        if population.size < population.seen:
            name = population.experiment.name
            tell(f"Using {population.size:,} of the {population.seen:,} units of {name!r}; see --max-units.")
        for calibration in _calibrations(args, population, *_assignment(population, tally)):
            if args.json:
                print_json([msgspec.json.encode(calibration)])
            else:
                output.print(*_report(calibration), sep="\n")
    if not args.json:
        output.print(Text(f"± is the Monte Carlo standard error. Watching means {len(LOOKS)} looks.", "dim"))


def _assignment(population: Population, tally: Tally) -> tuple[Assignment, dict[str, float]]:
    """Each stratum's planned shares, or else those seen; and the overall ones, control first."""
    experiment = population.experiment
    arms = count_arms(experiment, tally)
    units = arms.table(tally.by_group(experiment.counts_id, Count.UNITS))
    # In the population's order of strata. One that the counts lack borrows the last one's.
    rows = [arms.strata.index(stratum) if stratum in arms.strata else -1 for stratum in population.strata]
    units = units[rows]
    phases = np.array([stratum.phase for stratum in population.strata])
    sizes = units.sum(axis=1)
    shares = (
        divide(units, sizes[:, None])
        if experiment.planned_shares is None
        else experiment.planned_shares[phases]
    )
    overall = np.average(shares, axis=0, weights=sizes) if len(shares) > 1 else shares[0]
    if not overall[0] or np.count_nonzero(overall) < 2:
        raise InputError(
            f"Experiment {experiment.name!r} needs a control and another arm to assign units to. "
            "Check the control's name, or list the arms with their weights in the config."
        )
    by_arm = {arm: share for arm, share in zip(arms.units, overall.tolist(), strict=True) if share}
    return Assignment(shares[:, overall > 0], phases, population.stratum_codes()), by_arm


def _calibrations(
    args: argparse.Namespace, population: Population, assignment: Assignment, shares: dict[str, float]
) -> Iterator[Calibration]:
    experiment = population.experiment
    treated_shares = dict(list(shares.items())[1:])
    for metric in experiment.metrics:
        parts = []
        with progress_bar() as bar:
            if bar.disable:
                tell(f"Running {args.runs:,} A/A runs of {metric!r} in {experiment.name!r}.")
            task = bar.add_task(printable(f"{experiment.name}: {metric}"), total=args.runs)
            for part in population.run_trials(metric, assignment, args.runs, args.seed + 1):
                parts.append(part)
                bar.advance(task, len(part.answered))
        arms = arm_findings(parts, treated_shares)
        trusted, message = judgement(arms, args.runs, experiment.settings.alpha)
        yield Calibration(
            time=clock.rfc3339(clock.now()),
            experiment=experiment.name,
            metric=metric,
            units=population.size,
            runs=args.runs,
            alpha=experiment.settings.alpha,
            arms=arms,
            trusted=trusted,
            message=message,
        )


def _report(calibration: Calibration) -> list[Text | Table]:
    title = (
        f"{calibration.experiment}: {calibration.metric}, "
        f"{calibration.runs:,} A/A runs on {calibration.units:,} units"
    )
    verdict = Text(printable(calibration.message), "green" if calibration.trusted else "bold yellow")
    return [Text(printable(title), "bold"), _table(calibration), verdict, Text()]


def _table(calibration: Calibration) -> Table:
    headings = ["False alarms\nat the end", "False alarms\nwatching", "Watching an\nordinary test"]
    table = new_table(["Arm"], [*headings, "Coverage", "Variance\nremoved"])
    for arm in calibration.arms:
        rates = (arm.false_alarms_at_end, arm.false_alarms_watching, arm.false_alarms_watching_fixed_horizon)
        table.add_row(printable(arm.arm), *map(_rate, (*rates, arm.coverage, arm.variance_removed)))
    return table


def _rate(rate: Rate | None) -> str:
    return f"{rate.value:z.1%} ±{rate.monte_carlo_error * 100:.1f}" if rate else ABSENT
