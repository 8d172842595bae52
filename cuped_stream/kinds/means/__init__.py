"""Means and ratios, with no cap or a fixed one."""
