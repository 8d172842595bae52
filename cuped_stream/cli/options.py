"""Options that several commands share."""

import argparse
import os
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

from cuped_stream.errors import ConfigError

if TYPE_CHECKING:
    from cuped_stream.config import Config


def add_config(parser: argparse.ArgumentParser, *, required: bool = True) -> None:
    parser.add_argument("-c", "--config", metavar="FILE", required=required, help="the TOML config")


def load_config(args: argparse.Namespace) -> "Config":
    from cuped_stream.config import Config

    return Config.load(args.config)


def add_json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print the records, one a line, and nothing else")


def add_listen(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--listen", type=_address, metavar="HOST:PORT", help="for the page and /metrics")


def whole_number(least: int, most: int = 2**62) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not (text.isascii() and text.isdigit() and len(text) < 20 and least <= int(text) <= most):
            raise argparse.ArgumentTypeError(f"write a whole number from {least} to {most:,}")
        return int(text)

    return parse


def positive_number(text: str) -> float:
    try:
        if 0 < float(text) < 1e12:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError("write a number above 0")


def _address(text: str) -> str:
    from cuped_stream.config.values import split_address

    try:
        split_address(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
    return text


def refuse_overwriting(output: str, inputs: Iterable[str | None]) -> None:
    if os.path.realpath(output) in (os.path.realpath(path) for path in inputs if path):
        raise ConfigError(f"{output} is also an input, and would be overwritten. Choose another name.")
