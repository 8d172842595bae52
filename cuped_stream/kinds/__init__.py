"""The kinds of metric. Each is a package whose `kind.py` implements `protocol.MetricKind`."""

from cuped_stream.config.metric import Metric
from cuped_stream.kinds.capped_means.kind import CappedMeans
from cuped_stream.kinds.means.kind import Means
from cuped_stream.kinds.protocol import MetricKind
from cuped_stream.kinds.quantiles.kind import Quantiles

MEANS: MetricKind = Means()
CAPPED_MEANS: MetricKind = CappedMeans()
QUANTILES: MetricKind = Quantiles()


def kind_of(metric: Metric) -> MetricKind:
    if metric.quantile:
        return QUANTILES
    if metric.has_percentile_cap:
        return CAPPED_MEANS
    return MEANS
