"""Which fields hold the arm, the experiment, the unit and the time, and which arm is the control."""

import re
from collections.abc import Iterable

from cuped_stream import limits
from cuped_stream.common.paths import choices_of
from cuped_stream.common.text import printable, suggestion
from cuped_stream.drafting.sample import Field, Sample, words_of
from cuped_stream.errors import ConfigError

_ARMS = (
    r"(.*_)?(arm|variant|variation)(_(name|key))?",
    r"(.*_)?(arm|variant|variation)_id|feature_flag_response|feature_experiment",
    r"(experiment|exp|test|ab|treatment)_(group|cell|bucket)|(is_)?(treatment|treated)",
    r"group|bucket|condition|cell|assignment",
)
_PERHAPS_ARMS = r"version|test|split|experience|layout|design|recipe|branch"
SEGMENTS = r"country(_code)?|region|platform|device(_type)?|os|browser|channel|plan|tier"
# A difference between these would be taken for an effect.
_TRAITS = r"(.*_)?(gender|sex|city|state|language|locale|currency|status|source|medium|category|type|version)"
_CLEAR_CONTROLS = (
    r"(.*_)?(control|ctrl|ctl)(_.*)?",
    r"baseline|holdout|original|default|placebo|untreated|old(_.*)?|no(_.*)?",
)
_CONTROLS = (*_CLEAR_CONTROLS, r"((variant|variation|group|arm|v)_?)?(a|0)|off|false")
_UNITS = (
    r"(user|customer|unit|visitor|member|account|subject|distinct)_?(id|key)",
    r"(anonymous|device|client|domain_user|cookie)_?id|user|customer|unit|visitor|uid",
    r"id",
)
_EXPERIMENTS = (
    r"(ab_)?(experiment|exp)(_(key|id))?|feature_flag|(experiment_)?flag_key",
    r"(experiment|test)_(name|id)|ab_test",
)
_TIMES = (r".*(enrol|expos|assign).*", r"timestamp|time|ts|event_time.*|date")
_FEW_LEVELS = 10


def given_arm(sample: Sample, path: str) -> Field:
    arm = field_at(sample, path)
    if arm is None:
        raise ConfigError(f"--arm: the sample has no field {path!r}.{suggestion(path, sample.fields)}")
    return arm


def field_at(sample: Sample, path: str) -> Field | None:
    """The field with that path, or else the first whose list of paths has it."""
    among = (field for field in sample.fields.values() if path in choices_of(field.path))
    return sample.fields.get(path) or next(among, None)


def named_arm(sample: Sample) -> Field | None:
    return next((field for field in sample.named(*_ARMS) if len(field.levels) <= 10 * limits.ARMS), None)


def find_arm(sample: Sample) -> Field:
    """The field that is named like an arm, or else the only one with a few texts that may be arms."""
    if arm := named_arm(sample):
        return arm
    few = [field for field in sample.fields.values() if 2 <= len(field.levels) <= _FEW_LEVELS]
    texts = [field for field in few if field.numbers is None and not field.is_time]
    for found in (
        *([field for field in texts if _matching(pattern, field.levels)] for pattern in _CLEAR_CONTROLS),
        [field for field in texts if re.fullmatch(_PERHAPS_ARMS, field.name)],
        [field for field in texts if not re.fullmatch(f"{SEGMENTS}|{_TRAITS}", field.name)],
    ):
        if len(found) == 1:
            return found[0]
    candidates = ", ".join(repr(field.path) for field in few[:_FEW_LEVELS])
    advice = f" These have few values: {printable(candidates)}." if few else ""
    raise ConfigError(f"No field looks like the arm. Name it with --arm.{advice}")


def find_control(arms: Iterable[str]) -> str | None:
    for pattern in _CONTROLS:
        if control := _matching(pattern, sorted(arms)):
            return control
    return None


def find_unit(sample: Sample) -> Field | None:
    return next(sample.named(*_UNITS), None)


def find_experiment(sample: Sample, arm: Field) -> Field | None:
    return next((field for field in sample.named(*_EXPERIMENTS) if field is not arm), None)


def find_time(sample: Sample) -> Field | None:
    return next((field for field in sample.named(*_TIMES, ".*") if field.is_time), None)


def _matching(pattern: str, levels: Iterable[str]) -> str | None:
    return next((level for level in levels if re.fullmatch(pattern, words_of(level))), None)
