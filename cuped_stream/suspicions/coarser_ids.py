"""Arms go by a coarser id than the unit, such as an account, so the intervals are too narrow."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from itertools import islice, pairwise

from msgspec.structs import replace

from cuped_stream.common.paths import choices_of
from cuped_stream.common.text import words_of
from cuped_stream.config.aggregate import Aggregate
from cuped_stream.config.metric import Metric
from cuped_stream.plan import ExperimentPlan, Plan
from cuped_stream.state.coverage import Suspicion
from cuped_stream.suspicions.fixes import Fix, as_table, either
from cuped_stream.suspicions.naming import has_words, is_named
from cuped_stream.suspicions.rows import Rows
from cuped_stream.suspicions.uses import titled

_ORGANIZATIONS = "account|org|organi[sz]ation|company|team|workspace|tenant|household|school|group|groups"
_GROUPS = (
    f"{_ORGANIZATIONS}|family|customer|client|merchant|seller|class|classroom|teacher|clinic|hospital|store"
    "|shop|branch|site|city|market|region|country|cluster|project|user|member|person|visitor"
)
_IDS = r"\w*id$|key$"
# What an arm shows or a flag's tool adds has one arm too, and so does a bucket of the hash.
_OF_THE_ARM = (
    r"(?:variant|variation|arm|treatment|experiment|exp|test|flag|feature|bucket|hash|slot|layer|rule"
    r"|config|allocation|version|build|release|model|creative|campaign|banner|offer|coupon|template|layout"
    r"|page|screen|product|item|sku|content|price|plan|server|host|pod|instance|message|event|insert|request"
    r"|trace|batch)s?(?:id)?"
)
_FIELDS_TRIED = 12
_FEWEST_GROUPS = 10
_FEWEST_OF_AN_ARM = 3
# With fewer groups, an id of no known kind is as likely to be of something that an arm shows.
_FEWEST_OF_UNKNOWN_KIND = 50
_MOST_MIXED = 0.05
_CHANCE = 1e-9

_Members = dict[object, tuple[str, Rows, int]]
"""The arm and a row of each of a group's units."""


def suspicions(plan: Plan, sample: Sequence[Rows]) -> Iterator[Suspicion]:
    paths = dict.fromkeys(
        path for rows in sample for path in rows.paths_of_assignments if may_be_a_group(plan, path)
    )
    # A table of users, or the outcomes, may be all that name the account.
    paths |= dict.fromkeys(
        path
        for rows in sample
        for path in (rows.named(_ORGANIZATIONS) if plan.is_events else ())
        if may_be_a_group(rows.plan, path)
    )
    if not paths:
        return
    likeliest = sorted(paths, key=lambda path: not is_named(path, _GROUPS))[:_FIELDS_TRIED]
    for experiment in plan.experiments:
        groups_by_path = {path: _groups(experiment, path, sample) for path in likeliest}
        if pure := [path for path, groups in groups_by_path.items() if _has_one_arm_each(groups)]:
            # A user's sessions have one arm too, when the arms go by account.
            path = min(pure, key=lambda path: len(groups_by_path[path]))
            if not _may_be_sorted_apart(experiment, groups_by_path[path], sample):
                yield _suspicion(plan, experiment, path, groups_by_path[path])


def may_be_a_group(plan: Plan, path: str) -> bool:
    fields = plan.input
    if any(path == field for field in (fields.unit, fields.arm, fields.experiment, fields.event_id)):
        return False
    is_candidate = is_named(path, _IDS) or is_named(path, f"(?:{_GROUPS})(?:_name|_code|_number|_slug)?$")
    is_candidate = is_candidate or has_words(words_of(path), "groups")
    return is_candidate and not is_named(path, _OF_THE_ARM)


def _groups(experiment: ExperimentPlan, path: str, sample: Sequence[Rows]) -> dict[str, _Members]:
    groups: dict[str, _Members] = defaultdict(dict)
    for rows in sample:
        if path in rows.paths_of_assignments and (assignments := rows.assignments.get(experiment.name)):
            if path in choices_of(rows.input.arm):
                continue
            names, units = rows.ids(path), rows.units
            for row, arm in assignments:
                # Each final row is a unit, whether it has an id or not.
                unit = units[row] or (None if rows.plan.is_events else (rows, row))
                is_arm = arm in (experiment.listed_arms or (arm,))
                if unit and is_arm and (name := names[row]):
                    groups[name].setdefault(unit, (arm, rows, row))
    if not any(path in rows.paths_of_assignments for rows in sample):
        _add_members_from_elsewhere(groups, experiment, path, sample)
    return groups


def _add_members_from_elsewhere(
    groups: dict[str, _Members], experiment: ExperimentPlan, path: str, sample: Sequence[Rows]
) -> None:
    arm_of = {
        rows.units[row]: arm
        for rows in sample
        for row, arm in rows.assignments.get(experiment.name, ())
        if arm in (experiment.listed_arms or (arm,))
    }
    for rows in (rows for rows in sample if path in rows.paths):
        for row, (unit, name) in enumerate(zip(rows.units, rows.ids(path), strict=True)):
            if unit and name and unit in arm_of:
                groups[name].setdefault(unit, (arm_of[unit], rows, row))


