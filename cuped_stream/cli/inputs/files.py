"""Reading and folding a command's files."""

import argparse
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

from cuped_stream.cli.inputs.audit import Audit
from cuped_stream.cli.terminal import progress_bar, tell
from cuped_stream.common.text import printable
from cuped_stream.config import Config
from cuped_stream.errors import ConfigError
from cuped_stream.folding.aggregator import Aggregator
from cuped_stream.reading.batch import Batch, Fields
from cuped_stream.reading.files import FileOptions, read_batches
from cuped_stream.state.tally import Tally

T = TypeVar("T")


def read_files(args: argparse.Namespace, fields: Fields, read: Callable[..., Iterator[T]]) -> Iterator[T]:
    """What `read`, which is `read_batches` or `read_messages`, gives for each file, with a progress bar."""
    return (part for _, part in read_each(args, lambda _: fields, read))


def read_by_source(
    args: argparse.Namespace, config: Config, fields_of: Callable[[str | None], Fields]
) -> Iterator[Batch]:
    """The files' batches, each marked with its file's source and read with that source's fields."""
    source_of = {path: config._source_of_file(path) for path in args.files}
    for path, batch in read_each(args, lambda path: fields_of(source_of[path]), read_batches):
        yield replace(batch, source=source_of[path])


def read_each(
    args: argparse.Namespace, fields_of: Callable[[str], Fields], read: Callable[..., Iterator[T]]
) -> Iterator[tuple[str, T]]:
    """As `read_files`, with each file's own fields, and with each part after its file's path."""
    _refuse_repeats(args.files)
    with progress_bar() as bar:
        task = bar.add_task("")

        def advance(done: int) -> None:
            bar.update(task, completed=done)

        for path in args.files:
            bar.reset(task, description=printable(Path(path).name))
            bar.tasks[0].total = _size_of(path)
            for part in read(path, fields_of(path), file_options(args), advance, tell):
                yield path, part


def fold_files(
    args: argparse.Namespace, aggregator: Aggregator, after_batch: Callable[[Batch], None] | None = None
) -> Tally:
    plan = aggregator.plan
    batches = read_by_source(args, plan.config, lambda source: plan.for_source(source).fields)
    return fold_batches(batches, aggregator, after_batch, strict=args.strict)


def fold_batches(
    batches: Iterable[Batch],
    aggregator: Aggregator,
    after_batch: Callable[[Batch], None] | None,
    *,
    strict: bool,
) -> Tally:
    audit, unread = Audit(strict=strict), dict.fromkeys(aggregator.plan.config.sources)
    for batch in batches:
        unread.pop(batch.source or "", None)
        audit.observe(batch, aggregator.fold(batch))
        if after_batch:
            after_batch(batch)
    for source in unread:
        tell(f"No file has rows of source {source!r}, so the results lack its events. Check its files.")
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
