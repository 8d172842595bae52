"""Messages from a consumer, as columns."""

from cuped_stream.service.fetching.fetcher import Fetched, Fetcher

__all__ = ["Fetched", "Fetcher"]
