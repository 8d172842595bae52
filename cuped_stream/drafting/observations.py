"""Metrics and covariates for data with one row for each unit."""

import re
from collections.abc import Iterable

import numpy as np

from cuped_stream import limits
from cuped_stream.common.arrays import Floats
from cuped_stream.common.paths import sources_of
from cuped_stream.common.text import words_of
from cuped_stream.common.toml_text import Lines, spelled
from cuped_stream.drafting.sample import Field, Sample
from cuped_stream.errors import InputError
from cuped_stream.reading.messages.connect import base64_advice
from cuped_stream.results.lint import sounds_lower_is_better

_METRICS_WRITTEN = 10
_BEFORE = re.compile(
    r"(?:pre_?(?:period|experiment|exp|test|treatment)|pre|prior|baseline)_(.+)|(.+?)_(?:pre|pre_?period|baseline)"
)
# Revenue before tax, or pre-orders, happen during the experiment.
_NOT_ABOUT_TIME = re.compile(
    r"(?:tax|vat|discount|fee|refund|order|sale|paid|pay|auth|sign|roll|load|checkout)(_.*)?"
)
_PERHAPS_BEFORE = re.compile(
    r"(^|_)(pre|prior|prev|previous|past|before|baseline|history|historical|recency|tenure|age)(_|$)"
)
_OUTCOME = re.compile(
    r"revenue|spen[dt]|conver|click|order|purchase|visit|session|retain|retention|sales|amount|gmv|sign_?up|view"
    r"|duration|minutes|outcome|metric|^value$|^y$|^(sum|total|num|n|count|avg)_|_(sum|total|count)$"
)
_GOAL = re.compile(r"revenue|spend|conver|order|purchase|sales|gmv|sign_?up|enrol|subscri")
_CALENDAR = re.compile(r"(.*_)?((year|quarter|month|week|day|hour|minute)(_of_\w+)?|week_?day|dow)")
_PERIOD = re.compile(r"(^|_)(per|first|last|next|same|\d+)_")
_NO_MEASURE = re.compile(
    r"(.*_)?(id|uuid|key|zip|code|version|index|phone|lat(itude)?|lon(gitude)?)|unnamed_\d+"
)
_RATIO = re.compile(r"(^|_)(rate|ratio|share|per|pct|percent|ctr|cvr|aov|arpu)(_|$)")
_IMBALANCE_Z = 3.5
_DOMINANT_SHARE = 0.5


def write_metrics(lines: Lines, sample: Sample, arm: Field, taken: list[Field | None]) -> None:
    numeric = [field for field in sample.fields.values() if field not in taken and is_measure(field)]
    earlier = list(filter(_is_perhaps_earlier, numeric))
    later = [field for field in numeric if field not in earlier] or numeric
    advice = note_base64(lines, (field for field in sample.fields.values() if _OUTCOME.search(field.name)))
    if not later:
        raise InputError(f"No field holds numbers to measure. {advice or 'Add an outcome to each row.'}")
    twins = {field: _twins(field, earlier, arm) for field in later}
    likely = [field for field in later if twins[field] or sounds_like_outcome(field)]
    # The first metric is the goal.
    metrics = sorted(likely or later, key=_rank)[:_METRICS_WRITTEN]
    for field in metrics:
        lines.table("metrics", _metric_name(field, metrics))
        lines.guess("value", field.path, "a number that may be an outcome")
        _write_covariates(lines, twins[field], [other.path for other in earlier if other is not field])
        assert field.numbers is not None
        if not _RATIO.search(field.name):
            propose_cap(lines, field.numbers)
        if np.isnan(field.numbers).any():
            lines.offer("default", 0, "some rows have no value; without a default they are left out")
        if sounds_lower_is_better(field.name):
            lines.guess("better", "lower", "from its name")
    if len(later) > 1 and (not likely or sounds_lower_is_better(metrics[0].name)):
        lines.doubt(f"No field sounds like a goal, and {metrics[0].path!r} is only the first. Set goals.")
    if others := [field.path for field in later if field not in metrics]:
        lines.comment(f"Other numbers, which may be metrics or covariates: {spelled(others[:30])}")


