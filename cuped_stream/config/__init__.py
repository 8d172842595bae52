"""The configuration: its sections, the rules between them, and reading it from TOML."""

from cuped_stream.config.root import Config

__all__ = ["Config"]
