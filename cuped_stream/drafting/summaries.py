"""Rows that each sum up many units, from which no result can be had."""

from cuped_stream.drafting.roles import UNITS
from cuped_stream.drafting.sample import Field, Sample
from cuped_stream.errors import InputError

_ARM = r"(_(c|t|a|b|control|treatment|test))?"
_UNITS_COUNTED = (
    rf"((n|num|total|unique|cum|cumulative|running)_(of_)?)?(users|visitors|units|customers|participants|subjects){_ARM}"
    rf"|(user|visitor|unit)_count{_ARM}|sample_size{_ARM}"
)
_COUNTS = rf"(.*_)?(n|count|size|nobs){_ARM}"
_SPREADS = r"(.*_)?(variance|var|std|stddev|stdev|sd|sum_(of_)?sq(uares)?|m2)(_.*)?"


def refuse_summaries(sample: Sample) -> None:
    """A unit's row may have a count and a variance too, but then it has an id that no other row has."""
    if any(sample.named(*UNITS[:1])) or any(
        _is_unique(field, sample) for field in sample.named(r"(.*_)?id", *UNITS)
    ):
        return
    counts, spreads, units = (_numbers(sample, pattern) for pattern in (_COUNTS, _SPREADS, _UNITS_COUNTED))
    if telling := units[:1] or (counts[:1] + spreads[:1] if counts and spreads else []):
        names = " and ".join(repr(field.path) for field in telling)
        raise InputError(
            f"Each row seems to sum up many units, to judge by {names}. Give init one row for each unit, "
            "or the raw events. If each row is one unit, add a field unit_id."
        )


def _numbers(sample: Sample, pattern: str) -> list[Field]:
    return [field for field in sample.named(pattern) if field.numbers is not None]


def _is_unique(field: Field, sample: Sample) -> bool:
    return len(field.levels) == sample.size
