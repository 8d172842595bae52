"""The snapshots that were handed to the service, as a part of its results."""

from collections.abc import Iterator

from cuped_stream.errors import FormatError
from cuped_stream.plan import Plan
from cuped_stream.service.coordination.shared_state import SharedState
from cuped_stream.state.definitions import accumulator_ids, sources_of
from cuped_stream.state.tally import Tally


def add_snapshots(total: Tally, plan: Plan, shared_state: SharedState) -> None:
    for name in sorted(shared_state.revisions):
        snapshot = shared_state.snapshot(name)
        if not isinstance(snapshot, FormatError):
            total.add(snapshot.under(plan).tally, plan.experiment_of_accumulator)


def gaps_of_snapshots(plan: Plan, shared_state: SharedState) -> Iterator[tuple[str, str]]:
    """Each accumulator to which some snapshot cannot add its rows, with a sentence on why."""
    advice, sources = "Publish it anew, or withdraw it.", sources_of(plan)
    for name in shared_state.revisions:
        snapshot = shared_state.snapshot(name)
        if not isinstance(snapshot, FormatError):
            snapshot = snapshot.under(plan)
        for experiment in plan.experiments:
            if isinstance(snapshot, FormatError):
                lacking, cause = experiment.accumulator_ids, str(snapshot)
            elif definition := snapshot.definitions.get(experiment.name):
                folded = accumulator_ids(definition) if definition.sources == sources else set()
                lacking = experiment.accumulator_ids - folded
                cause = "was folded under another definition"
            else:
                continue
            for accumulator in lacking:
                yield accumulator, f"The published shard {name!r} {cause}. {advice}"
