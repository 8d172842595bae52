"""analyze --html: the page as one file, with the history that it draws."""

import argparse

from cuped_stream.cli.inputs.sampled_files import fold_and_examine
from cuped_stream.common.atomic import replacing
from cuped_stream.folding.aggregator import Aggregator
from cuped_stream.plan import Plan
from cuped_stream.reading.batch import Batch
from cuped_stream.records import Record
from cuped_stream.results.history import History, slot_of
from cuped_stream.results.live_status import LiveStatus
from cuped_stream.results.reporting import report
from cuped_stream.web.page import standalone_page


def fold_and_export(args: argparse.Namespace, plan: Plan) -> list[Record]:
    aggregator = Aggregator(plan)
    history = History(plan)
    rows = 0

    def record_history(batch: Batch) -> None:
        nonlocal rows
        last_slot = slot_of(rows)
        rows += batch.size
        if slot_of(rows) > last_slot:
            history.observe(report(plan, aggregator.tally()).values())

    tally, coverage = fold_and_examine(args, aggregator, record_history)
    records = report(plan, tally, None, coverage)
    with replacing(args.html) as stream:
        stream.write(standalone_page(LiveStatus(history, records, trouble=None)))
    return list(records.values())
