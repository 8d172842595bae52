"""The rule that keeps the list of discovered experiments, which all workers follow."""

from dataclasses import replace

import msgspec

from cuped_stream import limits
from cuped_stream.common.clock import rfc3339
from cuped_stream.config.discover import Discover
from cuped_stream.folding.sightings import Sighting, end_of, merge_sightings
from cuped_stream.plan import ExperimentPlan
from cuped_stream.reading.columns.times import NO_TIME
from cuped_stream.service.coordination.lifecycle_records import Discovered
from cuped_stream.service.lifecycle.decisions import Decisions, LogLine, Memory, Write
from cuped_stream.service.lifecycle.inputs import State, Times
from cuped_stream.state.tally import Span


def discover_experiments(state: State, times: Times, memory: Memory) -> Decisions:
    """Turn the names that the shards have seen into experiments, and end those that have gone idle."""
    roster = state.scope.roster
    discover = roster.plan.config.discover
    if discover is None:
        return Decisions(memory)
    sightings = _sightings(state, discover)
    writes, log_lines = [], []

    known = [name for name in sightings if name in roster.discovered]
    for name in known:
        stored, sighting = roster.discovered[name], sightings[name]
        end = stored.end
        if end is None:
            end = _idle_end(state, times, discover, roster.live_by_name[name], sighting)
        if end is not None and stored.end is None:
            text = f"Experiment {name!r} has had no exposure lately, and ends at {rfc3339(end)}."
            log_lines.append(LogLine("info", text))
        revised = msgspec.structs.replace(stored, controls=stored.controls | sighting.controls, end=end)
        if revised != stored:
            writes.append(Write(("discovered", name), revised))

    unknown = [name for name in sightings if name not in roster.discovered]
    room = max(limits.EXPERIMENTS - len(roster.live.experiments), 0)
    admitted, over_limit = unknown[:room], unknown[room:]
    for name in admitted:
        writes.append(Write(("discovered", name), Discovered(times.wall, sightings[name].controls)))
        log_lines.append(LogLine("info", f"Discovered experiment {name!r}."))
    if over_limit and not memory.over_limit:
        log_lines.append(_limit_warning(over_limit[0]))
    return Decisions(replace(memory, over_limit=over_limit), writes, log_lines)


def _sightings(state: State, discover: Discover) -> dict[str, Sighting]:
    """What all shards have seen of each name that may be a live, discovered experiment, in order of name."""
    roster = state.scope.roster
    # The shards have forgotten the name of one that was final and has been reset.
    sightings = dict.fromkeys(roster.discovered, Sighting(NO_TIME, frozenset()))
    for checkpoint in state.review.checkpoints.values():
        merge_sightings(sightings, checkpoint.sightings)
    names = sightings.keys() - roster.configured_labels - roster.ever_final
    return {name: sightings[name] for name in sorted(names) if discover.matches(name)}


def _idle_end(
    state: State, times: Times, discover: Discover, experiment: ExperimentPlan, sighting: Sighting
) -> int | None:
    """Its last exposure plus `idle`, if the watermark has passed that and it lies within its own bounds."""
    review, watcher = state.review, state.scope.roster.watcher
    # Exposures that some shard has yet to read, or does not look for, would seem like silence.
    if not (watcher and review.is_agreed and review.is_settled(watcher) and review.is_settled(experiment)):
        return None
    last_exposure = sighting.last
    if enrolment := review.tally.spans.get((experiment.counts_id, Span.ENROLMENT)):
        _, last_entry = enrolment
        last_exposure = max(last_exposure, last_entry)
    end = end_of(discover, last_exposure, times.watermark)
    if not end:
        return None
    is_after_start = not experiment.start or experiment.start < end
    is_before_end = not experiment.end or end < experiment.end
    return end if is_after_start and is_before_end else None


def _limit_warning(example: str) -> LogLine:
    return LogLine(
        "warning",
        f"The limit of {limits.EXPERIMENTS} live experiments is reached, so names such as {example!r} are "
        "left out. Narrow discover.pattern, or set kafka.keep so that old experiments become final.",
    )
