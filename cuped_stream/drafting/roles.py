"""Which fields hold the arm, the experiment, the unit and the time, and which arm is the control."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable

from cuped_stream import limits
from cuped_stream.common.paths import choices_of
from cuped_stream.common.text import printable, suggestion, words_of
from cuped_stream.drafting.sample import Field, Sample
from cuped_stream.errors import ConfigError

_ARMS = (
    r"(.*_)?(arm|variant|variation)(_(name|key))?|exp_variant_string",
    r"(.*_)?(arm|variant|variation)_id|feature_flag_response|feature_experiment",
    r"(experiment|exp|test|ab|treatment)_(group|cell|bucket)|(is_)?(treatment|treated)",
    r"group|bucket|condition|cell|assignment",
)
# The other names of arms are also those of a shirt's colour, an age group or a used book's state.
_ONLY_ARMS = r"(.*_)?arm(_.*)?|(experiment|exp|test|ab|feature|flag)_.*|.*treat.*"
_PERHAPS_ARMS = r"version|test|split|experience|layout|design|recipe|branch|experiment"
_OF_A_PRODUCT = re.compile(r"(^|_)(products?|items?|sku|cart)(_|$)")
_LOOKS = (
    r"(.*_)?(red|blue|green|black|white|yellow|gr[ae]y|pink|purple|orange|brown|navy)(_.*)?"
    r"|x*[sl]|m|small|medium|large"
)
SEGMENTS = r"country(_code)?|region|platform|device(_type)?|os|browser|channel|plan|tier"
# A difference between these would be taken for an effect.
_TRAITS = (
    r"(.*_)?(gender|sex|city|state|language|locale|currency|status|source|medium|category|type|version"
    r"|colou?r|size|op|operation|event|action|kind|day|weekday|month)"
)
_CLEAR_CONTROLS = (
    r"(.*_)?(control|ctrl|ctl)(_.*)?",
    r"baseline|holdout|original|default|placebo|untreated|old(_.*)?|no(_.*)?",
)
_CONTROLS = (*_CLEAR_CONTROLS, r"((variant|variation|group|arm|v)_?)?(a|0)|off|false")
UNITS = (
    r"(user|customer|unit|visitor|member|account|subject|distinct)_?(id|key)|feature_flag_context_id",
    r"(anonymous|device|client|domain_user|cookie|buyer|session)_?id|user|customer|unit|visitor|uid",
)
_EXPERIMENTS = (
    r"(ab_)?(experiment|exp)(_(key|id))?|feature_flag|(experiment_|feature_)?flag_key",
    r"(experiment|test)_(name|id)|ab_test",
    r"(feature|flag|feature_flag|toggle|gate)_(name|key|id)",
)
_PERHAPS_EXPERIMENTS = r"feature|flag|toggle|gate"
CHANGED_AT = r"(.*_)?(updated?|modified|changed|edited)(_.*)?"
_TIMES = (r".*(enrol|expos|assign).*", r"timestamp|time|ts|event_time.*|date", r".*(creat|placed|occurr).*")
# These say when something else happened than the event that a row stands for.
_OTHER_TIMES = rf"{CHANGED_AT}|.*(birth|cancel|delet|ship|deliver|expir).*"
_YES_OR_NO = {"true", "false", "yes", "no", "y", "n", "t", "f", "on", "off"}
_FEW_LEVELS = 10
_LEAST_SEEN_TWICE = 3
_MOST_IN_TWO_ARMS = 0.2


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
    """The likeliest of the fields that are named like an arm and do not describe a product."""
    fields = [
        field
        for field in sample.named(*_ARMS)
        if len(field.levels) <= 10 * limits.ARMS and not _is_of_a_product(field, sample)
    ]
    return min(fields, key=lambda field: (not _has_clear_control(field), _are_looks(field)), default=None)


def is_surely_arm(arm: Field, sample: Sample) -> bool:
    """Whether anything says so, beyond a name that other things have too."""
    return bool(
        re.fullmatch(_ONLY_ARMS, arm.name) or find_control(arm.levels) or find_experiment(sample, arm)
    )


def find_arm(sample: Sample) -> Field:
    """The field that is named like an arm, or else the only one with a few texts that may be arms."""
    named = named_arm(sample)
    if named and is_surely_arm(named, sample):
        return named
    few = [field for field in sample.fields.values() if 2 <= len(field.levels) <= _FEW_LEVELS]
    texts = [field for field in few if field.numbers is None and not field.is_time]
    texts = [field for field in texts if not _is_of_a_product(field, sample)]
    with_control, with_baseline = (
        [field for field in texts if _matching(pattern, field.levels)] for pattern in _CLEAR_CONTROLS
    )
    for found in (
        with_control,
        [named] if named else [],
        with_baseline,
        [field for field in texts if re.fullmatch(_PERHAPS_ARMS, field.name)],
        [field for field in texts if not re.fullmatch(f"{SEGMENTS}|{_TRAITS}", field.name)],
    ):
        if len(found) == 1:
            return found[0]
    candidates = ", ".join(repr(field.path) for field in few[:_FEW_LEVELS])
    advice = f" These have few values: {printable(candidates)}." if few else ""
    raise ConfigError(f"No field looks like the arm. Name it with --arm.{advice}")


def units_switch(unit: Field, arm: Field, experiment: Field | None) -> bool:
    """Whether units that are seen twice in one experiment are often in two arms, as no real ones are."""
    arms_of: dict[tuple[str, str | None], Counter[str]] = defaultdict(Counter)
    names = experiment.labels if experiment else [None] * len(unit.labels)
    for unit_id, name, level in zip(unit.labels, names, arm.labels, strict=True):
        if unit_id and level:
            arms_of[unit_id, name][level] += 1
    switches = [len(arms) > 1 for arms in arms_of.values() if arms.total() > 1]
    return len(switches) >= _LEAST_SEEN_TWICE and sum(switches) > _MOST_IN_TWO_ARMS * len(switches)


def find_control(arms: Iterable[str]) -> str | None:
    for pattern in _CONTROLS:
        if control := _matching(pattern, sorted(arms)):
            return control
    return None


def find_unit(sample: Sample) -> Field | None:
    return next(sample.named(*UNITS, "id"), None)


def find_experiment(sample: Sample, arm: Field) -> Field | None:
    """Of the fields that are named like one, the first that is beside the arm the most often."""

    def rows_with_both(field: Field) -> int:
        return sum(bool(name and level) for name, level in zip(field.labels, arm.labels, strict=True))

    # A table of units may have a yes-or-no column called "flag".
    texts = (
        field
        for field in sample.named(_PERHAPS_EXPERIMENTS)
        if field.numbers is None and not {level.lower() for level in field.levels} <= _YES_OR_NO
    )
    fields = [field for field in (*sample.named(*_EXPERIMENTS), *texts) if field.path != arm.path]
    return max(filter(rows_with_both, fields), key=rows_with_both, default=None)


def find_time(sample: Sample) -> Field | None:
    times = [field for field in sample.named(*_TIMES, ".*") if field.is_time]
    return min(times, key=is_other_time, default=None)


def is_other_time(time: Field) -> bool:
    return bool(re.fullmatch(_OTHER_TIMES, time.name))


def _has_clear_control(field: Field) -> bool:
    return any(_matching(pattern, field.levels) for pattern in _CLEAR_CONTROLS)


def _are_looks(field: Field) -> bool:
    return sum(bool(re.fullmatch(_LOOKS, words_of(level))) for level in field.levels) > len(field.levels) / 2


def _is_of_a_product(field: Field, sample: Sample) -> bool:
    """Whether it is in or beside a product's fields, with no control or experiment to speak for it."""
    if re.fullmatch(_ONLY_ARMS, field.name) or _matching(_CLEAR_CONTROLS[0], field.levels):
        return False
    if _OF_A_PRODUCT.search(words_of(field.path)):
        return True
    is_beside = any(sample.named(r"sku|(product|item)(_(id|name))?"))
    is_unexplained = not (
        find_experiment(sample, field) or (field.numbers is None and find_control(field.levels))
    )
    return is_beside and is_unexplained


def _matching(pattern: str, levels: Iterable[str]) -> str | None:
    return next((level for level in levels if re.fullmatch(pattern, words_of(level))), None)
