"""The plain table that every command draws."""

from collections.abc import Iterable

from rich import box
from rich.table import Table

ABSENT = "-"


def new_table(left: Iterable[str], right: Iterable[str] = ()) -> Table:
    """An empty table with these headings, of columns that are aligned left and right."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for heading in left:
        table.add_column(heading, overflow="fold")
    for heading in right:
        table.add_column(heading, justify="right", overflow="fold")
    return table
