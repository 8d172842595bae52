"""cuped-stream calibrate"""

import argparse

from cuped_stream.cli.inputs import add_config_or_fields, add_files, add_strict, config_or_fields
from cuped_stream.cli.options import add_json, whole_number


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_files(parser)
    add_config_or_fields(parser)
    add_json(parser)
    add_strict(parser)
    parser.add_argument("--runs", type=whole_number(1, 10**6), default=400, metavar="N", help="default: 400")
    parser.add_argument("--seed", type=whole_number(0), default=0, metavar="N", help="default: 0")
    parser.add_argument(
        "--max-units",
        type=whole_number(100),
        default=250_000,
        metavar="N",
        help="sample an experiment down to this; default: 250000",
    )


def main(args: argparse.Namespace) -> None:
    from cuped_stream.cli.calibrating import calibrate
    from cuped_stream.plan import Plan

    calibrate(args, Plan(config_or_fields(args)))
