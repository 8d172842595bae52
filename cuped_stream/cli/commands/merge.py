"""cuped-stream merge: give the results from snapshots, or hand them to the service."""

import argparse

from cuped_stream.api.snapshot import Snapshot
from cuped_stream.cli.inputs.config import load_config
from cuped_stream.cli.inputs.files import refuse_overwriting
from cuped_stream.cli.output.tables import show
from cuped_stream.cli.terminal import tell
from cuped_stream.errors import ConfigError


def main(args: argparse.Namespace) -> None:
    if not args.snapshots and (args.publish or args.output or not args.withdraw):
        raise ConfigError("Name at least one snapshot, or give --withdraw alone.")
    config = load_config(args)
    merged = Snapshot.merge(*map(Snapshot.load, args.snapshots))
    records = merged.results(config)
    if args.output:
        refuse_overwriting(args.output, [args.config])
        merged.save(args.output)
    if args.publish or args.withdraw:
        from cuped_stream.service.control import hand_over

        to_publish = merged._shards.values() if args.publish else []
        for outcome in hand_over(config, to_publish, args.withdraw):
            tell(outcome)
    if args.snapshots:
        show(records, as_json=args.json)
