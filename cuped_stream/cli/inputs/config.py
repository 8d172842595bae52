"""A command's config: from its file, or from the options that stand in for one."""

import argparse
from functools import partial
from pathlib import Path
from typing import Any

from cuped_stream.config import Config
from cuped_stream.errors import ConfigError

_NEEDED_OPTIONS = ("arm", "control", "metric")
_QUICK_OPTIONS = (*_NEEDED_OPTIONS, "covariate")


def config_or_fields(args: argparse.Namespace) -> Config:
    given = [f"--{name}" for name in _QUICK_OPTIONS if getattr(args, name) is not None]
    if args.config:
        if given:
            raise ConfigError(f"{given[0]} is for use without a config. Remove it, or --config.")
        return discovered_in_files(args, load_config(args))
    if absent := [f"--{name}" for name in _NEEDED_OPTIONS if getattr(args, name) is None]:
        raise ConfigError(f"Give --config, or else {', '.join(absent)}. `cuped-stream init` drafts a config.")
    covariates = list(dict.fromkeys(args.covariate or []))
    data: dict[str, Any] = {
        "input": {"arm": args.arm},
        "metrics": {name: {"value": name, "covariates": covariates} for name in args.metric},
        "experiments": {"experiment": {"control": args.control}},
    }
    return Config.from_dict(data)


def load_config(args: argparse.Namespace) -> Config:
    return Config.load(args.config)


def discovered_in_files(args: argparse.Namespace, config: Config) -> Config:
    """The config with the experiments that its `[discover]` finds in a first pass over the files."""
    if config.discover is None:
        return config
    from cuped_stream.cli.inputs.files import read_by_source
    from cuped_stream.cli.terminal import tell
    from cuped_stream.folding.discovery import fields_for_discovery, with_discovered

    if any(path == "-" or Path(path).is_fifo() for path in args.files):
        raise ConfigError("[discover] reads the input twice, which a pipe does not allow. Save it to a file.")
    return with_discovered(config, read_by_source(args, config, partial(fields_for_discovery, config)), tell)
