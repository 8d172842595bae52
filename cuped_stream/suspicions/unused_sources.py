"""Input of which nothing can count: a source under [input]'s filter, or a file that missed its source."""

from collections.abc import Iterator, Sequence

import numpy as np

from cuped_stream.plan import Plan
from cuped_stream.state.coverage import Suspicion
from cuped_stream.suspicions.fixes import Fix, table_of
from cuped_stream.suspicions.rows import Rows
from cuped_stream.suspicions.uses import metrics_of, readers_of, titled


def suspicions(plan: Plan, sample: Sequence[Rows]) -> Iterator[Suspicion]:
    for rows in sample if plan.config.sources else ():
        yield from _under_the_inherited_filter(rows)
        if plan.is_events:
            yield from _without_names(rows)


def _under_the_inherited_filter(rows: Rows) -> Iterator[Suspicion]:
    where = rows.input.where
    if rows.plan.source is None or rows.plan.source.where is not None or rows.batch.matches(where).any():
        return
    absent = [path for path in where if not any(rows.labels(path))]
    has_units = not rows.plan.is_events or not rows.input.exposure_labels.isdisjoint(rows.events)
    metrics = metrics_of(rows.plan) if has_units else readers_of(rows.plan, set(rows.events))
    if absent and metrics:
        message = (
            f"Source {rows.excerpt.source!r} adds nothing to {titled(metrics)}. It inherits input.where, "
            f"and its messages, such as the one at {rows.place(0)}, have no {absent[0]!r}."
        )
        fix = Fix()
        fix.put(table_of(rows), where={path: test for path, test in where.items() if path not in absent})
        yield rows.suspicion("unused_sources", metrics, absent[0], message, fix)


def _without_names(rows: Rows) -> Iterator[Suspicion]:
    """Only a warning, since nothing says that a metric was meant to read them."""
    is_of_use = np.array([event is not None for event in rows.events])
    if rows.input.link:
        is_of_use |= rows.batch.matches(rows.input.link)
    files = rows.excerpt.files or [rows.excerpt.file] * rows.size
    useful_files = {file for file, is_useful in zip(files, is_of_use, strict=True) if is_useful}
    for row, file in enumerate(files):
        if file not in useful_files and row not in rows.batch.unreadable:
            field = str(rows.input.event)
            message = (
                f"Nothing is read from {file or f'topic {rows.excerpt.topic!r}'}, since its messages have no "
                f"event's name in {field!r}. List it in the source that it belongs to, or give that a name."
            )
            metrics, topic = metrics_of(rows.plan), rows.excerpt.topic
            yield Suspicion("unused_sources", metrics, field, message, fix="", is_warning=True, topic=topic)
            return
