"""There are clearly more rows than distinct units."""

from collections.abc import Iterator

from cuped_stream.results.alerts.signal import FEWEST_UNITS, Evidence, Signal
from cuped_stream.state.tally import Count
from cuped_stream.stats.sketch import RELATIVE_ERROR, distinct_count

_REPEATED_SHARE = 5 * RELATIVE_ERROR


def signals(evidence: Evidence) -> Iterator[Signal]:
    experiment, tally = evidence.experiment, evidence.tally
    rows = tally.total(experiment.counts_id, Count.IDENTIFIED)
    message = None
    distinct = float(tally.total(experiment.counts_id, Count.DISTINCT))
    if (sketch := tally.sketches.get(experiment.counts_id)) is not None:
        distinct += distinct_count(sketch)
    excess = rows - distinct
    if excess > _REPEATED_SHARE * distinct and round(excess) >= FEWEST_UNITS:
        message = (
            f"{rows:,} rows hold only about {distinct:,.0f} distinct units, "
            "so the intervals are too narrow. Send one "
            'final row for each unit, check for rows or shards that came twice, or use kind = "events".'
        )
    yield Signal(message, excess <= _REPEATED_SHARE / 2 * distinct)
