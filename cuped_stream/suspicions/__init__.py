"""Signs, in a sample of raw messages, that a config does not fit its input. Each check is a module."""

from collections.abc import Iterable
from itertools import combinations

from cuped_stream.plan import Plan
from cuped_stream.state.coverage import Suspicion
from cuped_stream.suspicions import (
    coarser_ids,
    currencies,
    logins,
    moved_records,
    renamed_records,
    repeated_orders,
    rewritten_rows,
    unread_changes,
    unused_sources,
)
from cuped_stream.suspicions.dialects import may_be_of_a_change
from cuped_stream.suspicions.naming import is_named
from cuped_stream.suspicions.rows import Excerpt, Rows

__all__ = ["Excerpt", "Suspicion", "by_experiment", "columns_to_look_at", "suspicions_of"]

_CHECKS = (
    unused_sources,
    unread_changes,
    rewritten_rows,
    moved_records,
    renamed_records,
    repeated_orders,
    currencies,
    logins,
    coarser_ids,
)
_VERSIONS_SEEN_TWICE = set(combinations(("unread_changes", "rewritten_rows", "repeated_orders"), 2))


def suspicions_of(plan: Plan, excerpts: Iterable[Excerpt], *, shows_ids: bool = True) -> list[Suspicion]:
    """What the excerpts show to be wrong with the plan's config. The list is empty if they show nothing.

        excerpt = Excerpt(messages, source=config._source_of_file(path), file=path)
        for suspicion in suspicions_of(Plan(config), [excerpt]):
            print(suspicion.message, suspicion.fix, sep="\\n")

    Give one excerpt for each file or topic, and all in one call, since exposures and outcomes may lie apart.
    Only metrics that an experiment uses are checked, so resolve `[discover]` first.

    Every message is looked at, so give some tens of thousands at most. Repeats and versions show only if both
    messages are there, which a sample of single rows seldom manages. `sieve.Sieve` picks whole units from an
    input of any size, and consecutive messages do well too.

    Without `shows_ids`, an example says where its message is, and holds no id of a person or an order.
    """
    sample = [Rows(plan, excerpt, shows_ids=shows_ids) for excerpt in excerpts if excerpt.messages]
    found = [suspicion for check in _CHECKS for suspicion in check.suspicions(plan, sample)]
    return [suspicion for suspicion in found if not any(_explains(other, suspicion) for other in found)]


def _explains(cause: Suspicion, symptom: Suspicion) -> bool:
    """Whether the two are one fault. Versions look like repeats, and a device is coarser than its logins."""
    if (cause.check, symptom.check) == ("logins", "coarser_ids"):
        return cause.field == symptom.field
    are_versions = (cause.check, symptom.check) in _VERSIONS_SEEN_TWICE and not cause.is_warning
    return are_versions and cause.topic == symptom.topic and set(cause.metrics) >= set(symptom.metrics)


def by_experiment(plan: Plan, suspicions: list[Suspicion]) -> dict[str, list[Suspicion]]:
    return {
        experiment.name: [
            suspicion
            for suspicion in suspicions
            if suspicion.experiment in (None, experiment.name)
            and experiment.metrics.keys() & suspicion.metrics
        ]
        for experiment in plan.experiments
    }


def columns_to_look_at(plan: Plan, names: list[str]) -> list[str]:
    """Those of a table's further columns that the checks may need."""
    of_records = f"{repeated_orders.ORDER_IDS}|{rewritten_rows.TIMES_OF_EDITS}"
    may_repeat = plan.is_events and any(is_named(name, of_records) for name in names)
    if may_repeat or any(map(may_be_of_a_change, names)):
        return names
    of_interest = f"{currencies.CURRENCIES}|{currencies.CONVERTED}|{currencies.ORIGINAL}"
    if plan.is_events:
        of_interest += f"|{logins.DEVICE_IDS}|{logins.PERSON_IDS}|^type$"
    return [name for name in names if is_named(name, of_interest) or coarser_ids.may_be_a_group(plan, name)]
