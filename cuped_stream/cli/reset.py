"""cuped-stream reset"""

import argparse

from cuped_stream.cli.options import add_config, load_config


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "experiment", metavar="EXPERIMENT", help="rows that the topics no longer hold are lost"
    )
    add_config(parser)


def main(args: argparse.Namespace) -> None:
    from cuped_stream.cli.terminal import tell
    from cuped_stream.service.control import reset

    reset(load_config(args), args.experiment)
    tell(f"Reset {args.experiment!r}. The service counts it afresh from what its topics still hold.")
