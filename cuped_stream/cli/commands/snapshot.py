"""cuped-stream snapshot: fold files into one shard."""

import argparse

from cuped_stream.api.snapshot import Snapshot
from cuped_stream.cli.inputs.audit import Audit
from cuped_stream.cli.inputs.config import load_config
from cuped_stream.cli.inputs.files import file_options, fold_files, refuse_overwriting
from cuped_stream.cli.terminal import counted, tell
from cuped_stream.errors import ConfigError
from cuped_stream.folding.aggregator import Aggregator
from cuped_stream.plan import Plan
from cuped_stream.sql.result import read_result
from cuped_stream.state.named_shards import check_shard_name
from cuped_stream.state.tally import Count


def main(args: argparse.Namespace) -> None:
    if bool(args.files) == bool(args.from_sql):
        raise ConfigError("Give either files or --from-sql.")
    check_shard_name(args.shard, args.revision)
    refuse_overwriting(args.output, [*args.files, args.from_sql, args.config])
    plan = Plan(load_config(args))
    if args.from_sql:
        tally = read_result(args.from_sql, plan, file_options(args))
        Audit(strict=args.strict).conclude(plan, tally)
    else:
        tally = fold_files(args, Aggregator(plan))
    Snapshot._of(plan, tally, args.shard, args.revision).save(args.output)
    units = sum(tally.total(experiment.counts_id, Count.UNITS) for experiment in plan.experiments)
    tell(f"Wrote shard {args.shard!r}, with {counted(units, 'unit')}, to {args.output}.")
    if plan.is_events:
        tell("Shards must hold different units, each with all its events: split by unit, never by time.")
