"""Experiments that come and go: discovering them, making them final, and letting go of old events.

All of it is pure: it reads no clock, and neither writes nor logs. Start at `rules.decide`.
docs/all-year.md states the same rules for users.
"""
