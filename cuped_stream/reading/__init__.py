"""Anything that users bring, turned into columns."""
