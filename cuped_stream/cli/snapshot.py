"""cuped-stream snapshot"""

import argparse

from cuped_stream.cli.inputs import add_files, add_strict
from cuped_stream.cli.options import add_config, load_config, refuse_overwriting, whole_number
from cuped_stream.errors import ConfigError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_files(parser, required=False)
    add_config(parser)
    parser.add_argument("--shard", required=True, metavar="NAME", help="shards must hold different units")
    parser.add_argument("-o", "--output", required=True, metavar="OUT", help="the snapshot to write")
    parser.add_argument(
        "--revision", type=whole_number(0), metavar="N", help="the higher wins a merge; default: the time"
    )
    parser.add_argument(
        "--from-sql", metavar="RESULT", help="the saved result of the query that `sql` printed"
    )
    add_strict(parser)


def main(args: argparse.Namespace) -> None:
    from cuped_stream.cli.file_options import file_options
    from cuped_stream.cli.folding import Audit, fold_files
    from cuped_stream.cli.terminal import counted, tell
    from cuped_stream.monitor.folder import Folder
    from cuped_stream.monitor.snapshot import Snapshot, check_shard_name
    from cuped_stream.monitor.tally import Count
    from cuped_stream.plan import Plan
    from cuped_stream.sql.result import read_result

    if bool(args.files) == bool(args.from_sql):
        raise ConfigError("Give either files or --from-sql.")
    check_shard_name(args.shard, args.revision)
    refuse_overwriting(args.output, [*args.files, args.from_sql, args.config])
    plan = Plan(load_config(args))
    if args.from_sql:
        tally = read_result(args.from_sql, plan, file_options(args))
        Audit(strict=args.strict).conclude(plan, tally)
    else:
        tally = fold_files(args, Folder(plan))
    Snapshot._of(plan, tally, args.shard, args.revision).save(args.output)
    units = sum(tally.total(experiment.census, Count.UNITS) for experiment in plan.experiments)
    tell(f"Wrote shard {args.shard!r}, with {counted(units, 'unit')}, to {args.output}.")
    if plan.is_events:
        tell("Shards must hold different units, each with all its events: split by unit, never by time.")