def _rank(field: Field) -> tuple[bool, bool]:
    return sounds_lower_is_better(field.name), not _GOAL.search(field.name)


def _metric_name(field: Field, metrics: list[Field]) -> str:
    """The field's path, or its last name where the path is unwieldy and no other metric has that name."""
    is_unwieldy = len(sources_of(field.path)) > 1
    is_unique = [metric.name for metric in metrics].count(field.name) == 1
    if is_unwieldy and is_unique and field.name:
        return field.name
    return field.path[: limits.NAME_CHARACTERS]


def propose_cap(lines: Lines, values: Floats) -> None:
    """Write a cap if the largest hundredth of the positive values holds most of their variance."""
    positive = np.sort(values[values > 0])
    top_count = len(positive) // 100
    if top_count == 0:
        return
    cap = positive[-top_count - 1]
    squares = (positive - positive.mean()) ** 2
    top_squares = squares[-top_count:].sum()
    if cap > np.median(positive) and top_squares > _DOMINANT_SHARE * squares.sum():
        share = top_squares / squares.sum()
        lines.guess("cap", "99%", f"in the sample, the top 1% of its units hold {share:.0%} of the variance")


def note_base64(lines: Lines, fields: Iterable[Field]) -> str:
    """Write why the first field with Kafka Connect's decimals is no metric, and return that comment."""
    for field in fields:
        levels = list(field.levels)[:100]
        decimals = [level for level in levels if base64_advice(level)]
        if len(decimals) > len(levels) / 2:
            comment = f"Field {field.path!r} holds {decimals[0]!r}.{base64_advice(decimals[0])}"
            lines.comment(comment)
            return comment
    return ""


def is_measure(field: Field) -> bool:
    if _NO_MEASURE.fullmatch(field.name) or field.numbers is None:
        return False
    return not field.is_time and not _is_place_in_calendar(field.name, field.numbers)


def sounds_like_outcome(field: Field) -> bool:
    is_named = _OUTCOME.search(field.name) or _GOAL.search(field.name) or sounds_lower_is_better(field.name)
    return bool(is_named) and is_measure(field)


def _is_place_in_calendar(name: str, values: Floats) -> bool:
    """As is purchase_hour, but not orders_first_week, nor a revenue_week with fractions."""
    is_named = _CALENDAR.fullmatch(name) and not _PERIOD.search(name)
    return bool(is_named) and not np.any(values[np.isfinite(values)] % 1)


def _is_perhaps_earlier(field: Field) -> bool:
    if re.search(r"(pre|before)_(tax|vat|discount|fee|refund)", field.name):
        return False
    return bool(_PERHAPS_BEFORE.search(words_of(field.path)) or _BEFORE.fullmatch(field.name))


def _write_covariates(lines: Lines, twins: list[Field], perhaps: list[str]) -> None:
    rule = "a value from after the unit's assignment would bias the effect"
    if twins:
        lines.guess("covariates", [twin.path for twin in twins[:_METRICS_WRITTEN]], f"from its name; {rule}")
    else:
        lines.offer("covariates", perhaps[:_METRICS_WRITTEN], f"covariates narrow the intervals, but {rule}")


def _twins(outcome: Field, earlier: list[Field], arm: Field) -> list[Field]:
    """The fields with the outcome's value from before the experiment, by both their names and their data."""
    if _NOT_ABOUT_TIME.fullmatch(outcome.name):
        return []
    twins = []
    for field in earlier:
        match = _BEFORE.fullmatch(field.name)
        if match and outcome.name in match.groups() and _is_balanced(field, arm):
            twins.append(field)
    return twins


def _is_balanced(field: Field, arm: Field) -> bool:
    """Whether no arm's mean stands out, as none can in a value from before the assignment."""
    values = field.numbers
    assert values is not None
    present = ~np.isnan(values)
    if len(np.unique(values[present])) < 2:
        return False
    scores = (values - values[present].mean()) / values[present].std()
    for level in arm.levels:
        rows = arm.rows_with(level) & present
        # The standard deviation of a sum of that many scores, drawn without replacement.
        spread = np.sqrt(rows.sum() * (1 - rows.sum() / present.sum()))
        if spread and abs(scores[rows].sum()) > _IMBALANCE_Z * spread:
            return False
    return True
