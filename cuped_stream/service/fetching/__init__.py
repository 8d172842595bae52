"""Messages from a consumer, as columns."""

from cuped_stream.service.fetching.fetched import NO_EPOCH, Fetched
from cuped_stream.service.fetching.fetcher import Fetcher

__all__ = ["NO_EPOCH", "Fetched", "Fetcher"]
