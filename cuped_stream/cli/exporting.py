"""analyze --html"""

import argparse

from cuped_stream.atomic import replacing
from cuped_stream.cli.folding import fold_files
from cuped_stream.monitor.board import Board
from cuped_stream.monitor.folder import Folder
from cuped_stream.monitor.history import History, slot_of
from cuped_stream.monitor.reporting import report
from cuped_stream.plan import Plan
from cuped_stream.reading.batch import Batch
from cuped_stream.records import Record
from cuped_stream.web.page import standalone_page


def fold_and_export(args: argparse.Namespace, plan: Plan) -> list[Record]:
    folder, history, rows = Folder(plan), History(plan), 0

    def note_history(batch: Batch) -> None:
        nonlocal rows
        before, rows = rows, rows + batch.size
        if slot_of(rows) > slot_of(before):
            history.note(report(plan, folder.tally()).values())

    records = report(plan, fold_files(args, folder, note_history))
    with replacing(args.html) as stream:
        stream.write(standalone_page(Board(history, records, trouble=None)))
    return list(records.values())
