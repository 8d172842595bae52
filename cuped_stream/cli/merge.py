"""cuped-stream merge"""

import argparse

from cuped_stream.cli.options import add_config, add_json, load_config, refuse_overwriting
from cuped_stream.errors import ConfigError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("snapshots", nargs="*", metavar="SNAPSHOT", help="a shard that repeats counts once")
    add_config(parser)
    add_json(parser)
    parser.add_argument("-o", "--output", metavar="OUT", help="write the merged snapshot")
    parser.add_argument("--publish", action="store_true", help="hand the shards to the service")
    parser.add_argument(
        "--withdraw", action="append", default=[], metavar="NAME", help="take a published shard back"
    )


def main(args: argparse.Namespace) -> None:
    from cuped_stream.cli.tables import show
    from cuped_stream.cli.terminal import tell
    from cuped_stream.monitor.snapshot import Snapshot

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

        for outcome in hand_over(config, merged._shards.values() if args.publish else [], args.withdraw):
            tell(outcome)
    if args.snapshots:
        show(records, as_json=args.json)
