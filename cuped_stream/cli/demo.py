"""cuped-stream demo"""

import argparse

from cuped_stream.cli.options import add_json, add_listen, positive_number, whole_number


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seconds", type=positive_number, metavar="N", help="end after this long")
    parser.add_argument("--events", action="store_true", help="simulate raw events, not a row for each user")
    parser.add_argument("--seed", type=whole_number(0), default=1, metavar="N", help="default: 1")
    add_listen(parser)
    add_json(parser)


def main(args: argparse.Namespace) -> None:
    from cuped_stream.cli.showing import play_demo

    play_demo(args)
