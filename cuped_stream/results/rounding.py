"""Numbers for people, with no more digits than their errors support."""

import math

from cuped_stream.records import Bounds

_MOST_DECIMALS = 6
_SPANS = (("year", 365 * 86_400), ("month", 30 * 86_400), ("day", 86_400), ("hour", 3600), ("minute", 60))


def percent(fraction: float, error: float | None = None) -> str:
    """With its sign. What is not zero never reads as zero, since its side of zero may decide."""
    value = 100 * fraction
    decimals = 1 if not error else min(max(1, -math.floor(math.log10(100 * error))), _MOST_DECIMALS)
    while value and not round(value, decimals) and decimals < _MOST_DECIMALS:
        decimals += 1
    return f"{value:+,.{decimals}f}%" if value else "0.0%"


def percent_range(bounds: Bounds) -> str:
    error = (bounds[1] - bounds[0]) / 4
    return f"{percent(bounds[0], error)} to {percent(bounds[1], error)}"


def with_error(value: float, error: float) -> str:
    """Such as "-0.0059 (0.0033)": two digits of the error, and the value to the same place."""
    if not error:
        return f"{value:+.6g}"
    decimals = 1 - math.floor(math.log10(error))
    if not -9 <= decimals <= 9:
        return f"{value:+.3g} ({error:.2g})"
    shown = max(decimals, 0)
    return f"{round(value, decimals):+z,.{shown}f} ({round(error, decimals):,.{shown}f})"


def duration(seconds: float) -> str:
    """Such as "3 days": at least two of the largest unit that fits."""
    fitting = ((name, size) for name, size in _SPANS if seconds >= 2 * size)
    name, size = next(fitting, ("second", 1))
    return f"{max(round(seconds / size), 2):,} {name}s"
