"""cuped-stream status: show each shard's offset and lag, and the size of the state."""

import argparse

from rich.filesize import decimal
from rich.table import Table

from cuped_stream.cli.inputs.config import load_config
from cuped_stream.cli.output.grid import ABSENT, new_table
from cuped_stream.cli.terminal import console, print_json, tell
from cuped_stream.common.text import printable
from cuped_stream.service.control import status
from cuped_stream.service.sizes import SizeStatus


def main(args: argparse.Namespace) -> None:
    import msgspec

    shards, snapshots, sizes, gaps = status(load_config(args))
    if args.json:
        print_json(map(msgspec.json.encode, sizes if args.sizes else [*shards, *snapshots]))
    elif args.sizes:
        console().print(_table_of_sizes(sizes))
    else:
        output = console()
        table = new_table(["Topic"], ["Partition", "Offset", "End", "Lag", "Complete"])
        for shard in shards:
            numbers = (shard.partition, shard.offset, shard.end_offset, shard.lag)
            cells = (ABSENT if number is None else f"{number:,}" for number in numbers)
            table.add_row(shard.topic, *cells, "yes" if shard.complete else "NO")
        output.print(table)
        if snapshots:
            table = new_table(["Published shard"], ["Revision", "Units"])
            for snapshot in snapshots:
                units = "unreadable" if snapshot.units is None else f"{snapshot.units:,}"
                table.add_row(printable(snapshot.shard), str(snapshot.revision), units)
            output.print("", table, sep="\n")
        output.print("", _table_of_sizes(sizes), sep="\n")
    for gap in gaps:
        tell(gap)


def _table_of_sizes(sizes: list[SizeStatus]) -> Table:
    table = new_table(["State", "Place"], ["Count", "Size"])
    for size in sizes:
        count = ABSENT if size.count is None else f"{size.count:,}"
        table.add_row(size.kind, size.place, count, ABSENT if size.bytes is None else decimal(size.bytes))
    return table
