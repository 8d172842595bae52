"""The options of the commands that read data files, and the config that they give."""

import argparse
from typing import TYPE_CHECKING, Any

from cuped_stream.cli.file_options import add_file_options
from cuped_stream.cli.options import add_config, load_config
from cuped_stream.errors import ConfigError

if TYPE_CHECKING:
    from cuped_stream.config import Config

_QUICK_OPTIONS = ("arm", "control", "metric", "covariate")


def add_files(parser: argparse.ArgumentParser, *, required: bool = True) -> None:
    parser.add_argument(
        "files",
        nargs="+" if required else "*",
        metavar="FILE",
        help="CSV, JSON Lines, JSON, Parquet or xlsx; - is standard input",
    )
    add_file_options(parser)


def add_strict(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--strict", action="store_true", help="fail on a rejected or excluded row")


def add_config_or_fields(parser: argparse.ArgumentParser) -> None:
    add_config(parser, required=False)
    group = parser.add_argument_group("without a config")
    group.add_argument("--arm", metavar="FIELD", help="the field with each unit's arm")
    group.add_argument("--control", metavar="NAME", help="the control arm")
    group.add_argument("--metric", metavar="FIELD", action="append", help="an outcome; may repeat")
    group.add_argument("--covariate", metavar="FIELD", action="append", help="a prior value; may repeat")


def config_or_fields(args: argparse.Namespace) -> "Config":
    from cuped_stream.config import Config

    given = [f"--{name}" for name in _QUICK_OPTIONS if getattr(args, name) is not None]
    if args.config:
        if given:
            raise ConfigError(f"{given[0]} is for use without a config. Remove it, or --config.")
        return load_config(args)
    if absent := [f"--{name}" for name in _QUICK_OPTIONS[:3] if getattr(args, name) is None]:
        raise ConfigError(f"Give --config, or else {', '.join(absent)}. `cuped-stream init` drafts a config.")
    covariates = list(dict.fromkeys(args.covariate or []))
    data: dict[str, Any] = {
        "input": {"arm": args.arm},
        "metrics": {name: {"value": name, "covariates": covariates} for name in args.metric},
        "experiments": {"experiment": {"control": args.control}},
    }
    return Config.from_dict(data)
