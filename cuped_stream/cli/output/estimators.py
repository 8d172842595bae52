"""analyze --compare: the paper's estimators on one data set."""

import argparse
from collections import defaultdict
from collections.abc import Iterator

import msgspec
from rich.console import RenderableType
from rich.table import Table
from rich.text import Text

from cuped_stream import limits
from cuped_stream.cli.inputs.sampled_files import fold_and_examine
from cuped_stream.cli.output.alerts import alert_lines
from cuped_stream.cli.output.grid import ABSENT, new_table
from cuped_stream.cli.terminal import console, print_json, tell
from cuped_stream.common.text import printable
from cuped_stream.config import Config
from cuped_stream.folding.aggregator import Aggregator
from cuped_stream.plan import Plan
from cuped_stream.records import Comparison, Health, Record
from cuped_stream.results.reasons import INSUFFICIENT
from cuped_stream.results.reporting import report
from cuped_stream.results.rounding import percent
from cuped_stream.stats.estimators import Method

_METHODS = [
    *map(Method, ("unadjusted", "full", "pooled", "split")),
    Method("split", center="pair"),
    *(
        Method(name, variance=kind)
        for name in ("ols", "lin")
        for kind in ("hybrid", "hc0", "hc1", "classical")
    ),
]
_LEGEND = (
    "Multi-arm and two-stage are the corrections' shares of the variance.\n"
    "The classical variance is invalid with unequal arms."
)

Found = list[tuple[Method, Comparison]]


def compare(args: argparse.Namespace, config: Config) -> None:
    has_sandwich = all(
        metric.covariate_count <= limits.SANDWICH_COVARIATES for metric in config.metrics.values()
    )
    if not has_sandwich:
        tell(f"hc0 and hc1 are left out: they take at most {limits.SANDWICH_COVARIATES} covariates.")
    methods = [method for method in _METHODS if has_sandwich or not method.variance.startswith("hc")]
    if any(experiment.is_stratified for experiment in config.experiments.values()):
        tell("Only unadjusted and split are shown: the other estimators do not work within phases or strata.")
        methods = [method for method in methods if method.estimator in ("unadjusted", "split")]
    plans = {method: Plan(_with_method(config, method), fourth_moments=has_sandwich) for method in methods}
    tally, coverage = fold_and_examine(args, Aggregator(plans[Method()]))
    found: defaultdict[tuple[str, str, str], Found] = defaultdict(list)
    remarks: list[Record] = []
    for method, plan in plans.items():
        for record in report(plan, tally, None, coverage).values():
            if isinstance(record, Comparison):
                found[record.experiment, record.metric, record.arm].append((method, record))
            elif method == Method():
                remarks.append(record)
    if args.json:
        rows = [
            record.to_dict() | _options(method)
            for by_method in found.values()
            for method, record in by_method
        ]
        print_json(map(msgspec.json.encode, [*rows, *remarks]))
        return
    output = console()
    for (experiment, metric, arm), by_method in found.items():
        _, first = by_method[0]
        output.print(Text(printable(f"{experiment}: {metric}, {arm} against {first.control}"), "bold"))
        output.print(_table(by_method), Text(), sep="\n")
    output.print(*_warnings(remarks), Text(_LEGEND, "dim"), sep="\n", crop=False)


def _with_method(config: Config, method: Method) -> Config:
    changes = method._asdict() | {"segments": ()}
    experiments = {
        name: experiment.model_copy(update=changes) for name, experiment in config.experiments.items()
    }
    return config.model_copy(update={"experiments": experiments})


def _options(method: Method) -> dict[str, str]:
    return {"center": method.center, "variance_kind": method.variance}


def _title(method: Method) -> str:
    """The estimator, and those of its options that are not the default."""
    options = [key for key in Method._fields if key != "estimator"]
    changed = [getattr(method, key) for key in options if getattr(method, key) != getattr(Method(), key)]
    return ", ".join([method.estimator, *changed])


def _table(found: Found) -> Table:
    headings = ["Effect", "Std. error", "Lift", "Variance\nremoved", "Multi-\narm", "Two-\nstage"]
    table = new_table(["Estimator"], headings)
    for method, record in found:
        name = _title(method)
        if record.estimator != method.estimator:
            continue  # this kind of metric is never adjusted
        if (effect := record.effect) is None:
            table.add_row(name, INSUFFICIENT.get(str(record.reason), "not adjusted"))
            continue
        terms = (record.variance.multi_arm, record.variance.two_stage) if record.variance else ()
        table.add_row(
            name,
            f"{effect.estimate:+#.6g}",
            f"{effect.std_error:#.6g}",
            percent(record.lift.estimate, record.lift.std_error / 10) if record.lift else ABSENT,
            ABSENT if record.variance_reduction is None else f"{record.variance_reduction:z.2%}",
            *(f"{term / effect.std_error**2:z.2%}" for term in terms),
        )
    return table


def _warnings(remarks: list[Record]) -> Iterator[RenderableType]:
    yield from alert_lines(remarks)
    for record in remarks:
        if isinstance(record, Health):
            yield from (
                Text.assemble(("Warning: ", "bold yellow"), printable(warning)) for warning in record.warnings
            )
