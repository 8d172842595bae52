"""Means and ratios that are capped at a percentile of the merged data."""
