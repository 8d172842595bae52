"""Reading and folding a command's files."""

import argparse
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from cuped_stream.cli.inputs.audit import Audit
from cuped_stream.cli.terminal import progress_bar, tell
from cuped_stream.common.text import printable
from cuped_stream.errors import ConfigError
from cuped_stream.folding.aggregator import Aggregator
from cuped_stream.reading.batch import Batch, Fields
from cuped_stream.reading.files import FileOptions, read_batches
from cuped_stream.state.tally import Tally

T = TypeVar("T")


def read_files(args: argparse.Namespace, fields: Fields, read: Callable[..., Iterator[T]]) -> Iterator[T]:
    """What `read`, which is `read_batches` or `read_messages`, gives for each file, with a progress bar."""
    _refuse_repeats(args.files)
    with progress_bar() as bar:
        task = bar.add_task("")

        def advance(done: int) -> None:
            bar.update(task, completed=done)

        for path in args.files:
            bar.reset(task, description=printable(Path(path).name))
            bar.tasks[0].total = _size_of(path)
            yield from read(path, fields, file_options(args), advance, tell)


def fold_files(
    args: argparse.Namespace, aggregator: Aggregator, after_batch: Callable[[Batch], None] | None = None
) -> Tally:
    audit = Audit(strict=args.strict)
    for batch in read_files(args, aggregator.plan.fields, read_batches):
        audit.observe(batch, aggregator.fold(batch))
        if after_batch:
            after_batch(batch)
    tally = aggregator.tally()
    audit.conclude(aggregator.plan, tally)
    return tally


def _size_of(path: str) -> int | None:
    with suppress(OSError):
        return Path(path).stat().st_size or None
    return None


def _refuse_repeats(paths: list[str]) -> None:
    seen: set[str] = set()
    for path in paths:
        real_path = os.path.realpath(path)
        if real_path in seen:
            raise ConfigError(f"{path} is named twice, so its rows would count twice. Name it once.")
        seen.add(real_path)


def refuse_overwriting(output: str, inputs: Iterable[str | None]) -> None:
    if os.path.realpath(output) in (os.path.realpath(path) for path in inputs if path):
        raise ConfigError(f"{output} is also an input, and would be overwritten. Choose another name.")


def file_options(args: argparse.Namespace) -> FileOptions:
    return FileOptions(args.format, args.encoding, args.delimiter, args.decimal, args.date_order, args.sheet)
