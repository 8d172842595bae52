"""cuped-stream analyze: give the results from files."""

import argparse

from cuped_stream.cli.inputs.config import config_or_fields
from cuped_stream.cli.inputs.files import refuse_overwriting
from cuped_stream.cli.inputs.sampled_files import fold_and_examine
from cuped_stream.cli.output.estimators import compare
from cuped_stream.cli.output.html import fold_and_export
from cuped_stream.cli.output.tables import show
from cuped_stream.errors import ConfigError
from cuped_stream.folding.aggregator import Aggregator
from cuped_stream.plan import Plan
from cuped_stream.results.reporting import report


def main(args: argparse.Namespace) -> None:
    config = config_or_fields(args)
    if args.one_look:
        fixed = {
            name: experiment.model_copy(update={"inference": "fixed"})
            for name, experiment in config.experiments.items()
        }
        config = config.model_copy(update={"experiments": fixed})
    plan = Plan(config)
    if args.compare and args.html:
        raise ConfigError("--html shows one estimator, and --compare all. Run the command once for each.")
    if args.compare:
        compare(args, plan.config)
    elif args.html:
        refuse_overwriting(args.html, [*args.files, args.config])
        show(fold_and_export(args, plan), as_json=args.json)
    else:
        tally, coverage = fold_and_examine(args, Aggregator(plan))
        show(list(report(plan, tally, None, coverage).values()), as_json=args.json)
