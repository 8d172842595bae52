"""cuped-stream check"""

import argparse

from cuped_stream.cli.inputs import add_files
from cuped_stream.cli.options import add_config, load_config, whole_number


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_files(parser, required=False)
    add_config(parser)
    parser.add_argument(
        "--sample", type=whole_number(1, 10**6), default=20_000, metavar="N", help="messages; default: 20000"
    )
    parser.epilog = "With no file it tries the broker and its topics. It writes nothing there."


def main(args: argparse.Namespace) -> int:
    from cuped_stream.cli.checking import check
    from cuped_stream.plan import Plan

    return 0 if check(args, Plan(load_config(args))) else 1