def _has_one_arm_each(groups: dict[str, _Members]) -> bool:
    """Whether nearly every group of several units has one arm, and chance cannot explain it."""
    shared = [[arm for arm, _, _ in members.values()] for members in groups.values() if len(members) > 1]
    pure = [arms for arms in shared if len(set(arms)) == 1]
    if len(pure) < max(_FEWEST_GROUPS, (1 - _MOST_MIXED) * len(shared)):
        return False
    groups_by_arm = Counter(arms[0] for arms in pure)
    if sum(count >= _FEWEST_OF_AN_ARM for count in groups_by_arm.values()) < 2:
        return False
    units_by_arm = Counter(arm for arms in shared for arm in arms)
    shares = [count / units_by_arm.total() for count in units_by_arm.values()]
    log_chance = sum(math.log(max(sum(share ** len(arms) for share in shares), 1e-300)) for arms in pure)
    # Any of the groups could have been the mixed ones.
    return log_chance + math.log(math.comb(len(shared), len(pure))) < math.log(_CHANCE)


def _may_be_sorted_apart(
    experiment: ExperimentPlan, groups: dict[str, _Members], sample: Sequence[Rows]
) -> bool:
    """Whether the input is sorted by arm, so that an uneven sample may have other groups of each arm."""
    holders = [rows for rows in sample if rows.assignments.get(experiment.name)]
    if all(rows.excerpt.is_even for rows in holders):
        return False
    switches = sum(
        one.arm != other.arm for rows in holders for one, other in pairwise(rows.assignments[experiment.name])
    )
    groups_by_arm = Counter(arm for members in groups.values() for arm, _, _ in islice(members.values(), 1))
    _, (_, second_most) = groups_by_arm.most_common(2)
    return switches < second_most / 4


def _suspicion(plan: Plan, experiment: ExperimentPlan, path: str, groups: dict[str, _Members]) -> Suspicion:
    shared = [members for members in groups.values() if len(members) > 1]
    largest = max((group for group in shared if len({arm for arm, _, _ in group.values()}) == 1), key=len)
    arm, rows, row = next(iter(largest.values()))
    metrics = tuple(experiment.metrics)
    message = (
        f"The arms seem to go by {path!r}, and not by unit: in {len(shared):,} groups of several units, the "
        f"arm hardly ever varies. All {len(largest):,} sampled units of {rows.cite(row, path)} are in "
        f"{arm!r}. Such units are not independent, so the intervals of {titled(metrics)} are too narrow."
    )
    fix = _by_events(plan, experiment, path) if plan.is_events else _by_final_rows(plan, metrics, path)
    if plan.is_events and path not in rows.paths_of_assignments:
        fix = Fix()
        fix.comment(f"Send {path} with each exposure. Then make it the unit, and its users the denominator.")
    elif len(groups) < 4 * experiment.settings.min_units:
        fix.comment(f"min_units, which is {experiment.settings.min_units}, will count each arm's groups.")
    is_warning = not is_named(path, _GROUPS) and len(groups) < _FEWEST_OF_UNKNOWN_KIND
    if is_warning:
        # A warning that changed with each sample would be published again each time.
        message = (
            f"The arm hardly ever varies within {path!r}. If the arms go by it, and not by unit, the "
            f"intervals of {titled(metrics)} are too narrow."
        )
    suspicion = rows.suspicion("coarser_ids", metrics, path, message, fix)
    return replace(suspicion, experiment=experiment.name, is_warning=is_warning)


def _by_events(plan: Plan, experiment: ExperimentPlan, path: str) -> Fix:
    """The group is the unit, and each mean is over its exposed members. The alias finds their events."""
    fix, fields = Fix(), plan.config.input
    # An event that has only the old alias must still find its group.
    member = either([fields.alias, fields.unit])
    fix.put(("input",), unit=path, alias=member)
    for name, source in plan.config.sources.items():
        if source.unit or source.alias:
            its_fields = source.over(fields)
            fix.put(("sources", name), unit=path, alias=either([its_fields.alias, its_fields.unit]))
    if fields.alias:
        fix.comment(f"An event with no {path} then goes by the first id in alias. Watch unlinked_events.")
    members: dict[str, object] = {"event": fields.exposure, "aggregate": "distinct", "field": fields.unit}
    if fields.experiment:
        members["where"] = {fields.experiment: experiment.name}
    for name in experiment.metrics:
        metric = plan.config.metrics[name]
        value = metric.value
        if metric.denominator or not metric.can_be_a_ratio:
            continue
        if isinstance(value, Aggregate) and value.aggregate == "any":
            fix.put(("metrics", name), value=as_table(value) | {"aggregate": "distinct", "field": member})
        elif not (isinstance(value, Aggregate) and value.aggregate in ("sum", "count")):
            fix.comment(f"Metric {name!r} will be of a whole group, since it does not add up over members.")
            continue
        fix.put(("metrics", name), denominator=members)
        _mind_the_cap(name, metric, fix)
    return fix


def _by_final_rows(plan: Plan, metrics: tuple[str, ...], path: str) -> Fix:
    fix = Fix()
    fix.comment(
        f"First make one row for each {path}: add up each metric's columns and covariates,",
        "and count the rows into a column named members.",
    )
    fix.put(("input",), unit=path)
    for name in metrics:
        metric = plan.config.metrics[name]
        if not metric.can_be_a_ratio:
            fix.comment(f"Metric {name!r} is a quantile, which needs raw events for this.")
        elif metric.denominator is None:
            fix.put(("metrics", name), denominator="members")
            _mind_the_cap(name, metric, fix)
    return fix


def _mind_the_cap(name: str, metric: Metric, fix: Fix) -> None:
    if metric.cap is not None:
        fix.comment(f"Remove the cap of metric {name!r}, which would now cut a whole group's total.")
