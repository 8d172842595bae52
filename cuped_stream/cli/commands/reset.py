"""cuped-stream reset: start one experiment's state afresh."""

import argparse

from cuped_stream.cli.inputs.config import load_config
from cuped_stream.cli.terminal import tell
from cuped_stream.service.control import reset


def main(args: argparse.Namespace) -> None:
    reset(load_config(args), args.experiment)
    tell(f"Reset {args.experiment!r}. The service counts it afresh from what its topics still hold.")
