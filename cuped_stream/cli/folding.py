"""Reading a command's files, and telling the user what did not count."""

import argparse
import os
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TypeVar

from cuped_stream.cli.file_options import file_options
from cuped_stream.cli.terminal import counted, progress_bar, tell
from cuped_stream.errors import ConfigError, InputError
from cuped_stream.monitor.folder import Folder
from cuped_stream.monitor.screening import Intake
from cuped_stream.monitor.tally import Count, Tally
from cuped_stream.plan import Plan
from cuped_stream.reading.batch import Batch, Fields
from cuped_stream.reading.files import read_batches
from cuped_stream.reasons import REJECTIONS
from cuped_stream.text import printable

T = TypeVar("T")


def read_files(args: argparse.Namespace, fields: Fields, read: Callable[..., Iterator[T]]) -> Iterator[T]:
    """`read` is `read_batches` or `read_messages`."""
    _refuse_repeats(args.files)
    with progress_bar() as bar:
        task = bar.add_task("")
        for path in args.files:
            bar.reset(task, description=printable(Path(path).name))
            bar.tasks[0].total = _size_of(path)
            advance = partial(lambda task, done: bar.update(task, completed=done), task)
            yield from read(path, fields, file_options(args), advance, tell)


def fold_files(
    args: argparse.Namespace, folder: Folder, after_batch: Callable[[Batch], None] | None = None
) -> Tally:
    audit = Audit(strict=args.strict)
    for batch in read_files(args, folder.plan.fields, read_batches):
        audit.note(batch, folder.fold(batch))
        if after_batch:
            after_batch(batch)
    tally = folder.tally()
    audit.conclude(folder.plan, tally)
    return tally


class Audit:
    """What was rejected or excluded, and where it first happened."""

    def __init__(self, *, strict: bool) -> None:
        self._strict = strict
        self.rows = 0
        self.rejected: Counter[str] = Counter()
        self._first_rejected: dict[str, str] = {}
        self._first_unusable: dict[str, str] = {}

    def note(self, batch: Batch, intake: Intake) -> None:
        self.rows += batch.size
        for row, reason, _ in intake.rejections:
            self.rejected[reason] += 1
            if reason not in self._first_rejected:
                self._first_rejected[reason] = batch.locate(row)
        for row, column in intake.exclusions:
            self._first_unusable.setdefault(column, batch.locate(row))
        if self._strict:
            for reason, place in self._first_rejected.items():
                raise InputError(f"{place}: rejected ({reason}): {REJECTIONS[reason]}. --strict stops here.")
            for column, place in self._first_unusable.items():
                raise InputError(f"{place}: {column!r} is no usable number. {_FIX} --strict stops here.")

    def findings(self, plan: Plan, tally: Tally) -> Iterator[str]:
        for reason, count in self.rejected.most_common():
            place = self._first_rejected[reason]
            yield f"Rejected {counted(count, 'row')} ({reason}), first at {place}: {REJECTIONS[reason]}."
        for experiment in plan.experiments:
            refused = tally.counted(experiment.census, Count.REJECTED)
            for reason in sorted(refused.keys() - self.rejected.keys()):
                yield f"Rejected {counted(refused[reason], 'row')} ({reason}): {REJECTIONS[reason]}."
            for name, piece in experiment.metrics.items():
                if count := tally.total(piece.id, Count.EXCLUDED):
                    columns = [column for column in piece.measure.outcomes if column in self._first_unusable]
                    first = f", first at {self._first_unusable[columns[0]]}" if columns else ""
                    yield (
                        f"Excluded {counted(count, 'unit')} from metric {name!r} of "
                        f"{experiment.name!r}{first}: "
                        f"its value is no usable number. {_FIX}"
                    )

    def conclude(self, plan: Plan, tally: Tally) -> None:
        findings = list(self.findings(plan, tally))
        for finding in findings if has_units(tally) else findings[1:]:
            tell(finding)
        if not has_units(tally):
            cause = findings[0] if findings else why_unused(plan) if self.rows else "The input is empty."
            raise InputError(f"No usable row. {cause}")
        if findings and self._strict:
            raise InputError("Some rows did not count, and --strict makes that fatal.")


_FIX = "Correct it, or set the metric's default if it is absent."


def has_units(tally: Tally) -> bool:
    return any(table.cells.count.any() for table in tally.tables.values())


def why_unused(plan: Plan) -> str:
    source = plan.input
    suspects = [
        *([f"that {source.event!r} holds {source.exposure!r} for exposures"] if plan.is_events else []),
        *([f"that {source.experiment!r} holds the experiments' names"] if source.experiment else []),
        *(["input.where"] if source.where else []),
        *(["start and end"] if any(e.start or e.end for e in plan.experiments) else []),
    ]
    return f"Check {', and '.join(suspects) or 'that the input has rows'}."


def _size_of(path: str) -> int | None:
    with suppress(OSError):
        return Path(path).stat().st_size or None
    return None


def _refuse_repeats(paths: list[str]) -> None:
    seen: set[str] = set()
    for path in paths:
        if (real := os.path.realpath(path)) in seen:
            raise ConfigError(f"{path} is named twice, so its rows would count twice. Name it once.")
        seen.add(real)
