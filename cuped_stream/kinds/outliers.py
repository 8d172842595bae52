"""Whether the largest of a metric's values stand far out from the rest."""

from cuped_stream.stats.extremes import KEPT

_MOST_OUTLIERS = KEPT // 2
# A heavy tail often has its largest value hold half the variance, but seldom this far from the next.
_LEAST_GAP = 8


def outlier_floor(largest: list[float]) -> float | None:
    """Of the largest values in falling order, the least that stands far out from the rest."""
    # Among a handful of buyers, any one may stand out.
    if len(largest) < KEPT or not largest[-1]:
        return None
    for rank in reversed(range(_MOST_OUTLIERS)):
        if largest[rank] > _LEAST_GAP * largest[rank + 1]:
            return largest[rank]
    return None
