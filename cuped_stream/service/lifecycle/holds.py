"""Holds: each experiment's claims on old events, past which no cutoff may rise."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from msgspec.structs import replace

from cuped_stream.common.clock import HOUR
from cuped_stream.ledger.streams import COPY_MARGIN
from cuped_stream.reading.columns.times import EARLIEST
from cuped_stream.service.coordination.checkpoint import RETIREMENT
from cuped_stream.service.coordination.lifecycle_records import Hold
from cuped_stream.service.lifecycle.inputs import State, Times
from cuped_stream.service.lifecycle.reach import first_entries_of, margin_of, reach_of


class _Claim(NamedTuple):
    """The part of a hold that the config decides."""

    experiment: str
    stream: str
    start: int | None
    reach: int


def live_holds(state: State, horizon_of: Callable[[str], int]) -> Iterator[Hold]:
    """One for each stream of each live experiment. A stream's horizon is its cutoff if nothing holds it."""
    stored = {_claim_of(hold): hold.earliest for hold in state.retention.holds}
    copy_margin, streams = _copy_margin(state), state.scope.streams
    for experiment in state.scope.roster.live.experiments:
        name, start = experiment.name, experiment.start
        metrics_reach = reach_of(accumulator.measure.metric for accumulator in experiment.metrics.values())
        entries = first_entries_of(experiment, state.review.tally)
        is_settled = state.review.is_settled(experiment)
        for index, stream_reach in sorted(streams.reaches_of(experiment.accumulator_ids).items()):
            stream = streams.all[index]
            is_of_exposures = stream.experiment is not None
            reach = copy_margin
            if not is_of_exposures:
                reach = max(metrics_reach, stream_reach) + max(copy_margin, margin_of(stream.id))
            claim = _Claim(name, stream.id, start, reach)
            if start is not None:
                earliest = start - reach
            elif is_of_exposures:
                earliest = EARLIEST
            elif entries is None:
                # Until its first exposure, it holds whatever there was when it appeared.
                earliest = stored.get(claim, horizon_of(stream.id))
            else:
                earliest = entries.first_unless_stray // HOUR * HOUR - reach
                if not is_settled:  # an earlier exposure may be among the rows that are yet to be read
                    earliest = min(earliest, stored.get(claim, earliest))
            yield Hold(name, stream.id, start, reach, earliest)


def hidden_holds(state: State, times: Times, live: list[Hold], keep: int) -> Iterator[Hold]:
    """The stored holds that the config no longer claims. That may be a typo, so they stay for a while."""
    claims = {_claim_of(hold) for hold in live}
    held_from = {(hold.experiment, hold.stream): hold.earliest for hold in live}
    for hold in state.retention.holds:
        if _claim_of(hold) in claims or hold.experiment in state.scope.roster.finals:
            continue
        live_earliest = held_from.get((hold.experiment, hold.stream))
        if live_earliest is not None and live_earliest <= hold.earliest:
            continue  # the experiment's new claim covers the old one
        wall_then, watermark_then = hold.hidden_since or (times.wall, None)
        if watermark_then is None:
            watermark_then = times.watermark
        if not _is_outlasted(wall_then, watermark_then, times, keep):
            yield replace(hold, hidden_since=(wall_then, watermark_then))


def _is_outlasted(wall_then: int, watermark_then: int | None, times: Times, keep: int) -> bool:
    """Whether both clocks have run for long enough since a hold was hidden."""
    if watermark_then is None or not times.watermark:
        return False
    return times.wall >= wall_then + RETIREMENT and times.watermark >= watermark_then + keep


def _copy_margin(state: State) -> int:
    """How much further back copies of an event are looked for. A capped shuffle has no room for that."""
    return COPY_MARGIN if state.scope.plan.has_copies and not state.is_shuffle_capped else 0


def _claim_of(hold: Hold) -> _Claim:
    return _Claim(hold.experiment, hold.stream, hold.start, hold.reach)
