"""Exposures of units that were served a flag's value without being randomized.

They are often staff, or everyone outside a rollout, so counting them in an arm biases it.
"""

import re

from cuped_stream.common.text import words_of
from cuped_stream.common.toml_text import Value
from cuped_stream.drafting.roles import find_control
from cuped_stream.drafting.sample import Field, Sample

_NO_ARMS = r"disabled|off|none|null|undefined|unassigned|excluded|ineligible|not_(set|enrolled|in_experiment)"
_VALUES_BY_NAME = {
    # Statsig gives an experiment's arm as a rule's id, and these for all other rules.
    "rule_id": [
        *("default", "disabled", "override", "error", "prestart", "launchedGroup"),
        *("layerAssignment", "targetingGate", "inlineTargetingRules"),
    ],
    "is_qa_tester": ["true"],
}
# OpenFeature's reasons. Some providers call a split a targeting match, so that one may be randomized.
_NO_SPLITS = ("default", "disabled", "error", "static")


def leave_out_outsiders(rows: Sample, arm_path: str) -> tuple[dict[str, Value], Sample]:
    """The `where` that keeps one experiment's randomized exposures, and those exposures."""
    unwanted = {field.path: values for name, values in _VALUES_BY_NAME.items() for field in rows.named(name)}
    for reason in rows.named("feature_flag_(result|evaluation)_reason"):
        unwanted[reason.path] = _other_reasons(reason)
    if no_arms := _no_arms(rows, rows.first_of(arm_path)):
        unwanted[arm_path] = list(dict.fromkeys([*unwanted.get(arm_path, []), *no_arms]))
    where: dict[str, Value] = {path: {"not": values} for path, values in unwanted.items() if values}
    for path, values in unwanted.items():
        rows = rows.keep(label not in values for label in rows.first_of(path).labels)
    # LaunchDarkly marks the evaluations that an experiment's rollout decided.
    if marked := next((field for field in rows.named("in_experiment") if "true" in field.levels), None):
        where[marked.path] = True
        rows = rows.where(marked, ["true"])
    return where, rows


def _other_reasons(reason: Field) -> list[str]:
    levels = {level.lower() for level in reason.levels}
    # A provider that knows no better gives one reason for everything.
    if levels <= {"static"}:
        return []
    words = [*_NO_SPLITS, "targeting_match"] if "split" in levels else _NO_SPLITS
    return [word.upper() if all(level.isupper() for level in reason.levels) else word for word in words]


def _no_arms(rows: Sample, arm: Field) -> list[str]:
    """Beside "on" alone, "off" is the control. Unleash's "disabled" never is, and may come later."""
    levels = [level for level in sorted(arm.levels) if re.fullmatch(_NO_ARMS, words_of(level))]
    others = arm.levels.keys() - set(levels)
    if arm.name == "variant" and any(rows.named("enabled")):
        return ["disabled"]
    return levels if find_control(others) else []
