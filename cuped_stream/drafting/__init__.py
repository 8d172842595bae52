"""A first config, guessed from a sample of rows."""

from cuped_stream.drafting.draft import Hints, draft_config
from cuped_stream.drafting.sample import Sample

__all__ = ["Hints", "Sample", "draft_config"]
