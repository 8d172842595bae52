"""Messages from a consumer, as columns."""

from cuped_stream.service.fetching.fetched import Fetched
from cuped_stream.service.fetching.fetcher import Fetcher

__all__ = ["Fetched", "Fetcher"]
