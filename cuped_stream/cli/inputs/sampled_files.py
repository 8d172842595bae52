"""Taking a sample of a command's files as they are read, for `suspect_input`."""

import argparse
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

from cuped_stream.cli.inputs.files import fold_batches, read_each
from cuped_stream.folding.aggregator import Aggregator
from cuped_stream.plan import Plan
from cuped_stream.reading.batch import Batch
from cuped_stream.reading.files.reader import read_with_messages
from cuped_stream.state.coverage import Coverage
from cuped_stream.state.tally import Tally
from cuped_stream.suspicions import Excerpt, by_experiment, columns_to_look_at, suspicions_of
from cuped_stream.suspicions.sieve import Sieve


class SampledFiles:
    """Reads files once, so that a pipe will do. The files of one source share a sample."""

    def __init__(self, plan: Plan, *, every_column: bool = False) -> None:
        self._plan = plan
        self._read = partial(
            read_with_messages, choose=None if every_column else partial(columns_to_look_at, plan)
        )
        self._sieves: dict[str | None, Sieve] = {}

    def batches(self, args: argparse.Namespace) -> Iterator[Batch]:
        plan = self._plan
        source_of = {path: plan.config._source_of_file(path) for path in args.files}
        parts = read_each(args, lambda path: plan.for_source(source_of[path]).fields, self._read)
        for path, (batch, messages_of) in parts:
            source = source_of[path]
            if source not in self._sieves:
                self._sieves[source] = Sieve(plan, source)
            self._sieves[source].add(batch, messages_of, file=path)
            yield replace(batch, source=source)

    def excerpts(self) -> list[Excerpt]:
        return [sieve.excerpt() for sieve in self._sieves.values()]

    def coverage(self) -> Coverage:
        return Coverage(suspicions=by_experiment(self._plan, suspicions_of(self._plan, self.excerpts())))


def fold_and_examine(
    args: argparse.Namespace, aggregator: Aggregator, after_batch: Callable[[Batch], None] | None = None
) -> tuple[Tally, Coverage]:
    files = SampledFiles(aggregator.plan)
    tally = fold_batches(files.batches(args), aggregator, after_batch, strict=args.strict)
    return tally, files.coverage()
