"""A delete does not say whose record it ends. These are rare, so they are counted, and not sampled."""

import re
from collections.abc import Iterator

from cuped_stream.common.paths import choices_of
from cuped_stream.common.text import label_of
from cuped_stream.folding.changes import BARE_DELETE
from cuped_stream.plan import ExperimentPlan, Plan
from cuped_stream.plan.needed_fields import may_carry
from cuped_stream.state.coverage import Suspicion
from cuped_stream.state.tally import Count, Tally
from cuped_stream.suspicions.fixes import Fix, either
from cuped_stream.suspicions.moved_records import WHOLE_OLD_ROWS
from cuped_stream.suspicions.uses import readers_of, titled


def bare_deletes(plan: Plan, experiment: ExperimentPlan, tally: Tally) -> Iterator[Suspicion]:
    if not tally.counted(experiment.counts_id, Count.REJECTED)[BARE_DELETE]:
        return
    plan = plan.only([experiment])
    sources = {name: source for name, source in plan.config.sources.items() if source.changes}
    events = {
        label
        for label in map(str, map(label_of, plan.events))
        if any(may_carry(source, frozenset([label])) for source in sources.values())
    }
    # The count does not say which table the delete was of.
    metrics = readers_of(plan, events) or tuple(experiment.metrics)
    message = (
        f"Deleted records still count in {titled(metrics)}, because their deletes do not say whose they "
        f"were. Those messages are rejected as {BARE_DELETE}. A delete needs its old row, which PostgreSQL "
        "sends under REPLICA IDENTITY FULL, and its source's `unit` must list the old row's field."
    )
    fix = Fix()
    fix.comment(*WHOLE_OLD_ROWS)
    for name, source in sources.items():
        assert source.changes
        if not source.changes.deleted:
            fix.comment(
                f'Source {name!r} must know a delete: add to its changes, say, deleted = {{ op = "d" }}.'
            )
        unit = str(plan.for_source(name).input.unit)
        old_paths = [re.sub(r"\bafter\.", "before.", path) for path in choices_of(unit)]
        if (both := either([unit, *old_paths])) != unit:
            fix.put(("sources", name), unit=both)
    yield Suspicion("bare_deletes", metrics, "", message, str(fix))
