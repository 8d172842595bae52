"""A first config, guessed from samples of rows."""

from cuped_stream.drafting.draft import Hints, draft_config
from cuped_stream.drafting.feeds import Part
from cuped_stream.drafting.sample import Sample

__all__ = ["Hints", "Part", "Sample", "draft_config"]
