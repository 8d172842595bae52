"""When an experiment's new definition can take over the state of its old one, with no replay.

That is so when the rows read so far would have been folded alike under both: a phase or an outage lies in the
future, `end` moves between future times, or an arm that has no rows is added.
"""

from collections.abc import Iterator
from itertools import product

from cuped_stream.common import clock
from cuped_stream.common.paths import EXPERIMENT
from cuped_stream.common.text import label_of
from cuped_stream.plan import ExperimentPlan
from cuped_stream.plan.fingerprints import Definition, fingerprint, present
from cuped_stream.state.redefinition import Redefinition, Turn
from cuped_stream.state.tally import Count, Span, Tally


def successor_ids(old: Definition, experiment: ExperimentPlan) -> dict[str, str]:
    """From the ids that the experiment's accumulators had under the old definition to their new ones."""
    counts_id = fingerprint(old)
    ids = {counts_id: experiment.counts_id}
    for accumulator in experiment.accumulators.values():
        ids[fingerprint(counts_id, accumulator.measure.id, accumulator.segment_definition)] = accumulator.id
    return ids


def before_phases(experiment: ExperimentPlan) -> Iterator[Definition]:
    """The definitions that it may have had before it had phases.

    They must be guessed, because the first release's checkpoints record no definitions.
    """
    if not experiment.settings.phases:
        return
    new, first_phase = experiment.definition, experiment.settings.phases[0]
    first_arms = sorted({experiment.control, *(str(label_of(arm)) for arm in first_phase.arms)})
    for start, arms in product((new["start"], None), (first_arms, new["arms"], None)):
        guess = new | {"start": start, "arms": arms, "phases": None, "sticky": None}
        yield present(**guess)


def can_take_over(old: Definition, experiment: ExperimentPlan, tally: Tally, *, keeps_facts: bool) -> bool:
    """Whether the definitions differ, but in no row that has been read so far.

    `keeps_facts` says that the tally is a source's, whose ledgers work phases and outages out afresh anyway.
    """
    change = Redefinition(old, experiment.definition)
    if not change.settings or change.touches_every_row:
        return False
    past = _Past(fingerprint(old), tally)
    if "arms" in change.settings and not _arms_agree(change, past, keeps_facts):
        return False
    lets_in_false = bool(change.arms_let_in_or_out(["false"]))
    if lets_in_false and _may_have_dropped_false(old, experiment.control, past, keeps_facts):
        return False
    if "start" in change.settings and not _starts_agree(change, past, keeps_facts):
        return False
    if keeps_facts:
        return not any(past.has_reached(turn) for turn in change.turns if turn.setting == "end")
    if change.changes_need_for_time and past.has_undated_rows:
        return False
    return not any(past.has_reached(turn) for turn in change.turns)


class _Past:
    """What a tally knows of the rows that went into it."""

    def __init__(self, counts_id: str, tally: Tally) -> None:
        spans = [tally.spans[counts_id, kind] for kind in Span if (counts_id, kind) in tally.spans]
        self.first = min((first for first, _ in spans), default=None)
        self.last = max((last for _, last in spans), default=None)
        self.units = tally.by_arm(counts_id, Count.UNITS)
        self.rejected = tally.counted(counts_id, Count.REJECTED)
        self.unlisted = tally.counted(counts_id, Count.UNLISTED)
        timeline = tally.timelines.get(counts_id)
        dated_units = int(timeline.counts.sum()) if timeline else 0
        self.has_undated_rows = self.rejected["unreadable_time"] > 0 or dated_units != self.units.total()

    def has_reached(self, turn: Turn) -> bool:
        if turn.lets_rows_in:
            # Rows that were dropped left no trace, so only the wall clock can tell that there were none.
            return turn.time <= clock.now()
        # A row that was dated in the future when it was read stays where it was counted.
        return self.last is not None and turn.time <= min(self.last, clock.now())


def _arms_agree(change: Redefinition, past: _Past, keeps_facts: bool) -> bool:
    """Whether the new arms let in no row that was rejected, and shut out none that was counted."""
    old_arms, new_arms = change.listed_arms
    if new_arms is None:
        return not past.rejected["unknown_arm"]
    knows_rejected_arms = past.rejected["unknown_arm"] == past.unlisted.total()
    if past.rejected["too_many_arms"] or not knows_rejected_arms:
        return False
    if keeps_facts and old_arms is not None and not old_arms <= new_arms:
        return False  # a source counts no units, so it cannot tell that an arm has none
    return new_arms.isdisjoint(past.unlisted) and new_arms.issuperset(past.units)


def _may_have_dropped_false(old: Definition, control: str, past: _Past, keeps_facts: bool) -> bool:
    """Whether rows whose arm is `false` may have been dropped, without being counted as an unlisted arm's."""
    was_an_arm = "false" in old.get("arms", [control])
    if was_an_arm:
        return False
    if EXPERIMENT in old["input.arm"] and "input.experiment" not in old:
        return True  # they were taken to be outside the experiment, and left no trace
    # Exposures to it were rejected as naming no arm. A source sent them on to the ledgers all the same.
    return old["input.kind"] == "events" and past.rejected["no_arm"] > 0 and not keeps_facts


def _starts_agree(change: Redefinition, past: _Past, keeps_facts: bool) -> bool:
    """A start can move back only as far as the present, and forward only as far as the first row."""
    old_start, new_start = change.starts
    if old_start is not None and (new_start is None or new_start < old_start):
        # Rows before the old start left no trace, so only the wall clock can tell that there were none.
        return new_start is not None and new_start > clock.now()
    return keeps_facts or new_start is None or past.first is None or new_start <= past.first
