"""cuped-stream analyze"""

import argparse

from cuped_stream.cli.inputs import add_config_or_fields, add_files, add_strict, config_or_fields
from cuped_stream.cli.options import add_json, refuse_overwriting
from cuped_stream.errors import ConfigError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_files(parser)
    add_config_or_fields(parser)
    add_json(parser)
    add_strict(parser)
    parser.add_argument("--compare", action="store_true", help="show every estimator side by side")
    parser.add_argument("--html", metavar="FILE", help="also write the page, as one file")


def main(args: argparse.Namespace) -> None:
    from cuped_stream.cli.folding import fold_files
    from cuped_stream.cli.tables import show
    from cuped_stream.monitor.folder import Folder
    from cuped_stream.monitor.reporting import report
    from cuped_stream.plan import Plan

    plan = Plan(config_or_fields(args))
    if args.compare and args.html:
        raise ConfigError("--html shows one estimator, and --compare all. Run the command once for each.")
    if args.compare:
        from cuped_stream.cli.comparing import compare

        compare(args, plan.config)
    elif args.html:
        from cuped_stream.cli.exporting import fold_and_export

        refuse_overwriting(args.html, [*args.files, args.config])
        show(fold_and_export(args, plan), as_json=args.json)
    else:
        show(list(report(plan, fold_files(args, Folder(plan))).values()), as_json=args.json)
